"""Between (ε, δ) and ρ, the budget of zero-concentrated privacy, in which costs simply add up.

The sampler and every conversion are OpenDP's. It loads on first use, as exact runs have no need of it.
"""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ..schema import Floats


@lru_cache(maxsize=256)
def _discrete_gaussian(scale: float) -> Any:
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")
    integers = domains.vector_domain(domains.atom_domain(T="i64"))
    return measurements.make_gaussian(integers, metrics.l2_distance(T="f64"), scale=scale)


def add_noise(whole_numbers: Floats, scale: float) -> Floats:
    """Exact discrete Gaussian noise, from the operating system's randomness. No seed reaches it."""
    return np.array(_discrete_gaussian(scale)(whole_numbers.astype(np.int64)), dtype=float)


def cost(sensitivity: float, scale: float) -> float:
    return float(_discrete_gaussian(scale).map(sensitivity))


def epsilon_of(rho: float, delta: float) -> float:
    from opendp.combinators import make_zCDP_to_approxDP

    profile = make_zCDP_to_approxDP(_discrete_gaussian(1.0)).map(math.sqrt(2 * rho))
    return float(profile.epsilon(delta)) if rho else 0.0


@cache
def rho_of(epsilon: float, delta: float) -> float:
    """The largest, to nine digits, that stays within the bound."""
    low, high = 0.0, 4 * epsilon
    while high - low > 1e-9 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if epsilon_of(middle, delta) <= epsilon else (low, middle)
    return low
