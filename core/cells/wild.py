"""Numbers that are probably no measurements: undeclared codes such as 999, and slips of the keyboard.

Which they are depends on the site's other rows, so this must never shape a noisy total.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..schema import MAX_MAGNITUDE, Cells, Column, Flags, Floats, Indices, Schema
from ..spelling import spell

_SENTINEL = re.compile(r"-?(9+[6-9]|9+\.9+|8{2,}|7{2,}|6{3,})|-[1789]|9")
# Long columns are judged by a sample of this size, and by all that lies beyond its outermost few values.
SAMPLE, TAIL = 2000, 15
ENOUGH = 10
RECURS = 3
# How many times the span of the other values must lie between them and a suspect. Smaller finds more
# mistakes, and more true extremes. The last is for a scale of a few steps, whose span says little.
CODE_GAP, TYPO_GAP, SCALE_GAP = 1, 2, 10
# Beyond these shares of a column, far values, a zero and a code such as 300 may well be true.
TYPOS, ZEROS, UNUSUAL_CODES = 0.05, 0.1, 0.2

Range = tuple[float, float]


@dataclass(frozen=True)
class Tally:
    distinct: Floats
    counts: Indices
    """Exact at both ends."""

    @classmethod
    def of(cls, values: Floats) -> Self:
        stride = len(values) // SAMPLE + 1
        distinct, counts = _counted(values[::stride])
        if stride == 1 or len(distinct) <= 2 * TAIL:
            return cls(*_counted(values))
        distinct, counts = distinct[TAIL:-TAIL], stride * counts[TAIL:-TAIL]
        ends, sizes = _counted(values[(values < distinct[0]) | (values > distinct[-1])])
        cut = np.searchsorted(ends, distinct[0])
        return cls(
            np.concatenate([ends[:cut], distinct, ends[cut:]]),
            np.concatenate([sizes[:cut], counts, sizes[cut:]]),
        )


@dataclass(frozen=True)
class Suspects:
    """In one column."""

    tally: Tally
    codes: Flags
    typos: Flags
    """Both are flags on the tally's values."""

    @property
    def others(self) -> Floats:
        return self.tally.distinct[~(self.codes | self.typos)]

    def set_aside(self, column: Column) -> Flags:
        """Those that are too likely to be wrong for any fill to go by them."""
        distinct, counts = self.tally.distinct, self.tally.counts
        sure = (self.codes | self.typos) & ~_vouched(column, distinct, self.others[0])
        for at in np.flatnonzero(sure & (counts > np.where(distinct, UNUSUAL_CODES, ZEROS) * counts.sum())):
            sure[at] = _is_sentinel(distinct[at])
        return sure


Survey = Mapping[int, Suspects]
"""By position, for each numeric column that has values."""


def find_suspects(cells: Cells, schema: Schema) -> Survey:
    found = {
        at: _in_column(column, tally)
        for at, column in enumerate(schema.columns)
        if column.numeric and len((tally := Tally.of(cells.values[at])).distinct)
    }
    codes = {
        code for each in found.values() for code in each.tally.distinct[each.codes] if _is_sentinel(code)
    }
    return {at: _with_known_codes(each, codes) for at, each in found.items()}


def trusted_ranges(survey: Survey, schema: Schema) -> dict[int, Range]:
    """For the columns that have something to set aside: the range short of it."""
    ranges = {}
    for at, suspects in survey.items():
        if len(aside := suspects.tally.distinct[suspects.set_aside(schema.columns[at])]):
            low, high = suspects.others[[0, -1]]
            below, above = aside[aside < low], aside[aside > high]
            ranges[at] = (
                float(below[-1] + low) / 2 if len(below) else -MAX_MAGNITUDE,
                float(above[0] + high) / 2 if len(above) else MAX_MAGNITUDE,
            )
    return ranges


def within(values: Floats, trusted: Range | None) -> Floats:
    return (
        values if trusted is None else np.where((values < trusted[0]) | (values > trusted[1]), np.nan, values)
    )


def without_suspects(cells: Cells, ranges: Mapping[int, Range]) -> Cells:
    if not ranges:
        return cells
    return replace(cells, values=[within(each, ranges.get(at)) for at, each in enumerate(cells.values)])


def _counted(values: Floats) -> tuple[Floats, Indices]:
    return np.unique(values[values == values], return_counts=True)


def _is_sentinel(value: float) -> bool:
    return bool(_SENTINEL.fullmatch(spell(value)))


