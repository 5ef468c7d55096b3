"""Cox's partial likelihood at one site, with Efron's ties, strata and delayed entry."""

from collections.abc import Iterator

import numpy as np

from ..schema import Floats, Indices
from ..study.formula import Design

# The least logarithm of a risk, beside the greatest. Its square must not underflow.
LEAST_RISK = -300
# A term whose variance in the risk sets is below this share of its mean square has only rounding errors.
CONSTANT = 1e-12


class RiskSets:
    """Of one stratum. The k-th of d deaths at a time finds k/d of each of them gone."""

    def __init__(self, design: Design, beta: Floats) -> None:
        x = design.x - design.x[:, :1]  # A term that is constant here becomes exactly zero.
        self._x, self._y = x - x.mean(axis=1, keepdims=True), design.y
        predictor = beta @ design.x + design.offset
        self._top = predictor.max()
        self._risk = np.exp(np.maximum(predictor - self._top, LEAST_RISK))
        self._times, self._exit = np.unique(design.time, return_inverse=True)
        self._entry = None if design.entry is None else np.searchsorted(self._times, design.entry, "right")
        """For each row, the first of the times at which it is at risk."""
        deaths = np.flatnonzero(design.y)
        self._deaths = deaths = deaths[np.argsort(self._exit[deaths], kind="stable")]
        self._at = at = self._exit[deaths]
        self._tied = np.bincount(at, minlength=len(self._times))
        self._gone = (np.arange(len(deaths)) - np.searchsorted(at, at)) / self._tied[at]

        weighted = np.vstack([self._risk, self._x * self._risk])
        leaving = self._by_time(self._exit, weighted)
        if self._entry is not None:
            leaving[:, :-1] -= self._by_time(self._entry, weighted)[:, 1:]
        at_risk = np.cumsum(leaving[:, ::-1], axis=1)[:, ::-1]
        sums = at_risk[:, at] - self._gone * self._by_time(at, weighted[:, deaths])[:, at]
        self._total = np.maximum(sums[0], (1 - self._gone) * self._risk[deaths])
        self._means = sums[1:] / self._total
        self._hazard = self._while_at_risk(1 / self._total[None])[0]

    @property
    def death_times(self) -> Floats:
        return self._times[self._at]

    def log_likelihood(self) -> float:
        return float(np.log(self._risk[self._deaths] / self._total).sum())

    def log_cumulative_hazards(self) -> Floats:
        return np.asarray(np.log(np.maximum(self._hazard, 1e-300)) - self._top)

    def schoenfeld_residuals(self) -> Floats:
        """(terms, deaths)."""
        return np.asarray(self._x[:, self._deaths] - self._means)

    def scores(self) -> Floats:
        """(terms, rows)."""
        expected = (self._by_time(self._at, self._means) / np.maximum(self._tied, 1))[:, self._exit]
        exposed = self._x * self._hazard - self._while_at_risk(self._means / self._total)
        return np.asarray(self._y * (self._x - expected) - self._risk * exposed)

    def information(self, weights: Floats | None = None) -> Floats:
        """`weights` are for the deaths."""
        hazard = self._hazard if weights is None else self._while_at_risk((weights / self._total)[None])[0]
        squares = (self._x * self._risk * hazard) @ self._x.T
        information = squares - (self._means if weights is None else self._means * weights) @ self._means.T
        varies = (np.diag(information) > CONSTANT * np.diag(squares)) | (weights is not None)
        return np.asarray(information * np.outer(varies, varies))

    def _by_time(self, places: Indices, terms: Floats) -> Floats:
        return np.array([np.bincount(places, each, len(self._times)) for each in terms])

    def _while_at_risk(self, jumps: Floats) -> Floats:
        """For each row, the sum of these numbers over the deaths at which it was at risk."""
        cumulative = np.pad(np.cumsum(self._by_time(self._at, jumps), axis=1), ((0, 0), (1, 0)))
        before = 0 if self._entry is None else cumulative[:, self._entry]
        missed = self._y * self._by_time(self._at, self._gone * jumps)[:, self._exit]
        return np.asarray(cumulative[:, self._exit + 1] - before - missed)


def risk_sets(design: Design, beta: Floats) -> Iterator[tuple[Indices, RiskSets]]:
    """For each stratum that has an event, with its rows."""
    strata = np.zeros(len(design.y)) if design.strata is None else design.strata
    for stratum in np.unique(strata[design.y != 0]):
        rows = np.flatnonzero(strata == stratum)
        yield rows, RiskSets(design.subset(rows), beta)
