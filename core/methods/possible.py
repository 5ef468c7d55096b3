"""Values that could have been observed: in range, on the column's grid, and constant where the column is."""

import numpy as np
import pandas as pd

from ..schema import Cells, Column, Floats, Indices
from .encoding import Encoding, Profile

FEW = 12
"""A column with up to this many distinct numbers gets one of them."""
ENOUGH = 10
# A site whose spread is below this share of the pooled one is on another scale, and keeps to its own range.
OWN_SCALE = 1 / 4
# A column with one value is ticks and blanks if this share is blank. Less will do for a value like "yes".
BLANKS, BLANKS_BESIDE_A_TICK = 0.25, 0.1
ROUNDING = 1e-12
TICKS = {"1", "x", "y", "yes", "true", "checked", "✓", "✔", "ja", "oui", "si", "sí"}


def with_possible_values(encoding: Encoding, cells: Cells, *, noisy: bool = False) -> Encoding:
    """From the pooled histograms and the site's own cells."""
    profiles = []
    for column, profile, values in zip(encoding.table.columns, encoding.profiles, cells.values, strict=True):
        found: dict[str, object] = {"per_group": _is_constant_in_groups(values, cells.groups)}
        if is_ticked(column, profile, encoding.rows):
            found["fallback"] = None
        elif column.numeric and len(profile.centre):
            seen = values.take(np.flatnonzero(values == values))  # Faster than a mask.
            found |= {"range": _range(profile, seen, noisy), "values": _few_values(profile, seen, noisy)}
        profiles.append(profile.model_copy(update=found))
    return encoding.with_profiles(profiles)


def is_ticked(column: Column, profile: Profile, rows: int) -> bool:
    """Whether the column only ever holds one value, so that its blanks probably mean "no"."""
    if profile.fallback is None or column.only_if or not profile.constant:
        return False
    if column.numeric:
        tick = profile.fallback == 1
    else:
        tick = column.levels[int(profile.fallback)].casefold() in TICKS
    blanks = 1 - profile.observed / rows
    return blanks >= BLANKS_BESIDE_A_TICK if tick else blanks >= BLANKS and not column.numeric


def _range(profile: Profile, seen: Floats, noisy: bool) -> tuple[float, float] | None:
    own = (float(seen.min()), float(seen.max())) if len(seen) else None
    if not (histogram := profile.histogram) or (
        len(seen) >= ENOUGH and seen.std() < OWN_SCALE * profile.scale[0]
    ):
        return own
    first, last = np.flatnonzero(histogram.counts)[[0, -1]]
    # Under noise the outermost bins hold many patients, and draws that stopped short would vary too little.
    if noisy and len(seen) < ENOUGH:
        return float(min([histogram.edges[first], *seen])), float(max([histogram.tops[last], *seen]))
    # The inner ends of those bins are surely within the observed range.
    low, high = sorted([float(histogram.tops[first]), float(histogram.edges[last])])
    coarse = noisy | (histogram.counts[[first, last]] > histogram.counts.sum() / 10)
    if own:
        low, high = min(low, own[0]) if coarse[0] else low, max(high, own[1]) if coarse[1] else high
    return low, high


def _few_values(profile: Profile, seen: Floats, noisy: bool) -> tuple[float, ...]:
    own = pd.unique(seen[:1000])
    own = pd.unique(seen) if len(own) <= FEW else own
    values, count = own, len(seen)
    if (histogram := profile.histogram) and not (noisy and len(seen) >= ENOUGH):
        occupied = histogram.counts > noisy * histogram.counts.sum() / 20
        single = occupied & (histogram.tops == histogram.edges[:-1])
        if occupied.sum() > FEW or (noisy and histogram.counts[single].sum() < 0.8 * histogram.counts.sum()):
            return ()
        values, count = np.union1d(own, histogram.edges[:-1][single]), int(histogram.counts.sum())
    return tuple(np.sort(values).tolist()) if 1 < len(values) <= min(FEW, count / 2) else ()


def _is_constant_in_groups(values: Floats, groups: Indices) -> bool:
    """In every group, of several, and with a few repeats to go by."""
    for rows in (slice(1000), slice(None)):
        seen = np.flatnonzero(values[rows] == values[rows])
        examples = np.full(groups.max() + 1, np.nan)
        examples[groups[seen]] = values[seen]
        if (examples[groups[seen]] != values[seen]).any():
            return False
    with_values = np.count_nonzero(examples == examples)
    return bool(with_values > 1 and len(seen) >= with_values + 3)


def made_possible(numbers: Floats, column: Column, profile: Profile) -> Floats:
    """A declared bound takes the place of the observed one."""
    low, high = profile.range or (-np.inf, np.inf)
    low, high = low if column.min is None else column.min, high if column.max is None else column.max
    if column.min is None and column.max is not None:
        low = min(low, high)
    high = max(low, high)
    if len(values := np.array([each for each in profile.values if low <= each <= high])):
        return np.asarray(values[np.searchsorted((values[1:] + values[:-1]) / 2, numbers)])
    return rounded(numbers, profile, low if profile.signed else max(low, 0), high)


def rounded(numbers: Floats, profile: Profile, low: float, high: float) -> Floats:
    if (decimals := profile.decimals) is None:
        return np.clip(numbers, low, high)
    # Bounds move inward to the column's precision, so that clipping and rounding agree.
    inner_low, inner_high, unit = np.round(low, decimals), np.round(high, decimals), 10.0**-decimals
    low = inner_low if inner_low >= low - unit / 1000 else inner_low + unit
    high = inner_high if inner_high <= high + unit / 1000 else inner_high - unit
    # Adding zero turns -0 into 0.
    return np.asarray(np.round(np.clip(numbers, low, high), decimals) + 0.0, dtype=float)


def without_rounding_error(observed: Floats, completed: Floats, profile: Profile) -> Floats:
    """A number that was copied from a donor or a bin comes back from the model's scale a few bits off."""
    known = np.union1d(observed[observed == observed], profile.histogram.edges if profile.histogram else [])
    if not len(known):
        return completed
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, completed)]
    copied = np.isclose(completed, nearest, rtol=ROUNDING, atol=ROUNDING * profile.scale[0])
    return np.where(copied & np.isnan(observed), nearest, completed)


def one_for_each_group(observed: Floats, completed: Floats, groups: Indices) -> Floats:
    """The group's observed value, or else what its first row was given."""
    chosen, seen = np.full(groups.max() + 1, np.nan), observed == observed
    chosen[groups[::-1]] = completed[::-1]
    chosen[groups[seen]] = observed[seen]
    return np.where(seen, observed, chosen[groups])
