"""A numeric column's pooled distribution, in bins."""

import math
from itertools import pairwise
from typing import Self

import numpy as np
from pydantic import model_validator

from ..records import Array
from ..schema import Floats, Indices, Record

GRID = 4096


class Histogram(Record):
    edges: Array
    """A bin holds its lower edge, and not its upper."""
    counts: Array
    unit: float = 0
    """If values and edges are all multiples of some unit: that."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        fits = self.counts.ndim == 1 and self.edges.shape == (len(self.counts) + 1,)
        if not (fits and (np.diff(self.edges) >= 0).all() and (self.counts >= 0).all() and self.counts.any()):
            raise ValueError("its bins do not fit together")
        return self

    @property
    def tops(self) -> Floats:
        """The largest value that each bin can hold."""
        return np.where(np.diff(self.edges) < 1.5 * self.unit, self.edges[:-1], self.edges[1:] - self.unit)

    def quantiles(self, shares: Floats) -> Floats:
        """As if values were spread evenly over each bin."""
        reached = np.concatenate([[0], np.cumsum(self.counts)]) / self.counts.sum()
        occupied = np.flatnonzero(self.counts)
        bins = occupied[np.minimum(np.searchsorted(reached[occupied + 1], shares), len(occupied) - 1)]
        part = (shares - reached[bins]) / (reached[bins + 1] - reached[bins])
        return np.asarray(self.edges[bins] + part * np.diff(self.edges)[bins])

    def values_at(self, shares: Floats) -> Floats:
        """Like `quantiles`, but as recorded values: a bin that can hold only one gives just that."""
        spread = self.quantiles(shares)
        bins = bins_of(spread, self.edges)
        return np.clip(spread - self.unit / 2, self.edges[bins], self.tops[bins])

    def mean_and_spread(self) -> tuple[float, float]:
        shares, middles = self.counts / self.counts.sum(), (self.edges[:-1] + self.tops) / 2
        mean = math.fsum(shares * middles)
        inside = np.maximum(np.diff(self.edges) ** 2 - self.unit**2, 0) / 12
        return mean, math.sqrt(math.fsum(shares * ((middles - mean) ** 2 + inside)))


def bins_of(values: Floats, edges: Floats) -> Indices:
    """-1 for a gap. Values beyond the edges count in the end bins."""
    return np.where(np.isnan(values), -1, np.searchsorted(edges[1:-1], values, side="right"))


def count_in(values: Floats, edges: Floats, unit: float) -> Floats:
    """The values are counted on an even grid first. Only those that share a cell with a cut are sorted."""
    cuts = edges[1:-1] - unit / 2

    def cells_of(numbers: Floats) -> Indices:
        places = numbers - edges[0]
        places *= GRID / max(edges[-1] - edges[0], 1e-100)
        np.fmin(places.clip(0, GRID, out=places), GRID + 1, out=places)  # Gaps come last.
        return np.asarray(places, dtype=np.intp)

    cells, cut_cells, is_cut = cells_of(values), cells_of(cuts), np.zeros(GRID + 2, dtype=bool)
    is_cut[cut_cells] = True
    counts = np.bincount(cells, minlength=GRID + 2)[:-1]
    below = np.cumsum(counts * ~is_cut[:-1])[cut_cells]
    below += np.searchsorted(np.sort(values[is_cut.take(cells)]), cuts)
    return np.diff(below, prepend=0, append=counts.sum()).astype(float)


def bin_names(edges: Floats) -> list[str]:
    return [f"{low:.6g} up to {high:.6g}" for low, high in pairwise(edges)]


def round_edges(mean: float, spread: float, decimals: int | None, *, signed: bool) -> tuple[Floats, float]:
    """Edges and their unit. Each round number has a bin to itself, so that floors, ceilings and codes show.

    The outer bins are open, so that they do not say where an outlier lies.
    """
    step = min(
        each
        for each in 10.0 ** math.floor(math.log10(spread / 5)) * np.array([1, 2, 5, 10])
        if each >= spread / 5
    )
    decimals = max(6 - math.floor(math.log10(step)), 0) if decimals is None else decimals
    unit = max(10.0**-decimals, 4 * math.ulp(abs(mean) + 10 * spread))
    step = max(step, unit)
    reach = np.concatenate(
        [np.arange(-3 * spread, 3 * spread, step), spread * np.array([-6, -4.5, -3.5, 3.5, 4.5, 6])]
    )
    marks = np.rint((mean + reach) / step) * step
    # Skewed values crowd toward zero.
    small = np.outer([1e-3, 1e-2, 0.1, 1], [1, 2, 3, 5]).ravel() * 10.0 ** math.floor(math.log10(step))
    marks = np.concatenate([marks, *([[0], small] if marks.min() <= 0 <= marks.max() else [])])
    marks = marks if signed else marks[marks >= 0]
    low = marks.min() - spread if signed else max(marks.min() - spread, 0)
    return np.unique(
        np.round(np.concatenate([marks, marks + unit, [low, marks.max() + spread + unit]]), decimals)
    ), unit
