"""The covariates' joint distribution: an analysis's own margins, and the shared model's correlations.

It gives synthetic rows, which are the same at all sites, and candidates for the gaps of real ones.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from ...methods.encoding import Encoding
from ...schema import Flags, Floats, Indices
from .margins import Levels, Margin

# Correlations between columns are weakened until every direction keeps this much variance.
MIN_VARIANCE = 0.02


class Copula:
    """Its coordinates: a number's normal score, and a standardised flag for each level but the commonest."""

    def __init__(self, margins: Mapping[int, Margin], encoding: Encoding, covariance: Floats) -> None:
        """`margins` are by position in the schema. `covariance` is of the encoded columns."""
        self.margins = dict(sorted(margins.items()))
        widths = [len(_flagged(each)) if isinstance(each, Levels) else 1 for each in self.margins.values()]
        self._columns = np.repeat(list(self.margins), widths)
        self.width = len(self._columns)
        within = np.eye(self.width)
        for at, margin in self.margins.items():
            if isinstance(margin, Levels):
                odds = np.sqrt((shares := margin.shares[_flagged(margin)]) / (1 - shares))
                own = np.ix_(self._columns == at, self._columns == at)
                within[own] = np.diag(1 + odds**2) - np.outer(odds, odds)
        picks = np.vstack([_picks(at, each, encoding) for at, each in self.margins.items()])
        picks /= np.sqrt(np.maximum(np.diag(covariance), 1e-12))
        between = np.clip(picks @ covariance @ picks.T, -1, 1) * (self._columns[:, None] != self._columns)
        unit = np.linalg.inv(np.linalg.cholesky(within + 1e-9 * np.eye(self.width)))
        lowest = np.linalg.eigvalsh(unit @ between @ unit.T)[0]
        self._correlation = within + between * (1 - MIN_VARIANCE) / max(-lowest, 1 - MIN_VARIANCE)

    def coordinates(self, values: Mapping[int, Floats]) -> Floats:
        """(coordinates, rows), with NaN for a gap."""
        blocks = [
            _flags(each, np.abs(values[at] - each.values[:, None]).argmin(axis=0)) + 0 * values[at]
            if isinstance(each, Levels)
            else each.scores(values[at])[None]
            for at, each in self.margins.items()
        ]
        return np.vstack(blocks)

    def completed(self, coordinates: Floats) -> Floats:
        """With each gap at its expectation, given the rest of its row."""
        completed = np.nan_to_num(coordinates)
        for gaps, rows in _patterns(np.isnan(coordinates)):
            slopes, _ = self._regression(gaps, ~gaps)
            completed[np.ix_(gaps, rows)] = slopes @ completed[np.ix_(~gaps, rows)]
        return completed

    def draw(self, coordinates: Floats, uniforms: Floats, centre: Floats) -> dict[int, Floats]:
        """A value for each gap, column after column, and NaN elsewhere. `uniforms` is (columns, rows)."""
        centred = coordinates - centre[:, None]
        drawn = {at: np.full(centred.shape[1], np.nan) for at in self.margins}
        for gaps, rows in _patterns(np.isnan(centred)):
            block, known = centred[:, rows], ~gaps
            for (at, margin), uniform in zip(self.margins.items(), uniforms[:, rows], strict=True):
                if not gaps[own := self._columns == at].any():
                    continue
                slopes, variance = self._regression(own, known)
                expected = slopes @ block[known] + centre[own, None]
                if isinstance(margin, Levels):
                    levels = _draw_levels(margin, expected, uniform)
                    block[own], drawn[at][rows] = _flags(margin, levels), margin.values[levels]
                else:
                    block[own] = scores = expected[0] + np.sqrt(variance[0, 0]) * ndtri(uniform)
                    drawn[at][rows] = margin.quantiles(scores)
                block[own] -= centre[own, None]
                known = known | own
        return drawn

    def _regression(self, wanted: Flags, known: Flags) -> tuple[Floats, Floats]:
        correlation = self._correlation + 1e-9 * np.eye(self.width)
        cross = correlation[known][:, wanted]
        slopes = np.linalg.solve(correlation[known][:, known], cross).T
        return slopes, np.maximum(correlation[wanted][:, wanted] - slopes @ cross, 0)


def _patterns(gaps: Flags) -> list[tuple[Flags, Indices]]:
    """Each pattern of gaps, with the rows that have it."""
    rows = np.flatnonzero(gaps.any(axis=0))
    rows = rows[np.lexsort(np.packbits(gaps[:, rows], axis=0))]
    starts = np.flatnonzero(np.diff(gaps[:, rows], axis=1).any(axis=0)) + 1
    return [(gaps[:, alike[0]], alike) for alike in np.split(rows, starts) if len(alike)]


def _flagged(margin: Levels) -> Indices:
    return np.delete(np.arange(len(margin.values)), margin.counts.argmax())


def _flags(margin: Levels, levels: Indices) -> Floats:
    shares = margin.shares[flagged := _flagged(margin)][:, None]
    return np.asarray(((levels == flagged[:, None]) - shares) / np.sqrt(shares * (1 - shares)))


def _draw_levels(margin: Levels, expected: Floats, uniform: Floats) -> Indices:
    shares = margin.shares[flagged := _flagged(margin)][:, None]
    chances = shares + expected * np.sqrt(shares * (1 - shares))
    reached = np.cumsum(np.maximum(np.vstack([chances, 1 - chances.sum(axis=0)]), 0), axis=0)
    places = np.sum(reached[:-1] < uniform * reached[-1], axis=0)
    return np.asarray(np.append(flagged, margin.counts.argmax())[places])


def _picks(position: int, margin: Margin, encoding: Encoding) -> Floats:
    """For each of a column's coordinates, the encoded column that stands for it, with its sign; or none."""
    flagged = _flagged(margin) if isinstance(margin, Levels) else np.ones(1)
    picks = np.zeros((len(flagged), encoding.width))
    for at, column, profile, span in encoding.modelled():
        if at == position:
            picks[:, span] = (
                2 * flagged[:, None] - 1 if column.numeric else flagged[:, None] == profile.levels
            )
    return picks
