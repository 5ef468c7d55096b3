"""What a site can see by setting its own table beside the census."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..cells.wild import SAMPLE, Survey, find_suspects, trusted_ranges, without_suspects
from ..methods.encoding import Encoding, Profile
from ..methods.histogram import count_in
from ..methods.possible import ENOUGH, FEW
from ..schema import Cells, Column, Finding, Floats, Indices
from ..spelling import spell
from .alone import TICKS, by_itself, ticks
from .merging import by_cause
from .noisy import MIN_FACTOR, NoisyCounts, factor_apart, levels_apart
from .numbers import WILD

# Below this many values over all sites, one of them may well account for half of the variance.
MIN_POOLED = 30


def find(
    cells: Cells, pooled: Encoding, noisy: Sequence[NoisyCounts] | None = None, survey: Survey | None = None
) -> list[Finding]:
    """All of a site's findings. `noisy` has each column's counts, if the census was noisy."""
    survey = survey or find_suspects(cells, pooled.table)
    alone = by_itself(cells, pooled.table, survey)
    if noisy is not None or len(cells) < pooled.rows:
        cells = without_suspects(cells, trusted_ranges(survey, pooled.table))
    if noisy is not None:
        return by_cause([*alone, *_beside_noisy(cells, pooled.table.columns, noisy)])
    # An exact census knows better than the site alone whether a column is ticks.
    pairs = zip(pooled.table.columns, pooled.profiles, strict=True)
    counted = {column.name for column, each in pairs if each.observed}
    alone = [each for each in alone if each.kind != TICKS or each.column not in counted]
    named = {each.column for each in alone}
    beside = [each for each in _beside_exact(cells, pooled) if each.kind != WILD or each.column not in named]
    return by_cause([*alone, *beside])


def _beside_noisy(cells: Cells, columns: Sequence[Column], noisy: Sequence[NoisyCounts]) -> Iterator[Finding]:
    # The rows of one patient count as one.
    weight = 1 if cells.patients is None else len(np.unique(cells.patients)) / len(cells)
    for column, values, pooled in zip(columns, cells.values, noisy, strict=True):
        if len(seen := values[values == values]) < ENOUGH or not pooled[1]:
            continue
        if not column.numeric:
            own = np.bincount(seen.astype(np.intp), minlength=column.width)
            if levels_apart(np.asarray(weight * own, dtype=float), pooled):
                yield _other_codes(column, own)
        elif factor := factor_apart(seen, weight, pooled):
            median = float(np.median(seen[seen > 0]))
            yield _other_units(column, median, float(f"{median * factor:.1g}"))


def _beside_exact(cells: Cells, pooled: Encoding) -> Iterator[Finding]:
    for column, profile, values in zip(pooled.table.columns, pooled.profiles, cells.values, strict=True):
        yield from ticks(column, profile, max(pooled.rows, 1))
        if len(profile.centre) and len(cells) < pooled.rows:
            seen = values[values == values]
            yield from _dwarfing(column, profile, seen)
            if len(seen) >= ENOUGH:
                yield from (_units if column.numeric else _codes)(column, profile, seen)


def _dwarfing(column: Column, profile: Profile, seen: Floats) -> Iterator[Finding]:
    """For a site with too few values to tell by itself. A rare 1 among zeros is no mistake."""
    if not (column.numeric and profile.observed >= MIN_POOLED and 0 < len(seen) <= 2 * ENOUGH):
        return
    value = seen[np.abs(seen - profile.centre).argmax()]
    flag = profile.decimals == 0 and abs(value) <= FEW
    if not flag and ((value - profile.centre) / profile.scale)[0] ** 2 > profile.observed / 2:
        message = (
            f"One value, {spell(value)}, dwarfs those of all sites, and skews their fills. Is it a typo?"
        )
        yield Finding(column=column.name, kind=WILD, message=message)


def _units(column: Column, profile: Profile, seen: Floats) -> Iterator[Finding]:
    """The site is off the pooled median by a factor, and hardly any other values lie among its own."""
    if not (histogram := profile.histogram) or profile.signed or seen.min() < 0:
        return
    sample = seen[:: len(seen) // SAMPLE + 1]
    low, median, high = np.quantile(sample, [0.1, 0.5, 0.9])
    (pooled,) = histogram.quantiles(np.array([0.5]))
    if min(median, pooled) <= 0 or max(median / pooled, pooled / median) <= MIN_FACTOR:
        return
    others = np.maximum(histogram.counts - count_in(seen, histogram.edges, histogram.unit), 0)
    among = others[(histogram.tops >= low) & (histogram.edges[:-1] <= high)].sum()
    if len(np.unique(sample)) > 5 and others.sum() >= ENOUGH and among < others.sum() / 10:
        yield _other_units(column, median, pooled)


def _codes(column: Column, profile: Profile, seen: Floats) -> Iterator[Finding]:
    own = np.bincount(seen.astype(np.intp), minlength=column.width)
    others = -own.astype(float)
    others[list(profile.levels)] += profile.centre * profile.observed
    others = np.maximum(others, 0)
    if np.count_nonzero(own) > 1 and others.sum() >= ENOUGH and others[own > 0].sum() < others.sum() / 10:
        yield _other_codes(column, own)


def _other_units(column: Column, own: float, pooled: float) -> Finding:
    here, there = (spell(float(each)) for each in (f"{own:.3g}", f"{pooled:.2g}"))
    message = (
        f"Its values here are around {here}, and at most sites around {there}. If the units "
        "differ, give this site a `factor` for the column, in site.toml or with --harmonise."
    )
    return Finding(column=column.name, kind="other units", message=message)


def _other_codes(column: Column, own: Indices) -> Finding:
    levels = ", ".join(repr(spell(column.levels[k])) for k in np.flatnonzero(own)[:6])
    message = (
        f"This site has {levels}, which the other sites do not use. If its codes differ, map them with "
        "`codes`, in site.toml or with --harmonise."
    )
    return Finding(column=column.name, kind="other codes", message=message, cause=levels)
