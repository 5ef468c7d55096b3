"""A site's rows as terms for queries: centred, completed and whitened, each by itself.

Nothing here may let one patient's term depend on another patient, except through noised values.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..cells import fingerprints
from ..cells.fingerprints import Prints
from ..methods.encoding import Encoding, Table
from ..methods.gaussian.conditional import Conditional, Patterns
from ..methods.gaussian.prior import RIDGE
from ..privacy.account import is_by_patient
from ..privacy.mechanism import Mechanism
from ..privacy.queries import GroupSums
from ..schema import Floats

# The prior variance of a group's offset, in standardised units.
PRIOR_VARIANCE = 0.25
# Whitened rows are clipped at this many times their mean squared length: less adds bias, and more adds noise.
TYPICAL_SQUARE = 1.3
# Whatever model or totals a cheat supplies, numbers stay this small. Otherwise rounding errors, which do
# depend on other rows, could outgrow the terms.
FAR = 30


def projection(encoding: Encoding, vectors: Floats) -> Floats:
    """Onto the space in which rows vary. A column's indicators add up to one, which rules out a direction."""
    projected = vectors.copy()
    for _, column, profile, span in encoding.modelled():
        if not column.numeric:
            projected[span] -= np.multiply.outer(profile.scale, profile.scale @ vectors[span])
    return projected


class Whitener:
    """For a covariance matrix. Symmetric roots, so that they are the same at all sites."""

    def __init__(self, encoding: Encoding, covariance: Floats) -> None:
        identity = np.eye(len(covariance))
        self.space = projection(encoding, identity)
        void = identity - self.space
        values, vectors = np.linalg.eigh(self.space @ covariance @ self.space + void)
        roots = np.sqrt(np.clip(values, RIDGE, FAR))
        self.whiten: Floats = (vectors / roots) @ vectors.T @ self.space
        self.root: Floats = (vectors * roots) @ vectors.T @ self.space
        self.covariance: Floats = self.root @ self.root + RIDGE * identity


class Rows:
    def __init__(self, table: Table, tickets: Prints, secret: str) -> None:
        """The table must be in the order of the cells. `tickets` are distinct, and each its row's own."""
        assert table.order is None
        self.table, self._tickets, self._secret = table, tickets, secret
        self.patterns, self._uses = Patterns.of(table), 0
        self.offsets = np.zeros((table.encoding.width, len(table.labels)))
        """Of each group's mean from the pooled one."""
        self.offset_variances = np.full(len(table.labels), PRIOR_VARIANCE)

    def residuals(self, mean: Floats, whitener: Whitener | None = None) -> Floats:
        """About the groups' centres. A gap is expected from the rest of its row, or else is 0."""
        centred = np.clip(self.table.matrix - mean[:, None] - self.table.by_row(self.offsets), -FAR, FAR)
        if whitener is None:
            return np.where(self.patterns.gaps, 0, centred)
        return Conditional(self.patterns, whitener.covariance).complete(centred)

    def gap_errors(self, whitener: Whitener) -> Floats:
        """A draw of how far each gap may be from its expectation, and 0 elsewhere."""
        drawn = whitener.root @ self._normals()
        return np.asarray(drawn - Conditional(self.patterns, whitener.covariance).complete(drawn))

    def centre(self, mechanism: Mechanism, share: float, mean: Floats, whitener: Whitener | None) -> None:
        """Move each group's centre toward its mean, as far as the noise allows."""
        table = self.table
        # A patient's own mean depends on no one else, and so costs nothing.
        if is_by_patient(table.encoding.table):
            seen = table.group_sums((~self.patterns.gaps).astype(float))
            self.offsets += table.group_sums(self.residuals(mean)) / np.maximum(seen, 1)
            self.offset_variances[:] = 0
            return
        terms = self.residuals(mean, whitener)
        terms = whitener.whiten @ terms if whitener else terms
        # A last entry counts the group's patients. The margin of 2 is for tables with very few columns.
        length = math.sqrt(TYPICAL_SQUARE * table.encoding.rank + 2)
        counter = length / 2
        terms, bound = np.vstack([terms, np.full(len(table), counter)]), math.hypot(length, counter)
        sums = mechanism.keep("group means", GroupSums(terms, bound, table.groups, share=share))
        sizes = np.maximum(sums[-1], 0) / counter
        signal, noise = self.offset_variances * sizes**2, (bound * mechanism.noise(share, kept=True)) ** 2
        gains = signal / (signal + noise)
        moves = sums[:-1] * gains / np.maximum(sizes, 1)
        self.offsets += whitener.root @ moves if whitener else moves
        self.offset_variances = self.offset_variances * (1 - gains)

    def _normals(self) -> Floats:
        """Standard normal, and each row's own: they stay the same whatever other rows the table has."""
        self._uses += 1
        labels = self.table.encoding.labels
        keys = np.array([fingerprints.of_text(f"{self._secret} {self._uses} {each}") for each in labels])
        words = fingerprints.scramble(keys[:, None] ^ self._tickets)
        return np.asarray(ndtri(((words >> np.uint64(12)) + 0.5) / 2.0**52))


@dataclass(frozen=True)
class Intake:
    """The patients whom one run adds to the shared model."""

    rows: Rows
    patients: float
    """About how many they are, at all sites."""
    mechanism: Mechanism
    budget: float
    """The share that the census has left."""

    @property
    def encoding(self) -> Encoding:
        return self.rows.table.encoding