def _vouched(column: Column, values: Floats, usual: float) -> Flags:
    """A declared bound says that values are possible as far as it."""
    low, high = usual if column.min is None else column.min, usual if column.max is None else column.max
    return (low <= values) & (values <= high)


def _in_column(column: Column, tally: Tally) -> Suspects:
    distinct, counts = tally.distinct, tally.counts
    codes, far = _sentinels(distinct, counts), np.zeros(len(distinct), dtype=bool)
    rest, sizes = distinct[~codes], counts[~codes]
    far[~codes] = _far_above(rest, sizes) | _far_above(-rest[::-1], sizes[::-1])[::-1]
    if far.any():
        far &= ~_vouched(column, distinct, distinct[~(codes | far)][0])
    return Suspects(tally, codes | (far & (counts >= RECURS)), far & (counts < RECURS))


def _sentinels(distinct: Floats, counts: Indices) -> Flags:
    """Codes such as 999, well clear of all other values. Also zeros where nothing else comes near zero."""
    outer = np.zeros(len(distinct), dtype=bool)
    for ends in (range(len(distinct))[:3], range(len(distinct))[::-1][:3]):
        for at in ends:
            if not (_is_sentinel(distinct[at]) or distinct[at] == 0 == at):
                break
            outer[at] = True
    if (~outer).sum() < 2:
        outer &= distinct != 0
    if not outer.any() or len(rest := distinct[~outer]) < 2:
        return np.zeros_like(outer)
    span, apart = rest[-1] - rest[0], np.maximum(distinct - rest[-1], rest[0] - distinct)
    far = (distinct != 0) & (apart > span * np.where(counts > 1, 1, 3))
    # A scale that ran both ways would reach about as far below zero as above.
    one_sided = len(rest) > ENOUGH or (rest[-1] >= 3 and not (distinct == -2).any())
    negative = (distinct < 0) & (rest[0] >= 0) & (counts >= RECURS) & one_sided
    mean = np.average(rest, weights=counts[~outer])
    spread = np.sqrt(np.average((rest - mean) ** 2, weights=counts[~outer]))
    zero = (distinct == 0) & (len(rest) > ENOUGH) & (mean > 3.5 * spread) & (apart > spread)
    return np.asarray(outer & (far | negative | zero))


def _far_above(distinct: Floats, counts: Indices) -> Flags:
    """The values beyond a wide gap. It must be wide on a logarithmic scale too, or costs would have one."""
    tops = np.arange(max(len(distinct) // 2, 2), len(distinct) - 1)
    # Most columns have no gap that is wide even by the laxest rule.
    tops = tops[np.diff(distinct)[tops] > CODE_GAP * 2 * (distinct[tops] - distinct[tops // 2])]
    if not len(tops):
        return np.zeros(len(distinct), dtype=bool)
    beyond = counts.sum() - np.cumsum(counts)[tops]
    top, middle, after = distinct[tops], distinct[tops // 2], distinct[tops + 1]
    one_code = (tops >= len(distinct) - 3) & (counts[tops + 1] >= RECURS) & (beyond < counts.sum() / 3)
    few = beyond <= max(TYPOS * counts.sum(), RECURS)
    needed = np.where(tops + 1 < ENOUGH, SCALE_GAP, np.where(one_code, CODE_GAP, TYPO_GAP))
    with np.errstate(all="ignore"):
        in_ratio = (middle <= 0) | (np.log(after / top) > np.minimum(needed, TYPO_GAP) * np.log(top / middle))
    wide = in_ratio & (after - top > needed * 2 * (top - middle))
    enough = (tops + 1 >= ENOUGH) | (counts.sum() - beyond - counts.max(initial=0) >= ENOUGH)
    cuts = tops[(one_code | few) & wide & enough]
    return np.arange(len(distinct)) > (cuts[0] if len(cuts) else len(distinct))


def _with_known_codes(suspects: Suspects, codes: set[float]) -> Suspects:
    """A code that other columns have shown needs less to stand out, as -1 does among 0 and 1."""
    distinct = suspects.tally.distinct
    known = np.isin(distinct, list(codes))
    if not known.any() or len(rest := np.setdiff1d(suspects.others, distinct[known])) < 2:
        return suspects
    outside = ((distinct < 0) & (rest[0] >= 0)) | (distinct - rest[-1] > (rest[-1] - rest[0]) / 2)
    return replace(
        suspects, codes=suspects.codes | (known & outside), typos=suspects.typos & ~(known & outside)
    )
