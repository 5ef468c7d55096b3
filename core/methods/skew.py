"""Skewed columns, such as most laboratory values, enter the shared model as logarithms."""

import numpy as np

from ..schema import Floats
from .encoding import Encoding, Logarithm, Profile
from .histogram import Histogram

MIN_SKEW = 0.9
SHIFTS = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3)
_SHARES = (np.arange(400) + 0.5) / 400


def with_logarithms(encoding: Encoding) -> Encoding:
    """From the pooled histograms alone, so all sites agree."""
    return encoding.with_profiles(
        [each.model_copy(update={"log": _logarithm(each)}) for each in encoding.profiles]
    )


def has_a_long_tail(histogram: Histogram) -> bool:
    return abs(_skew(histogram.quantiles(_SHARES))) >= MIN_SKEW


def _logarithm(profile: Profile) -> Logarithm | None:
    if not profile.histogram or profile.signed or not len(profile.centre):
        return None
    values = np.maximum(profile.histogram.quantiles(_SHARES) - profile.histogram.unit / 2, 0)
    # A logarithm cannot spread out a column that is mostly one value.
    if profile.histogram.counts.max() > 0.6 * profile.histogram.counts.sum() or _skew(values) < MIN_SKEW:
        return None
    # A small shift would put a spike at zero far out, where it outweighs all other values.
    shifts = SHIFTS[-3:] if np.mean(values < values.std() / 100) > 0.03 else SHIFTS
    shift = min((each * values.std() for each in shifts), key=lambda each: abs(_skew(np.log(values + each))))
    logs = np.log(values + shift)
    return Logarithm(shift=shift, centre=logs.mean(), scale=logs.std())


def _skew(values: Floats) -> float:
    return float(np.mean((values - values.mean()) ** 3) / max(values.std() ** 3, 1e-300))
