"""Pairwise masks: uniform polynomials that cancel in the sum of all sites, and in no other sum."""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

from .agreement import Pairs
from .packing import Words
from .wire import DEGREE, MODULI, Coefficients

_BITS = np.array([[2 ** int(modulus).bit_length() - 1] for modulus in MODULI[:, 0]], dtype=np.uint64)
_ZEROS = bytes(8 * len(MODULI) * DEGREE)


def mask(pairs: Pairs, label: str) -> Coefficients:
    """This site's mask, not yet reduced. A label must never serve for two ciphertexts."""
    added, subtracted = np.zeros((2, len(MODULI), DEGREE), dtype=np.uint64)
    for site in pairs.sites:
        if site != pairs.me:
            total = added if pairs.me < site else subtracted
            total += _expand(pairs.key(site, f"mask {label}"))
    return added + (np.uint64(len(pairs.sites)) * MODULI - subtracted)


def pad(pairs: Pairs, label: str, count: int) -> Words:
    """The same for a plaintext: uniform 64-bit words, whose sum over all sites wraps around to 0."""
    total = np.zeros(count, dtype=np.uint64)
    for site in pairs.sites:
        if site != pairs.me:
            words = random_words(pairs.key(site, f"pad {label}"), count)
            total += words if pairs.me < site else -words
    return total


def random_words(key: bytes, count: int) -> Words:
    stream = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor()
    return np.frombuffer(stream.update(bytes(8 * count)), "<u8")


def _expand(key: bytes) -> Coefficients:
    """The moduli lie just below powers of two, so it is rare to have to reject a draw."""
    stream = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor()
    while True:
        polynomial: Coefficients = np.frombuffer(stream.update(_ZEROS), "<u8").reshape(-1, DEGREE) & _BITS
        if (polynomial.max(axis=1, keepdims=True) < MODULI).all():
            return polynomial
