"""Pairwise masks: uniform polynomials that cancel in the sum of all sites, and in no other sum."""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

from .agreement import Pairs
from .wire import DEGREE, MODULI, Coefficients

# The moduli lie just below powers of two, so rejections are rare.
_DRAWN = bytes(8 * (DEGREE + 8))


def mask(pairs: Pairs, label: str) -> Coefficients:
    """This site's mask, not yet reduced. A label must never serve for two ciphertexts."""
    total, polynomial = np.zeros((2, len(MODULI), DEGREE), dtype=np.uint64)
    for site in pairs.sites:
        if site != pairs.me:
            _expand(pairs.key(site, f"mask {label}"), polynomial)
            total += polynomial if pairs.me < site else MODULI - polynomial
    return total


def _expand(key: bytes, polynomial: Coefficients) -> None:
    stream = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor()
    for row, modulus in zip(polynomial, MODULI[:, 0].tolist(), strict=True):
        filled = 0
        while filled < DEGREE:
            words = np.frombuffer(stream.update(_DRAWN), "<u8") & np.uint64(2 ** modulus.bit_length() - 1)
            accepted = (words if words.max() < modulus else words[words < modulus])[: DEGREE - filled]
            row[filled : filled + len(accepted)] = accepted
            filled += len(accepted)
