"""The noisy census: counts of levels, and histograms that close in on each numeric column.

It needs no declared bounds, and only has to be roughly right: later rounds refine means and spreads.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..methods.census import NOTHING
from ..methods.encoding import Encoding, Profile
from ..methods.histogram import Histogram, bin_names, bins_of
from ..privacy.mechanism import Mechanism
from ..privacy.queries import Counts, in_one_list
from ..records import Array
from ..schema import MAX_MAGNITUDE, Cells, Column, Flags, Floats, Indices, Record, Schema, fold
from ..summary import Steps
from .shares import CLOSER, COUNTS, ROWS, WHOLE, ZOOMS

_POWERS = np.append(2.0 ** np.arange(-20, 51), 2 * MAX_MAGNITUDE)
OCTAVES = np.concatenate([-_POWERS[::-1], [0, 1e-100], _POWERS])
"""Zero has a bin to itself."""
# In standard deviations of the noise: how far a count must stand out to be taken for patients. Lower keeps
# more of a thin tail, and lets in more stray counts, of which one far out would wreck a column's scale.
CERTAIN, SURE, SURPRISING, LIKELY = 6.0, 4.0, 3.0, 2.0
# Less evidence is needed within this many octaves of the fullest; and more beyond this many interquartile
# ranges of the median.
NEAR, FAR_OUT = 4, 3
# A bin should hold this many times its noise. More bins show the shape better, and each is less sure.
BIN_SIGNAL, MIN_BINS, MAX_BINS = 5, 4, 24
# The outermost bins show the range. Each holds `SURE` times its noise, or this share if that is more.
MIN_TAIL = 0.005
# Bins are made to hold equal shares. If two neighbours get this share, the spread has yet to show.
CROWDED = 0.8
# If this share of a column's patients lies beyond one end of its histograms, noise has passed for an octave.
ASTRAY = 2 / 3


class Margin(Record):
    """What the counts of all runs so far say of one column."""

    column: Column
    counts: Array
    """Of each level, or each octave."""
    patients: float
    noise: float
    """The standard deviation of each count."""
    fractions: float = 0
    """Values that are not whole numbers, less those that are."""
    histogram: Histogram | None = None
    recorded: float = 0
    """With the histogram: the share of patients who have a value."""

    def profile(self) -> Profile:
        """A column that does not stand out of the noise is outside the shared model."""
        if self.histogram:
            mean, spread = self.histogram.mean_and_spread()
            varies = spread > 1e-9 * max(abs(mean), 1e-30)
            return Profile(
                observed=max(round(self.recorded * self.patients), 1),
                centre=np.array([mean]) if varies else NOTHING,
                scale=np.array([spread]) if varies else NOTHING,
                fallback=None if varies else mean,
                decimals=0 if self.histogram.unit else None,
                constant=not varies,
                histogram=self.histogram,
                signed=bool(self.histogram.edges[0] < 0),
            )
        kept = np.flatnonzero(self.counts > LIKELY * self.noise)[: 0 if self.column.numeric else None]
        observed, levels = round(self.counts[kept].sum()), tuple(kept.tolist())
        if len(kept) < 2:
            fallback = float(kept[0]) if len(kept) else None
            return Profile(
                observed=observed,
                centre=NOTHING,
                scale=NOTHING,
                levels=levels,
                fallback=fallback,
                constant=self.column.width == 1,
            )
        shares = self.counts[kept] / math.fsum(self.counts[kept])
        return Profile(observed=observed, centre=shares, scale=np.sqrt(shares), levels=levels)

    def occupied(self) -> Indices:
        """The octaves that surely hold patients, alone or three in a row."""
        column, scores = self.column, self.counts / self.noise
        low, high = (
            -np.inf if column.min is None else column.min,
            np.inf if column.max is None else column.max,
        )
        scores = scores * ((OCTAVES[1:] > low) & (OCTAVES[:-1] <= high))
        sizes, zero = np.log2(np.abs(OCTAVES[:-1]) + _POWERS[0]), OCTAVES[:-1] == 0
        # Zeros are no evidence for the octaves beside them, one of which is negative.
        triples = _with_neighbours(scores * ~zero) / math.sqrt(3)
        strength = np.maximum(scores * ~zero, triples)
        # Among so many octaves, noise now and then stands out. Far from the rest, it would wreck the scale.
        best = strength.argmax()
        near = (np.abs(sizes - sizes[best]) <= NEAR) & (strength[best] > SURE + 0.5)
        needed = np.where(near | zero, SURE, CERTAIN)
        found = (scores > needed) | (_with_neighbours(triples > needed) > 0) & (scores > 1)
        # Zeros fill one bin, and so show first. They say nothing of the other values, unless those are few.
        only_zeros = not found[~zero].any() and self.counts[zero].sum() < CROWDED * self.patients
        return np.flatnonzero(found & (not only_zeros))


def encoding_of(schema: Schema, margins: Sequence[Margin], sites: int) -> Encoding:
    """The number of groups is not released. There are at least as many as sites."""
    profiles = tuple(each.profile() for each in _margins_for(schema, margins))
    rows = max(round(max((each.patients for each in margins), default=0)), 0)
    return Encoding(table=schema, profiles=profiles, rows=rows, groups=sites)


def counts_of(schema: Schema, margins: Sequence[Margin]) -> list[tuple[Floats, float, Floats]]:
    """For findings: each column's counts, their noise, and the edges of a numeric column's bins."""
    return [(each.counts, each.noise, OCTAVES) for each in _margins_for(schema, margins)]


def _margins_for(schema: Schema, margins: Sequence[Margin]) -> Iterator[Margin]:
    """The study may have gained columns, levels or rules since they were counted."""
    known = {(fold(each.column.name), each.column.type): each for each in margins}
    for column in schema.columns:
        nothing = np.zeros(len(OCTAVES) - 1 if column.numeric else column.width)
        old = known.get((fold(column.name), column.type)) or Margin(
            column=column, counts=nothing, patients=0, noise=0
        )
        by_level = dict(zip(old.column.levels, old.counts, strict=False))
        counts = (
            old.counts if column.numeric else np.array([by_level.get(each, 0.0) for each in column.levels])
        )
        yield old.model_copy(update={"column": column, "counts": counts})


def count(
    cells: Cells, schema: Schema, earlier: Sequence[Margin], mechanism: Mechanism
) -> Steps[tuple[list[Margin], float]]:
    """Each column's margin with this run's patients added, and their number."""
    pairs = list(zip(schema.columns, cells.values, strict=True))
    tallies = _by_column(
        {
            column: (bins_of(values, OCTAVES), bin_names(OCTAVES))
            if column.numeric
            else (np.nan_to_num(values, nan=-1).astype(np.intp), column.levels)
            for column, values in pairs
        },
        COUNTS,
    )
    queries = {"patients": mechanism.count_patients(ROWS), "levels and orders of magnitude": tallies}
    numbers = {
        column: (np.where(np.isnan(values), -1, values != np.floor(values)), ("whole", "not whole"))
        for column, values in pairs
        if column.numeric
    }
    if numbers:
        queries["whole numbers"] = _by_column(numbers, WHOLE)
    totals = yield from mechanism.release("noisy counts", queries)

    patients, noise = float(totals["patients"][0]), mechanism.noise(COUNTS) * tallies.sensitivity
    widths = [len(OCTAVES) - 1 if column.numeric else column.width for column in schema.columns]
    pieces = np.split(totals["levels and orders of magnitude"], np.cumsum(widths)[:-1])
    fractions = dict(zip(numbers, np.diff(totals.get("whole numbers", NOTHING))[::2], strict=True))
    margins = []
    for column, old, counts in zip(schema.columns, _margins_for(schema, earlier), pieces, strict=True):
        added = {
            "counts": old.counts + counts,
            "patients": old.patients + patients,
            "noise": math.sqrt(old.noise**2 + noise**2),
            "fractions": old.fractions + float(fractions.get(column, 0)),
        }
        margins.append(old.model_copy(update=added))
    return margins, patients


def locate(cells: Cells, margins: list[Margin], patients: float, mechanism: Mechanism) -> Steps[list[Margin]]:
    """Give a histogram to each numeric column that has none, if its octaves now show or it has bounds."""
    starts = {j: _start(each) for j, each in enumerate(margins) if each.column.numeric and not each.histogram}
    found, located = {j: each for j, each in starts.items() if each}, list(margins)
    if not found:
        return located
    recorded, missed = dict.fromkeys(found, 0.0), dict.fromkeys(found, 0.0)
    for number, share in enumerate(ZOOMS + CLOSER):
        wanted = {j: each for j, each in found.items() if number < len(ZOOMS) or _is_crowded(each)}
        if not wanted:
            break
        noise = mechanism.noise(share) * math.sqrt(len(wanted))
        edges = {j: _finer(each, min(each.counts.sum(), patients) / noise) for j, each in wanted.items()}
        lists = {margins[j].column: (bins_of(cells.values[j], at), bin_names(at)) for j, at in edges.items()}
        totals = yield from mechanism.release("noisy histograms", {"bins": _by_column(lists, share)})
        pieces = np.split(totals["bins"], np.cumsum([len(at) - 1 for at in edges.values()])[:-1])
        for (j, at), counts in zip(edges.items(), pieces, strict=True):
            if number < len(ZOOMS):
                recorded[j] += math.fsum(counts) / patients / len(ZOOMS)
                missed[j] += _beyond(found[j], at, counts) / patients / len(ZOOMS)
            found[j] = updated(found[j], at, counts, noise)
    noise = mechanism.noise(ZOOMS[-1]) * math.sqrt(len(found))
    for j, share in recorded.items():
        shows = share * patients > LIKELY * math.sqrt(MIN_BINS) * noise or len(margins[j].occupied())
        if shows and missed[j] < ASTRAY * share:
            located[j] = margins[j].model_copy(update={"histogram": found[j], "recorded": min(share, 1)})
    return located


def updated(earlier: Histogram, edges: Floats, counts: Floats, noise: float) -> Histogram:
    """Noisy counts in new bins, each pulled toward what the earlier histogram expects there.

    Judged by itself, a bin with few patients would be dropped, and a stray count far out would be believed.
    """
    reached = np.concatenate([[0], np.cumsum(earlier.counts)]) / earlier.counts.sum()
    expected = np.diff(np.interp(edges, earlier.edges, reached)) * max(counts.sum(), noise)
    gains = np.where(
        np.abs(counts - expected) > SURPRISING * noise, 1, expected**2 / (expected**2 + noise**2)
    )
    low, middle, high = earlier.quantiles(np.array([0.25, 0.5, 0.75]))
    far = np.abs((edges[:-1] + edges[1:]) / 2 - middle) > FAR_OUT * (high - low)
    needed = np.where(far, SURPRISING * noise, np.clip(expected / 2, noise / 4, LIKELY * noise))
    counts = expected + gains * (counts - expected)
    counts = np.where(counts > needed, counts, 0)
    if not counts.any():
        return earlier
    first, last = np.flatnonzero(counts)[[0, -1]]
    return Histogram(edges=edges[first : last + 2], counts=counts[first : last + 1], unit=earlier.unit)


def positive(estimates: Floats, noise: Floats | float) -> Floats:
    """For noisy estimates of what cannot be negative. Cutting them off at zero would claim to know a zero."""
    return np.asarray(noise / 2 * np.logaddexp(0, 2 * estimates / noise))


def _beyond(earlier: Histogram, edges: Floats, counts: Floats) -> float:
    """The larger of the two open end bins, if it lies outside the earlier histogram."""
    outside = [edges[1] <= earlier.edges[0], edges[-2] >= earlier.edges[-1]]
    return float(counts[[0, -1]][outside].max(initial=0))


def _is_crowded(histogram: Histogram) -> bool:
    """Whether it has yet to show the spread, as for values that lie far from zero and close together."""
    several = histogram.tops - histogram.edges[:-1] > _POWERS[0]
    pairs = np.convolve(histogram.counts * several, [1, 1])
    return bool(pairs.max() > CROWDED * histogram.counts.sum())


def _start(margin: Margin) -> Histogram | None:
    """From the octaves that show, or else from the declared bounds."""
    occupied, low, high = margin.occupied(), margin.column.min, margin.column.max
    if not len(occupied):
        if low is None or high is None or low == high:
            return None
        return Histogram(edges=np.array([low, high]), counts=np.ones(1))
    counts = np.zeros(len(margin.counts))
    counts[occupied] = margin.counts[occupied]
    first, end = occupied[0], occupied[-1] + 1
    # Zeros are whole in any column.
    zeros = counts[np.searchsorted(OCTAVES, 0)]
    whole = margin.fractions + zeros < -(counts.sum() - zeros) / 2
    return Histogram(edges=OCTAVES[first : end + 1], counts=counts[first:end], unit=float(whole))


def _finer(histogram: Histogram, signal: float) -> Floats:
    """Bins of about equal counts, as many as the noise allows, and a margin on either side."""
    bins = int(np.clip(signal / BIN_SIGNAL, MIN_BINS, MAX_BINS))
    low, high = histogram.edges[[0, -1]]
    margin, tail = (high - low) / 4, max(SURE / max(signal, 2 * SURE), MIN_TAIL)
    outer = [low - margin if low < 0 else max(low - margin, 0), high + margin]
    # No bin may span an empty stretch, over which its patients would seem to be spread.
    shores = histogram.edges[1:-1][np.diff(histogram.counts > 0)]
    edges = np.concatenate(
        [histogram.quantiles(np.append(np.arange(bins + 1) / bins, [tail, 1 - tail])), shores, outer]
    )
    if histogram.unit:
        few = high - low <= 2 * bins
        edges = np.arange(math.ceil(outer[0]), math.ceil(outer[1]) + 1.0) if few else np.ceil(edges)
    edges = np.unique(edges)
    return edges if len(edges) > 1 else histogram.edges


def _with_neighbours(values: Floats | Flags) -> Floats:
    padded = np.pad(values.astype(float), 1)
    return np.asarray(padded[:-2] + padded[1:-1] + padded[2:])


def _by_column(lists: Mapping[Column, tuple[Indices, Sequence[str]]], share: float) -> Counts:
    return in_one_list({column.name: each for column, each in lists.items()}, share)
