"""A one-time authentication tag that adds up as the data do. docs/privacy.md has the argument.

Anyone can add to a ciphertext, or multiply it. A site's tag is weights·limbs + offset modulo a prime,
with weights and offsets that are new each round and unknown to the coordinator. The offsets hide the
weights even from someone who could read the tags, so any other total needs a guess of a 64-bit weight.
"""

from collections.abc import Iterable

import numpy as np
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand

from .masks import random_words
from .packing import Floats

LIMBS = 4
PRIME = 2**127 - 1


class Checksum:
    def __init__(self, secret: bytes) -> None:
        self._key = HKDF(SHA256(), 32, salt=None, info=b"cipherfill 2 checksum").derive(secret)

    def append(self, limbs: Floats, label: str, site: str) -> Floats:
        rest, words = (self._weigh(limbs, label) + self._offset(label, site)) % PRIME, []
        for _ in range(LIMBS - 1):
            words.append((rest + 2**31) % 2**32 - 2**31)
            rest = (rest - words[-1]) >> 32
        return np.append(limbs, [*words, rest])

    def holds(self, limbs: Floats, label: str, sites: Iterable[str]) -> bool:
        """For the sum of what `append` gave exactly these sites."""
        claimed = sum(int(word) << 32 * i for i, word in enumerate(limbs[-LIMBS:]))
        offsets = sum(self._offset(label, site) for site in sites)
        return (claimed - offsets - self._weigh(limbs[:-LIMBS], label)) % PRIME == 0

    def digest(self, text: str) -> bytes:
        """Tells those without the key only whether two texts are the same."""
        return self._derive(f"digest {text}")

    def _derive(self, purpose: str) -> bytes:
        return HKDFExpand(SHA256(), 32, purpose.encode()).derive(self._key)

    def _offset(self, label: str, site: str) -> int:
        return int.from_bytes(self._derive(f"offset {site} {label}"))

    def _weigh(self, limbs: Floats, label: str) -> int:
        # Both factors in 16-bit pieces, so that no partial sum can overflow.
        weights = random_words(self._derive(f"weights {label}"), len(limbs)).view("<u2").reshape(-1, 4)
        whole = limbs.astype(np.int64)
        products = np.array([whole & 0xFFFF, whole >> 16 & 0xFFFF, whole >> 32]) @ weights.astype(np.int64)
        return sum(int(product) << 16 * (i + j) for (i, j), product in np.ndenumerate(products))
