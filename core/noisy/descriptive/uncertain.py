"""Statistics of noisy totals, with the noise that they inherit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...analyses.survival import Z
from ...schema import Flags, Floats

# In standard deviations of its noise: what a count needs to be shown, and to be divided by.
VISIBLE, DIVISOR = 3, 4
NUDGE = 1e-4
"""In standard deviations: the step of a numerical derivative."""


@dataclass(frozen=True)
class Uncertain:
    value: Floats
    noise: Floats
    """Standard deviations."""

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """At 95%, for what exact totals would give."""
        return self.value - Z * self.noise, self.value + Z * self.noise

    def exceeds(self, deviations: float) -> Flags:
        return self.value > deviations * self.noise

    def columns(
        self, name: str, shown: Flags, possible: Callable[[Floats], Floats], *, always_limits: bool = False
    ) -> dict[str, Floats]:
        low, high = (np.where(shown | always_limits, possible(each), np.nan) for each in self.limits)
        return {name: np.where(shown, possible(self.value), np.nan), f"{name}.low": low, f"{name}.high": high}

    def as_count(self, name: str) -> dict[str, Floats]:
        """One that is lost in the noise still has its limits."""
        return self.columns(
            name, self.exceeds(VISIBLE), lambda each: np.rint(each.clip(0)), always_limits=True
        )


def derived(statistic: Callable[[Floats], Floats], totals: Uncertain) -> Uncertain:
    """By the delta method, from independent totals. `statistic` takes (..., totals) to (..., results)."""
    value = statistic(totals.value)
    nudges = np.diag(NUDGE * totals.noise).reshape(-1, *[1] * (totals.value.ndim - 1), len(totals.noise))
    return Uncertain(value, np.linalg.norm(statistic(totals.value + nudges) - value, axis=0) / NUDGE)


def falling(values: Floats) -> Floats:
    """Along the last axis: halfway between the nearest curves that never rise, from below and from above."""
    above = np.flip(np.fmax.accumulate(np.flip(values, -1), axis=-1), -1)
    return np.asarray((np.fmin.accumulate(values, axis=-1) + above) / 2)
