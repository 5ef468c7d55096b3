"""A numeric column's pooled distribution, in bins."""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from ..records import Array
from ..schema import Floats, Indices, Record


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
        return np.maximum(self.edges[1:] - self.unit, self.edges[:-1])

    def quantiles(self, shares: Floats) -> Floats:
        """As if values were spread evenly over each bin."""
        reached = np.concatenate([[0], np.cumsum(self.counts)]) / self.counts.sum()
        occupied = np.flatnonzero(self.counts)
        bins = occupied[np.minimum(np.searchsorted(reached[occupied + 1], shares), len(occupied) - 1)]
        part = (shares - reached[bins]) / (reached[bins + 1] - reached[bins])
        return np.asarray(self.edges[bins] + part * np.diff(self.edges)[bins])

    def mean_and_spread(self) -> tuple[float, float]:
        shares, middles = self.counts / self.counts.sum(), (self.edges[:-1] + self.tops) / 2
        mean = math.fsum(shares * middles)
        inside = np.maximum(np.diff(self.edges) ** 2 - self.unit**2, 0) / 12
        return mean, math.sqrt(math.fsum(shares * ((middles - mean) ** 2 + inside)))


def bins_of(values: Floats, edges: Floats) -> Indices:
    """-1 for a gap. Values beyond the edges count in the end bins."""
    return np.where(np.isnan(values), -1, np.searchsorted(edges[1:-1], values, side="right"))
