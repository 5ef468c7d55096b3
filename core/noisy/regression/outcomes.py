"""Each family's residuals, and the largest that a row could have whatever its outcome.

A row is weighed down by that, and never by its outcome, so the score keeps its root (Mallows's weights).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, ndtri

from ...schema import Floats
from ...study.formula import Design
from .margins import Levels, Margin

# A linear predictor is kept within this.
FAR = 30
# An outcome is capped where about this many patients are expected beyond. Fewer would cost more noise.
BEYOND_THE_CAP = 2


@dataclass(frozen=True)
class Fitted:
    """For each row, at some linear predictor."""

    mean: Floats
    variance: Floats
    """With a dispersion of 1. It is also the slope of the mean."""
    residual: Floats
    largest: Floats
    """No outcome would give a residual beyond this."""
    log_likelihood: Floats


class Binomial:
    """The other families differ from this one only in what they override."""

    bounded = True
    """Whether the model itself gives the outcome's variance."""
    curved = True
    """Whether the information changes with the coefficients."""
    unit = 1.0
    """Of the coefficients."""
    centre = 0.0
    prior = 2.0
    """The standard deviation of a weak prior on a coefficient. It only keeps hopeless terms finite."""
    site_spread = 0.5
    """How far sites' intercepts are expected to differ."""
    misfit = 0.0
    """The relative error in all slopes that the family's approximations may bring."""
    caps: tuple[float, float] | None = None

    def __init__(self, margin: Margin) -> None:
        assert isinstance(margin, Levels)
        self._mean = float(np.clip(margin.shares[1], 1e-9, 1 - 1e-9))

    def intercept(self, offsets: Floats) -> float:
        return float(logit(self._mean) - offsets.mean())

    def fitted(self, rows: Design, predictor: Floats) -> Fitted:
        predictor = np.clip(predictor, -FAR, FAR)
        mean = expit(predictor)
        chance = rows.y * predictor - np.log1p(np.exp(predictor))
        return Fitted(mean, mean * (1 - mean), rows.y - mean, np.maximum(mean, 1 - mean), chance)

    def expected(self, rows: Design, predictor: Floats) -> Fitted:
        """For synthetic rows, which have no outcome."""
        return self.fitted(rows, predictor)

    def follow(self, predictor: Floats) -> None:
        """Take in the synthetic rows' latest predictor."""


class Gaussian(Binomial):
    """In standard deviations of the outcome."""

    bounded, curved, prior, site_spread = False, False, 6.0, 1.0

    def __init__(self, margin: Margin) -> None:
        self.caps = _caps(margin)
        values = np.clip(margin.quantiles(_SAMPLE), *self.caps)
        self.centre, self.unit = (
            float(values.mean()),
            max(float(values.std()), np.ptp(self.caps) / FAR, 1e-100),
        )
        self._low, self._high = (np.array(self.caps) - self.centre) / self.unit

    def intercept(self, offsets: Floats) -> float:
        return float(-offsets.mean())

    def fitted(self, rows: Design, predictor: Floats) -> Fitted:
        mean = np.clip(predictor, -FAR, FAR)
        residual = np.clip((rows.y - self.centre) / self.unit, self._low, self._high) - mean
        largest = np.maximum(self._high - mean, mean - self._low)
        return Fitted(mean, np.ones(len(mean)), residual, largest, -(residual**2) / 2)


class Poisson(Binomial):
    bounded = False

    def __init__(self, margin: Margin) -> None:
        # Where only two values show, a third may be lost in the noise.
        self._high = max(_caps(margin)[1] + isinstance(margin, Levels), 1)
        self.caps = 0, self._high
        self._mean = max(float(np.clip(margin.quantiles(_SAMPLE), *self.caps).mean()), 1e-4 * self._high)

    def intercept(self, offsets: Floats) -> float:
        return math.log(self._mean / np.exp(np.clip(offsets, -FAR, FAR)).mean())

    def fitted(self, rows: Design, predictor: Floats) -> Fitted:
        predictor = np.clip(predictor - math.log(self._high), -FAR, 5) + math.log(self._high)
        mean, y = np.exp(predictor), np.clip(rows.y, 0, self._high)
        return Fitted(mean, mean, y - mean, np.maximum(self._high - mean, mean), y * predictor - mean)


