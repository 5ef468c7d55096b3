"""Between (ε, δ) and ρ, in which costs simply add up.

Noise of scale σ on a sum of sensitivity Δ costs ρ = Δ²/2σ². Releases that cost a patient ρ in all are
together no more telling than one normal draw whose mean the patient moves by √(2ρ) standard deviations,
which is Gaussian differential privacy. docs/budget.md has the argument.

The sampler and the costs are OpenDP's. It loads on first use, as exact runs have no need of it.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr

from ..schema import Floats
from .account import Account


@dataclass(frozen=True)
class Budget:
    """Each patient's, in two purses."""

    epsilon: float
    delta: float
    colluders: int = 1
    reserve: float = 0
    """The share that the imputation model never touches."""
    concentrated: bool = False
    """Whether ρ is converted as in zero-concentrated privacy, which allows about an eighth less."""

    @property
    def rho(self) -> float:
        return rho_of(self.epsilon, self.delta, concentrated=self.concentrated)

    def epsilon_spent(self, account: Account) -> float:
        """By the patient who has spent most."""
        return epsilon_of(float(account.spent.max(initial=0)), self.delta, concentrated=self.concentrated)

    def left(self, account: Account) -> Floats:
        """Each patient's, as a share of the whole budget, like the next two."""
        return np.maximum(1 - account.spent / self.rho, 0)

    def left_in_reserve(self, account: Account) -> Floats:
        return np.clip(self.reserve - account.reserved / self.rho, 0, self.left(account))

    def left_for_model(self, account: Account) -> Floats:
        spent = (account.spent - account.reserved) / self.rho
        return np.clip(1 - self.reserve - spent, 0, self.left(account))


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


# Discrete noise is as good as continuous noise of a variance that is smaller by under this share.
DISCRETENESS = 1e-4


def epsilon_of(rho: float, delta: float, *, concentrated: bool = False) -> float:
    if not rho:
        return 0.0
    if concentrated:
        from opendp.combinators import make_zCDP_to_approxDP

        return float(make_zCDP_to_approxDP(_discrete_gaussian(1.0)).map(math.sqrt(2 * rho)).epsilon(delta))
    mu = math.sqrt(2 * rho / (1 - DISCRETENESS))

    def excess(epsilon: float) -> float:
        """The exact curve of the Gaussian mechanism (Balle and Wang, 2018), less δ."""
        tail = math.exp(epsilon + log_ndtr(-mu / 2 - epsilon / mu))
        return float(ndtr(mu / 2 - epsilon / mu) - tail - delta)

    return float(brentq(excess, 0, mu * (mu + 10), xtol=1e-14)) if excess(0) > 0 else 0.0


@cache
def rho_of(epsilon: float, delta: float, *, concentrated: bool = False) -> float:
    """The largest, to nine digits, that stays within the bound."""
    low, high = 0.0, 4 * epsilon
    while high - low > 1e-9 * high:
        middle = (low + high) / 2
        within = epsilon_of(middle, delta, concentrated=concentrated) <= epsilon
        low, high = (middle, high) if within else (low, middle)
    return low
