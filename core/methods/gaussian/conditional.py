"""Normal distributions given the observed part of each row.

With precision matrix K, the gaps M of a row have covariance inv(K[M, M]): a small matrix. Rows with
equally many gaps are inverted in one batch, so it costs nothing extra if no two share a pattern.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...schema import Flags, Floats, Indices
from ..encoding import Table

BATCH_ENTRIES = 1 << 18
# The room for inverses, for each encoded cell.
CACHED_ENTRIES = 8


@dataclass(frozen=True)
class Batch:
    """Rows with m gaps each. Rows of one group with the same gaps share a pattern."""

    rows: Indices
    pattern_of_row: Indices
    columns: Indices
    """(patterns, m)."""
    groups: Indices
    counts: Indices

    cells: Indices
    """(rows, m): where each gap lies in the flattened table."""

    def block(self, width: int) -> Indices:
        """(patterns, m, m): where each pattern's block lies in a flattened P × P matrix."""
        return (self.columns * width)[:, :, None] + self.columns[:, None, :]

    def by_row(self, by_pattern: Floats) -> Floats:
        return by_pattern if len(by_pattern) == len(self.rows) else by_pattern[self.pattern_of_row]

    def weighted(self, by_pattern: Floats) -> Floats:
        return by_pattern if len(by_pattern) == len(self.rows) else by_pattern * self.counts[:, None, None]


def encoded_gaps(table: Table) -> Flags:
    """(encoded columns, rows)."""
    return np.repeat(table.missing(), [each.span.stop - each.span.start for each in table.variables], axis=0)


class Patterns:
    @classmethod
    def of(cls, table: Table) -> Self:
        return cls(encoded_gaps(table), table.groups)

    def __init__(self, gaps: Flags, groups: Indices) -> None:
        self.gaps, self.seen, self.batches = gaps, ~gaps, []
        sizes = gaps.sum(axis=0)
        order = np.lexsort([*np.packbits(gaps, axis=0), groups, sizes])
        for alike in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
            if size := int(sizes[alike[0]]):
                for rows in np.array_split(alike, min(1 + len(alike) * size**2 // BATCH_ENTRIES, len(alike))):
                    self.batches.append(self._batch(rows, groups[rows]))

    def _batch(self, rows: Indices, groups: Indices) -> Batch:
        columns = np.nonzero(self.gaps[:, rows].T)[1].reshape(len(rows), -1)
        new = np.concatenate([[True], np.diff(columns, axis=0).any(axis=1) | (np.diff(groups) != 0)])
        pattern_of_row = np.cumsum(new) - 1
        if new.mean() > 0.8:  # Sharing so few would cost more than it saves.
            new[:], pattern_of_row = True, np.arange(len(rows))
        cells = columns * self.gaps.shape[1] + rows[:, None]
        return Batch(rows, pattern_of_row, columns[new], groups[new], np.bincount(pattern_of_row), cells)


class Conditional:
    """The gaps of centred rows under one covariance matrix."""

    def __init__(self, patterns: Patterns, covariance: Floats) -> None:
        self._patterns = patterns
        self.precision: Floats = np.asarray(np.linalg.inv(covariance))
        self._cache: list[Floats] = []
        self._blocks: dict[int, Indices] = {}
        self._room = CACHED_ENTRIES * patterns.gaps.size + BATCH_ENTRIES

    def covariances(self) -> Iterator[tuple[Batch, Floats]]:
        for i, batch in enumerate(self._patterns.batches):
            if i < len(self._cache):
                yield batch, self._cache[i]
                continue
            inverse = _inverses(self.precision.take(self._block(batch)))
            self._room -= inverse.size
            if self._room >= 0:
                self._cache.append(inverse)
            yield batch, inverse

    def _block(self, batch: Batch) -> Indices:
        if (block := self._blocks.get(id(batch))) is None:
            block = batch.block(len(self.precision))
            if self._room >= 0:
                self._blocks[id(batch)] = block
        return block

    def complete(self, centred: Floats, random: np.random.Generator | None = None) -> Floats:
        """Rows, as columns, with each gap at its conditional mean, or drawn if `random` is given."""
        completed = np.ascontiguousarray(centred * self._patterns.seen)
        pull = self.precision @ completed
        for batch, covariance in self.covariances():
            values = -np.einsum("rij,rj->ri", batch.by_row(covariance), pull.take(batch.cells))
            if random is not None:
                root = batch.by_row(np.asarray(np.linalg.cholesky(covariance)))
                values += np.einsum("rij,rj->ri", root, random.standard_normal(values.shape))
            completed.put(batch.cells, values)
        return completed

    def covariance_by_group(self, groups: int) -> Floats:
        """(groups, P, P): the sum of each group's conditional covariances."""
        width = len(self.precision)
        total = np.zeros(groups * width**2)
        for batch, covariance in self.covariances():
            np.add.at(
                total,
                _in_groups(batch, self._block(batch), width).ravel(),
                batch.weighted(covariance).ravel(),
            )
        return total.reshape(groups, width, width)

    def sandwiches(self, by_group: Floats) -> Floats:
        """(P, P): the sum over rows of C·A·C, for the row's covariance C and its group's matrix A."""
        width = len(self.precision)
        total = np.zeros(width**2)
        for batch, covariance in self.covariances():
            cells = self._block(batch)
            products = batch.weighted(
                covariance @ by_group.take(_in_groups(batch, cells, width)) @ covariance
            )
            np.add.at(total, cells.ravel(), products.ravel())
        return total.reshape(width, width)


def _inverses(matrices: Floats) -> Floats:
    """Of positive definite matrices. For many small ones, Cholesky's steps on all at once beat LAPACK."""
    count, size, _ = matrices.shape
    if count < 30 * size:
        return np.asarray(np.linalg.inv(matrices))
    stack = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    root = np.zeros_like(stack)
    for k in range(size):
        row = np.einsum("ijr,jr->ir", root[:k, :k], stack[k, :k])
        root[k, k] = 1 / np.sqrt(stack[k, k] - np.einsum("ir,ir->r", row, row))
        root[k, :k] = np.einsum("ijr,ir->jr", root[:k, :k], row) * -root[k, k]
    for k in range(size):
        stack[k, : k + 1] = stack[: k + 1, k] = np.einsum("ijr,ir->jr", root[k:, : k + 1], root[k:, k])
    return np.ascontiguousarray(stack.transpose(2, 0, 1))


def _in_groups(batch: Batch, block: Indices, width: int) -> Indices:
    """From places in one P × P matrix to places in a stack of them, one for each group."""
    return block + (batch.groups * width**2)[:, None, None] if batch.groups.any() else block