class Cox(Binomial):
    """The residual is the event less the patient's cumulative hazard, which has no bound by itself.

    So follow-up fades out as that hazard passes `FADING`. That depends only on the past, and brings no bias.
    """

    FADING = 1.5
    BASELINE_MISFIT = 0.1
    """The relative error in the baseline's shape. It reaches the slopes as far as patients have the event."""

    def __init__(self, event_times: Margin, censoring_times: Margin | None, patients: float) -> None:
        share = min(event_times.count / patients, 1) if censoring_times else 1
        self.misfit = self.BASELINE_MISFIT * share
        events = event_times.quantiles(_SAMPLE)
        others = censoring_times.quantiles(_SAMPLE) if censoring_times else np.full(len(events), events.max())
        self._times, which = np.unique(np.concatenate([events, others]), return_inverse=True)
        died, left = (
            weight * np.bincount(each, minlength=len(self._times)) + 1e-9
            for weight, each in zip((share, 1 - share), np.split(which, 2), strict=True)
        )
        at_risk = np.cumsum((died + left)[::-1])[::-1]
        self._died, self._survival = died / died.sum(), np.exp(-np.cumsum(died / at_risk))
        self._censored = 1 - np.cumprod(1 - left / (at_risk - died))
        self._baseline = np.log(-np.log(np.minimum(self._survival, 1 - 1e-9)))

    def follow_up(self, uniforms: Floats) -> Floats:
        """For synthetic rows: the times to which they would be followed, but for the event."""
        return self._times[np.minimum(np.searchsorted(self._censored, uniforms), len(self._times) - 1)]

    def intercept(self, offsets: Floats) -> float:
        return -math.log(np.exp(np.clip(offsets, -FAR, FAR)).mean())

    def follow(self, predictor: Floats) -> None:
        """Those at high risk leave first. The baseline takes the shape that gives the survival seen."""
        risks = np.exp(
            np.clip(np.quantile(predictor - predictor.mean(), np.linspace(0, 1, 201)[1::2]), -9, 9)
        )
        grid = np.linspace(-FAR, 9, 400)
        dead = -np.expm1(-np.outer(np.exp(grid), risks)).mean(axis=1)
        shape = np.interp(1 - self._survival, dead, grid)
        self._baseline = shape + (self._baseline - shape) @ self._died

    def fitted(self, rows: Design, predictor: Floats) -> Fitted:
        logarithm = np.clip(predictor + np.interp(rows.time, self._times, self._baseline), -FAR, 5)
        hazard, most = np.exp(logarithm), np.exp(np.clip(predictor + self._baseline[-1], -FAR, 5))
        mean, event = self._faded(hazard), rows.y * np.clip(self.FADING + 1 - hazard, 0, 1)
        return Fitted(mean, mean, event - mean, np.maximum(self._faded(most), 1), rows.y * logarithm - hazard)

    def expected(self, rows: Design, predictor: Floats) -> Fitted:
        fitted = self.fitted(rows, predictor)
        return replace(fitted, mean=-np.expm1(-fitted.mean), variance=-np.expm1(-fitted.mean))

    def _faded(self, hazard: Floats) -> Floats:
        beyond = np.clip(hazard - self.FADING, 0, 1)
        return np.asarray(np.minimum(hazard, self.FADING) + beyond - beyond**2 / 2)


Outcome = Binomial
_SAMPLE = ndtri((np.arange(2000) + 0.5) / 2000)


def _caps(margin: Margin) -> tuple[float, float]:
    if isinstance(margin, Levels):
        return float(margin.values[0]), float(margin.values[-1])
    reach = -ndtri(BEYOND_THE_CAP / max(margin.count, 50 * BEYOND_THE_CAP))
    low, high = margin.quantiles(np.array([-reach, reach]))
    step = 10.0 ** math.floor(math.log10(max(high - low, 1e-100)) - 1.5)
    return math.floor(low / step + 1e-9) * step, math.ceil(high / step - 1e-9) * step
