"""A fitted multilevel SVD, and how it fills rows with no further round."""

from typing import Literal

import numpy as np

from ...records import Array
from ...schema import Floats, Record
from ..encoding import Fills, Table

# No sane imputation is this many standard deviations out. The cap keeps a diverging fit finite.
FAR_OUT = 1e3
# An unseen group's mean is pulled toward the pooled one as if by this many rows.
PRIOR_ROWS = 5
CHUNK = 1 << 16


class Components(Record):
    """The leading components of one level, in the weighted space."""

    loadings: Array
    variances: Array
    shrinkage: Array
    total: float


class SvdFit(Record):
    method: Literal["svd"] = "svd"
    mean: Array
    weights: Array
    between: Components
    within: Components
    groups: dict[str, Array]
    """The mean of each of this site's completed groups."""

    def reader(self, level: Components) -> Floats:
        """(P, Q): takes deviations to shrunken scores."""
        return self.weights[:, None] * level.loadings * level.shrinkage

    def writer(self, level: Components) -> Floats:
        """(P, Q): takes scores back to deviations."""
        return level.loadings / self.weights[:, None]

    def offsets(self, group_means: Floats) -> Floats:
        """(P, groups): the overall mean plus the between fit."""
        scores = self.reader(self.between).T @ (group_means - self.mean[:, None])
        return self.mean[:, None] + self.writer(self.between) @ scores

    def fill(self, table: Table) -> Fills:
        means = np.column_stack([self.groups.get(label, self.mean) for label in table.labels])
        unseen = np.array([label not in self.groups for label in table.labels])
        fills = self._fill_around(table, means)
        if unseen.any():
            table = table.copy()
            for _ in range(200):
                table.write(fills)
                sums = table.group_sums(table.matrix) + PRIOR_ROWS * self.mean[:, None]
                previous, means = means, np.where(unseen, sums / (table.sizes + PRIOR_ROWS), means)
                if np.abs(means - previous).max() < 1e-8:
                    break
                fills = self._fill_around(table, means)
        return fills

    def _fill_around(self, table: Table, means: Floats) -> Fills:
        """Solve for the gaps that equal their own reconstruction: a Q × Q system for each row."""
        reader, writer, offsets = self.reader(self.within), self.writer(self.within), self.offsets(means)
        rank = reader.shape[1]
        scores = reader.T @ table.matrix - table.by_row(reader.T @ means)
        for each in table.variables:
            start = table.at_gaps(each, offsets)
            steps = np.dot(reader[each.span].T, start - table.matrix[each.span].take(each.gaps, axis=1))
            for row, step in zip(scores, steps, strict=True):
                row[each.gaps] += step
        if rank:
            feedback = np.array(
                [(reader[each.span].T @ writer[each.span]).ravel() for each in table.variables]
            )
            missing, identity = table.missing(), np.eye(rank)[:, :, None]
            step_size = max(CHUNK // rank**2, 1)
            for first in range(0, len(table), step_size):
                rows = slice(first, first + step_size)
                systems = identity - (feedback.T @ missing[:, rows].astype(float)).reshape(rank, rank, -1)
                targets = scores[:, rows]
                if self.within.shrinkage.max() > 1 - 1e-4:
                    # Without shrinkage, a row with few observed cells leaves some scores open. Take 0.
                    targets = np.einsum("kir,kr->ir", systems, targets)
                    systems = np.einsum("kir,kjr->ijr", systems, systems) + 1e-10 * identity
                scores[:, rows] = _solutions(systems, targets)
        return reconstruct(table, offsets, writer, scores)

    def has_width(self, width: int) -> bool:
        vectors = [self.mean, self.weights, *self.groups.values()]
        return all(each.shape == (width,) for each in vectors) and all(
            level.loadings.shape == (width, *level.shrinkage.shape) for level in (self.between, self.within)
        )

    def between_share(self) -> float:
        return self.between.total / (self.between.total + self.within.total)


def _solutions(systems: Floats, targets: Floats) -> Floats:
    """(Q, rows), from (Q, Q, rows). Elimination in all rows at once beats LAPACK on such small systems.

    They are positive definite up to the scale of each equation, so they need no pivoting.
    """
    equations = np.concatenate([systems, targets[:, None]], axis=1)
    for k in range(len(equations)):
        pivot = equations[k, k:] / equations[k, k]
        equations[:, k:] -= equations[:, k, None] * pivot
        equations[k, k:] = pivot
    return equations[:, -1]


def reconstruct(table: Table, offsets: Floats, writer: Floats, scores: Floats) -> Fills:
    """The low-rank fit, at the gaps only."""
    fills = []
    for each in table.variables:
        fill = np.dot(writer[each.span], scores.take(each.gaps, axis=1))
        fill += table.at_gaps(each, offsets)
        fills.append(np.clip(fill, -FAR_OUT, FAR_OUT, out=fill))
    return fills
