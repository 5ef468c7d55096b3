"""One column of a baseline table, over exact totals."""

from dataclasses import dataclass

import numpy as np

from ..methods.census import FLAGS
from ..schema import Flags, Floats, Indices
from ..summary import Steps, both
from .small_counts import KIND, Guard, Sizes, add_up, to_merge

Statistics = dict[str, Floats]
"""By name, (1 + groups, levels or 1): all groups together come first. NaN is withheld, or does not exist."""

QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}
DIGITS = 3
"""A quartile is sought to this many digits of the standard deviation. Each costs about three rounds."""
FOR_QUARTILES = 4
"""In units of `min_count`: with fewer values, a quarter of them would be too few."""


@dataclass(frozen=True)
class Groups:
    """A site's rows, each in one of the groups whose sizes are known to all."""

    of_row: Indices
    count: int
    guard: Guard

    def tally(self, levels: Indices, width: int) -> Floats:
        """(levels, groups)."""
        cells = np.bincount(levels * self.count + self.of_row, minlength=width * self.count)
        return cells.reshape(width, self.count).astype(float)

    def split(self, values: Floats) -> list[Floats]:
        """From (draws, rows): each group's values, sorted, without the gaps."""
        pieces = (values[:, self.of_row == k] for k in range(self.count))
        return [np.sort(each[np.isfinite(each)]) for each in pieces]


def cross_table(groups: Groups, levels: Indices, rows: Floats, width: int) -> Steps[Statistics]:
    """A level with a small cell is withheld in every group, and never alone.

    After the column's `width` levels come two more: missing, and not applicable.
    """
    own = groups.tally(levels, width + 2)
    sizes = yield from groups.guard.sizes("levels", own)
    overall = to_merge(sizes.sum(axis=1)[:, None])
    by_group = to_merge(sizes, overall)
    # With few levels withheld, an empty cell and the totals around it would give the others away.
    overall |= by_group & (~sizes.some[by_group & sizes.some.any(axis=1)]).any()
    shown = ~np.vstack([overall, *[by_group] * groups.count])
    table = np.full(shown.shape, np.nan)
    table[shown] = yield from add_up("levels", np.vstack([own.sum(axis=1), own.T])[shown])
    n, missing, blank = np.split(table, [width, width + 1], axis=1)
    # A percentage would give a withheld denominator away.
    base = rows - np.nan_to_num(missing) - np.nan_to_num(blank)
    return {"n": n, "missing": missing, "percent": 100 * n / np.where(base, base, np.nan), "percent.of": base}


def shares(groups: Groups, draws: Floats, width: int) -> Steps[Statistics]:
    """Of each level among the imputed values, over all draws."""
    pieces = groups.split(draws)
    own = np.array([np.bincount(each.astype(np.intp), minlength=width) for each in pieces], dtype=float)
    sizes = yield from groups.guard.sizes("imputed values", np.floor(own.sum(axis=1) / len(draws)))
    shown, table = _shown(sizes[None]), np.full((1 + groups.count, width), np.nan)
    totals = yield from add_up("imputed levels", np.vstack([own.sum(axis=0), own])[shown])
    table[shown] = 100 * totals / totals.sum(axis=1, keepdims=True)
    return {"percent": table}


def summaries(groups: Groups, values: Floats, *, recorded: bool) -> Steps[Statistics]:
    """Of numbers, from (draws, rows)."""
    pieces, draws = groups.split(values), len(values)
    # The mean of a column that is nearly constant would count its exceptions.
    counts = [
        [len(each), *(np.sum(each != usual) for usual in (*FLAGS, _middle(each)) if recorded)]
        for each in pieces
    ]
    sizes = yield from groups.guard.sizes("values and exceptions", np.floor(np.array(counts).T / draws))
    shown = _shown(sizes)
    series = [
        each for each, flag in zip([np.sort(np.concatenate(pieces)), *pieces], shown, strict=True) if flag
    ]
    found = (yield from _summaries(series, draws, groups.guard)) if series else {}
    table = {name: np.full((len(shown), 1), np.nan) for name in ("mean", "sd", *QUARTILES, "step")}
    for name, each in found.items():
        table[name][shown, 0] = each
    return table


