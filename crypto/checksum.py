"""A checksum that adds up as the data do, under weights that the coordinator does not know.

Anyone can add a chosen amount to a ciphertext. A coordinator could so raise a count until a guard
lets go. To shift the checksum to match, it would have to guess a 64-bit weight.
"""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand

from .packing import Floats

LIMBS = 4


class Checksum:
    def __init__(self, secret: bytes) -> None:
        self._key = HKDF(SHA256(), 32, salt=None, info=b"cipherfill 1 checksum").derive(secret)

    def append(self, limbs: Floats, label: str) -> Floats:
        rest, words = self._weigh(limbs, label), []
        for _ in range(LIMBS):
            words.append((rest + 2**31) % 2**32 - 2**31)
            rest = (rest - words[-1]) >> 32
        return np.append(limbs, words)

    def holds(self, limbs: Floats, label: str) -> bool:
        """For the result of `append`, or a sum of such results."""
        claimed = sum(int(word) << 32 * i for i, word in enumerate(limbs[-LIMBS:]))
        return claimed == self._weigh(limbs[:-LIMBS], label)

    def _weigh(self, limbs: Floats, label: str) -> int:
        key = HKDFExpand(SHA256(), 32, label.encode()).derive(self._key)
        stream = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor()
        # Both factors in 16-bit pieces, so that no partial sum can overflow.
        weights = np.frombuffer(stream.update(bytes(8 * len(limbs))), "<u2").reshape(-1, 4).astype(np.int64)
        whole = limbs.astype(np.int64)
        products = np.array([whole & 0xFFFF, whole >> 16 & 0xFFFF, whole >> 32]) @ weights
        return sum(int(product) << 16 * (i + j) for (i, j), product in np.ndenumerate(products))
