"""Random streams named by what they are for."""

import hashlib

import numpy as np


def _entropy(*keys: object) -> list[int]:
    digest = hashlib.sha256(repr(keys).encode()).digest()
    return [int(word) for word in np.frombuffer(digest, dtype="<u4")]


def shared_stream(*keys: int | str) -> np.random.RandomState:
    """The same at every site: numpy has frozen this class's output across its releases."""
    return np.random.RandomState(_entropy(*keys))


def local_stream(*keys: int | str) -> np.random.Generator:
    return np.random.default_rng(_entropy(*keys))