def _middle(ordered: Floats) -> float:
    return float(ordered[len(ordered) // 2]) if len(ordered) else 0


def _shown(sizes: Sizes) -> Flags:
    """From (counts, groups). One group could be had from the others, so they are all shown or none is."""
    overall = sizes.sum(axis=1)
    some = np.array([overall.some[0], *(sizes.some[0] & ~sizes.small.any())])
    return np.asarray(some & ~overall.small.any())


def _summaries(series: list[Floats], draws: int, guard: Guard) -> Steps[Statistics]:
    sums = np.array([[len(each), each.sum()] for each in series])
    n, total = (yield from add_up("values and their sum", sums)).T
    mean = total / n
    squares = np.array([np.sum((each - centre) ** 2) for each, centre in zip(series, mean, strict=True)])
    fractions = np.array([np.sum(series[0] % 1 != 0)], dtype=float)
    (sites, *squared), fractional = yield from both(
        KIND,
        add_up("sites, and squared deviations", np.append(1, squares)),
        guard.sizes("fractions", fractions),
    )
    sd = np.sqrt(np.array(squared) / np.where(n > 1, n - 1, np.nan))
    unit = 10.0 ** (np.floor(np.log10(sd[0])) - DIGITS) if sd[0] > 1e-9 * abs(mean[0]) else np.nan
    unit = unit if fractional.some.any() else np.maximum(unit, 1)
    quartiles = np.where(np.isnan(unit), [mean] * len(QUARTILES) + [0 * mean], np.nan)
    if (large := n >= FOR_QUARTILES * guard.min_count * draws).any() and np.isfinite(unit):
        chosen = [each for each, flag in zip(series, large, strict=True) if flag]
        search = _Search(chosen, n[large], guard, draws, sites, float(unit))
        quartiles[:, large] = yield from search.run(mean[large], np.nan_to_num(sd[large]))
    return {"mean": mean, "sd": sd, **dict(zip([*QUARTILES, "step"], quartiles, strict=True))}


@dataclass(frozen=True)
class _Search:
    """Quartiles by bisection. Arrays are (quartiles, series).

    The exact counts below two cuts could differ by one patient, so each site rounds its own to an even
    number, up or down. The search also stops once few patients are left between its bounds.
    """

    series: list[Floats]
    n: Floats
    guard: Guard
    draws: int
    sites: float
    unit: float

    @property
    def _rank(self) -> Floats:
        """As R's `quantile` has it by default."""
        return 1 + np.outer([*QUARTILES.values()], self.n - 1)

    def run(self, mean: Floats, sd: Floats) -> Steps[Floats]:
        """The quartiles, and then how far at most any of them is from R's."""
        rank, few = self._rank, self.guard.on * self.guard.min_count * self.draws
        # By Cantelli's inequality, the quartiles are within √3 standard deviations of the mean.
        low = np.floor((mean - 2 * sd) / self.unit) - 1 + 0 * rank
        high = np.ceil((mean + 2 * sd) / self.unit) + 0 * rank
        below, above, widest = 0 * rank, self.n + 0 * rank, high - low
        while (active := (high - low > 1) & (above - below > few)).any():
            counts = yield from self._up_to(cut := (low + high) // 2, active)
            low, below = np.where(counts < np.floor(rank), [cut, counts], [low, below])
            high, above = np.where(counts >= np.floor(rank), [cut, counts], [high, above])
        found = np.clip(np.rint(low + (high - low) * (rank - below) / (above - below)), low + 1, high)
        step = yield from self._step(found, high - low, widest)
        return np.round(np.vstack([found, step]) * self.unit, max(-round(np.log10(self.unit)), 0))

    def _step(self, found: Floats, step: Floats, widest: Floats) -> Steps[Floats]:
        """Widened until the rounding of the counts leaves no doubt."""
        blur, active = self.guard.on * self.sites * self.draws, np.ones(found.shape, dtype=bool)
        while active.any():
            under, over = yield from both(
                KIND, self._up_to(found - step, active), self._up_to(found + step, active)
            )
            unsure = (under + blur >= np.floor(self._rank)) | (over - blur < np.ceil(self._rank))
            # Where the rounding is as large as a quarter of the values, Cantelli's bounds are all there is.
            active = unsure & (step < widest)
            step = np.where(active, 2 * step, step)
        return np.asarray(step.max(axis=0))

    def _up_to(self, cuts: Floats, active: Flags) -> Steps[Floats]:
        # A hair more, as 3 × 0.1 need not be the 0.3 of a table.
        pairs = zip(self.series, (cuts.T + 1e-6) * self.unit, strict=True)
        own = np.array([np.searchsorted(each, at) for each, at in pairs], dtype=float).T
        own = np.rint(own / (2 * self.draws)) * 2 * self.draws if self.guard.on else own
        counts = np.full(cuts.shape, np.nan)
        counts[active] = yield from add_up("values up to a cut", own[active])
        return counts
