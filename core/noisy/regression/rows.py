"""A site's rows as terms for a regression's queries. No row's term depends on another patient.

A site's draws depend on all its rows, so sums over them have no bound. Instead a row with gaps stands for
several candidates, which it weighs by its own likelihood: Kim's (2011) fractional imputation.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...cells import fingerprints
from ...cells.fingerprints import Prints
from ...schema import Cells, Flags, Floats, Indices
from ...study.formula import Design, Formula
from .basis import lengths
from .copula import Copula
from .outcomes import Fitted

CANDIDATES = 32


@dataclass(frozen=True)
class Candidates:
    """One for a complete row, and none for a row that is not used."""

    design: Design
    owners: Indices
    """The row of each, in order."""
    rows: int

    @classmethod
    def of(
        cls, cells: Cells, used: Flags, formula: Formula, copula: Copula, centre: Floats, tickets: Prints
    ) -> Self:
        """`centre` is the site's, in the copula's coordinates. A ticket is secret, and its row's own."""
        coordinates = copula.coordinates({at: cells.values[at] for at in copula.margins})
        counts = used * np.where(np.isnan(coordinates).any(axis=0), CANDIDATES, 1)
        owners = np.repeat(np.arange(len(cells)), counts)
        numbers = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
        uniforms = np.array([_stratified(tickets[owners], numbers, at) for at in copula.margins])
        drawn = copula.draw(coordinates[:, owners], uniforms, centre)
        values = [each[owners] for each in cells.values]
        for at, fills in drawn.items():
            values[at] = np.where(np.isnan(values[at]), fills, values[at])
        design = formula.design(values)
        defined = design.complete_rows()
        return cls(design.subset(defined), owners[defined], len(cells))

    def mean(self, terms: Floats, weights: Floats | None = None) -> Floats:
        """From (entries, candidates) to (entries, rows)."""
        weights = np.ones(len(self.owners)) if weights is None else weights
        totals = np.maximum(np.bincount(self.owners, weights, self.rows), 1e-300)
        return np.array([np.bincount(self.owners, each, self.rows) / totals for each in terms * weights])

    def chances(self, fitted: Fitted, dispersion: float) -> Floats:
        """In proportion to each candidate's chance, given its row's outcome."""
        best = np.full(self.rows, -np.inf)
        np.maximum.at(best, self.owners, fitted.log_likelihood)
        return np.asarray(np.exp((fitted.log_likelihood - best[self.owners]) / dispersion))


def mallows_weights(terms: Floats, fitted: Fitted, bound: float) -> Floats:
    """Under which no outcome could give a score longer than `bound`."""
    return np.asarray(bound / np.maximum(lengths(terms) * fitted.largest, bound))


def by_patient(terms: Floats, patients: Prints | None) -> Floats:
    """Each row gets the mean over its patient's rows."""
    if patients is None:
        return terms
    _, which, rows = np.unique(patients, return_inverse=True, return_counts=True)
    return np.asarray((np.array([np.bincount(which, each) for each in terms]) / rows)[:, which])


def _stratified(tickets: Prints, numbers: Indices, position: int) -> Floats:
    """A row's candidates come in mirrored pairs, spread evenly, in an order of the row's own."""
    pairs = CANDIDATES // 2
    words = fingerprints.scramble(tickets ^ fingerprints.of_text(f"column {position}"))
    start = ((words >> np.uint64(12)) + 0.5) / 2.0**52
    stride = np.where(words & np.uint64(1), 1, -1)
    lower = (start + stride * (numbers // 2) / pairs) % 1 / 2
    mirrored = (numbers + (words >> (numbers // 2 + 1).astype(np.uint64)).astype(np.intp)) % 2
    return np.clip(np.where(mirrored, 1 - lower, lower), 1e-9, 1 - 1e-9)
