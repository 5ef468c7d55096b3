"""How each of an analysis's variables is distributed among the patients whom it uses.

The shared model's census is older, rougher and about other rows, so an analysis takes its own.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ...methods.histogram import Histogram
from ...schema import MAX_MAGNITUDE, Floats

_POWERS = np.append(2.0 ** np.arange(-44, 51), 2 * MAX_MAGNITUDE)
OCTAVES = np.concatenate([-_POWERS[::-1], [0, 1e-100], _POWERS])
"""Zero has a bin to itself."""
ZERO = len(_POWERS)
SCORES = np.linspace(-4.5, 4.5, 361)
"""The normal scores at which quantiles are tabulated."""
# In standard deviations of the noise: how far a count must stand out to be taken for patients.
SURE, CLEAR, LIKELY = 4.0, 3.0, 2.0
# A bin with this share of the patients is cut into pieces, as many as would each stand out.
CROWDED, MIN_PIECES, MAX_PIECES = 0.7, 4, 32
MIN_BINS, MAX_BINS = 6, 16
# The growth of a tail is Tukey's g: 0 for a normal one, and σ for a log-normal one.
MAX_GROWTH = 1.5


@dataclass(frozen=True)
class Levels:
    """A category, or a number that has two values."""

    values: Floats
    counts: Floats
    """A level that is lost in the noise may still have a few patients, so none is zero."""

    @classmethod
    def counted(cls, values: Floats, counts: Floats, noise: float) -> "Levels":
        return cls(values, np.maximum(counts, noise / 2))

    @property
    def count(self) -> float:
        return float(self.counts.sum())

    @property
    def shares(self) -> Floats:
        return self.counts / self.count

    def quantiles(self, scores: Floats) -> Floats:
        return np.asarray(self.values[np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(scores))])


@dataclass(frozen=True)
class Numbers:
    table: Floats
    """The quantile at each of `SCORES`."""
    count: float
    whole: bool

    def quantiles(self, scores: Floats) -> Floats:
        values = np.interp(scores, SCORES, self.table)
        return np.rint(values) if self.whole else values

    def scores(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, *self._inverse))

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats]:
        """Patients who share a value get the mean of their scores."""
        values, which = np.unique(self.quantiles(SCORES), return_inverse=True)
        density = np.exp(-(SCORES**2) / 2)
        return values, np.bincount(which, density * SCORES) / np.bincount(which, density)


Margin = Levels | Numbers


@dataclass(frozen=True)
class Search:
    """A number that the next histogram is to close in on."""

    seen: Histogram
    whole: bool
    limits: tuple[float, float]
    """Beyond which there is no value."""
    crowded: bool

    def edges(self, noise: float) -> Floats:
        """Equal pieces of the fullest bins, if those are crowded; or else quantiles out to the tails."""
        seen, signal = self.seen, self.seen.counts.sum() / noise
        if self.crowded:
            pieces = int(np.clip(signal / (2 * SURE), MIN_PIECES, MAX_PIECES))
            fullest = int(np.convolve(seen.counts, [1, 1]).argmax())
            alone = seen.counts.max() > CROWDED * seen.counts.sum()
            first, last = (int(seen.counts.argmax()),) * 2 if alone else (fullest - 1, fullest)
            low, high = seen.edges[np.clip([first, last + 1], 0, len(seen.counts))]
            edges = np.concatenate([seen.edges, np.linspace(low, high, pieces + 1)])
        else:
            reach = float(np.clip(-ndtri(min((SURE + 0.5) / signal, 0.5)), 1, 3.2))
            grid = np.linspace(-reach, reach, int(np.clip(signal / 4, MIN_BINS, MAX_BINS)) - 1)
            zero = OCTAVES[ZERO : ZERO + 2 * (seen.edges[0] == 0)]
            edges = np.concatenate([seen.edges[[0, -1]], zero, seen.quantiles(ndtr(grid))])
        edges = np.unique(np.ceil(edges) - 0.5 if self.whole else edges)
        return edges if len(edges) > 1 else np.append(edges, edges + 1)

    def refined(self, edges: Floats, counts: Floats, noise: float) -> "Margin | Search":
        """From the counts between `edges`. The outer bins are open."""
        if self.crowded:
            kept = counts * (counts > CLEAR * noise)
            if kept.sum() < self.seen.counts.sum() / 2:  # Its patients are spread too thin to be crowded.
                return replace(self, crowded=False)
            return _search(edges, kept, self.whole, self.limits)
        below, above = np.cumsum(counts)[:-1], np.cumsum(counts[::-1])[-2::-1]
        bins_below = np.arange(1, len(counts))
        sure = np.flatnonzero(
            (below > CLEAR * noise * np.sqrt(bins_below))
            & (above > CLEAR * noise * np.sqrt(bins_below[::-1]))
        )
        if self.whole and len(sure) < 2 and (pair := _two_values(edges, counts, noise)):
            return pair
        if len(sure) < 3 - self.whole:
            if not (kept := np.maximum(counts - noise, 0)).any():
                return self
            crowded = np.convolve(kept, [1, 1]).max() > 0.9 * kept.sum()
            rough = _search(edges, kept, self.whole, self.limits, crowded=crowded)
            return rough if rough.crowded else rough.as_it_stands()
        patients = below[sure] + above[sure]
        scores = np.maximum.accumulate(ndtri(below[sure] / patients)) + 1e-6 * sure
        table = _quantile_table(edges[sure + 1], scores, edges[[sure[0], sure[-1] + 2]], noise / patients[0])
        if self.limits[0] == 0 and not self.whole and (first := edges[sure[0] + 1]) > 0:
            # A positive number nears zero, and does not reach it.
            table = np.where(table < first, first * np.exp(np.clip(table / first - 1, -50, 0)), table)
            table[table <= OCTAVES[ZERO + 1]] = 0
        return Numbers(np.clip(table, *self.limits), float(counts.sum()), self.whole)

    def as_it_stands(self) -> Numbers:
        """With its patients spread evenly over each bin."""
        table = np.clip(self.seen.quantiles(ndtr(SCORES)), *self.limits)
        return Numbers(table, float(self.seen.counts.sum()), self.whole)


def from_octaves(
    counts: Floats, noise: float, whole: bool, limits: tuple[float, float], earlier: Histogram | None
) -> Margin | Search | None:
    """`earlier` serves if no octave stands out of the noise. Without it, the variable is then lost."""
    scores = counts / noise * ((OCTAVES[1:] > limits[0]) & (OCTAVES[:-1] <= limits[1]))
    found = _occupied(scores)
    if not found.any():
        return Search(earlier, whole, limits, crowded=False) if earlier else None
    flag = np.searchsorted(OCTAVES, [0, 1])
    if whole and not np.delete(found, flag).any():
        return Levels.counted(np.array([0.0, 1.0]), counts[flag], noise)
    low = limits[0] if found[:ZERO].any() else max(limits[0], 0)
    return _search(OCTAVES, np.where(found, counts, 0), whole, (low, limits[1]))


def _occupied(scores: Floats) -> Floats:
    """The octaves around the fullest ones, of either sign. Far from those, noise now and then stands out."""
    sides = np.array([scores[ZERO + 2 :], scores[ZERO - 2 :: -1]])
    triples = np.array([np.convolve(each, [1, 1, 1], "same") for each in sides]) / math.sqrt(3)
    strength = np.maximum(np.maximum(sides, triples).max(axis=0), triples.sum(axis=0) / math.sqrt(2))
    near = np.abs(np.arange(len(strength)) - strength.argmax()) <= 4
    sure = strength > np.where(near, SURE, SURE + 2)
    sure = np.convolve(sure, np.ones(5), "same") > 0
    found = sure & (sides > 1) & (np.maximum(sides, triples) > LIKELY)
    found &= np.sum(found * sides, axis=1, keepdims=True) > SURE
    return np.concatenate([found[1, ::-1], [False, scores[ZERO] > CLEAR, False], found[0]])


def _search(
    edges: Floats, counts: Floats, whole: bool, limits: tuple[float, float], *, crowded: bool = False
) -> Search:
    first, last = np.flatnonzero(counts)[[0, -1]]
    edges, counts = edges[first : last + 2], counts[first : last + 1]
    width = np.diff(edges)[counts.argmax()]
    # A single value cannot be cut up.
    divisible = width > (2 if whole else max(1e-99, 1e-12 * np.abs(edges).max()))
    crowded = bool(divisible and (crowded or counts.max() > CROWDED * counts.sum()))
    return Search(
        Histogram(edges=np.clip(edges, limits[0], limits[1] + whole), counts=counts), whole, limits, crowded
    )


def _two_values(edges: Floats, counts: Floats, noise: float) -> Levels | None:
    usual = int(counts.argmax())
    if edges[usual + 1] - edges[usual] > 1:
        return None
    padded = np.pad(counts, 1)
    side = 1 if padded[usual + 2] >= padded[usual] else -1
    pair = np.sort([usual, usual + side])
    return Levels.counted(edges[usual] + 0.5 + pair - usual, padded[pair + 1], noise)


def _quantile_table(knots: Floats, scores: Floats, next_edges: Floats, noise: float) -> Floats:
    """`noise` is that in a bin's share of the patients."""
    table = np.interp(SCORES, scores, knots)
    above, below = scores[-1] < SCORES, scores[0] > SCORES
    table[above] = _tail(knots, scores, next_edges[1], SCORES[above], noise)
    table[below] = -_tail(-knots[::-1], -scores[::-1], -next_edges[0], -SCORES[below], noise)
    return table


def _tail(knots: Floats, scores: Floats, next_edge: float, wanted: Floats, noise: float) -> Floats:
    """Beyond the last knot, too few patients show through the noise. Quantiles go on growing as they did."""
    step = min((scores[-1] - scores[0]) / 2, 1.1)
    if step < 0.2:
        return np.full(len(wanted), next_edge)
    inner, outer = np.diff(np.interp(scores[-1] - step * np.array([2, 1, 0]), scores, knots))
    # A value that many patients share would make an ordinary tail seem to grow.
    inner = max(inner, 0.7 * step * (knots[-1] - knots[0]) / (scores[-1] - scores[0]))
    growth = float(np.clip(np.log(max(outer, 1e-300) / max(inner, 1e-300)) / step, 1e-3, MAX_GROWTH))
    error = noise * math.sqrt(2 * math.pi) * math.exp(scores[-1] ** 2 / 2) / step**2 + 0.1
    growth = max(growth**3 / (growth**2 + error**2), 1e-3)
    return np.asarray(
        knots[-1] + outer * np.expm1(growth * (wanted - scores[-1])) / -np.expm1(-growth * step)
    )
