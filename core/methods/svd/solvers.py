"""The leading eigenpairs of a scatter matrix S that is a sum over sites.

S is in the table's fixed standardised units; the eigenpairs are those of diag(w)·S·diag(w), for
weights w that are known only once the round is over.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...randomness import shared_stream
from ...schema import Floats

SPARE_COLUMNS = 3
WARM_UP_WIDENING = 8
MAX_WARM_UP = 15


class Solver(Protocol):
    @property
    def probe(self) -> Floats | None:
        """The sites sum S·probe, or S itself if this is None."""

    @property
    def warm(self) -> bool:
        """Whether the eigenpairs are good enough to impute from."""

    def solve(self, total: Floats, weights: Floats, trace: float) -> tuple[Floats, Floats]:
        """Eigenvalues, largest first, and eigenvectors as columns."""


class Gram:
    """Sums all of S: exact, and O(P²) numbers a round."""

    probe = None
    warm = True

    def __init__(self, rank: int) -> None:
        self._rank = rank

    def solve(self, total: Floats, weights: Floats, trace: float) -> tuple[Floats, Floats]:
        values, vectors = np.linalg.eigh(total * np.outer(weights, weights))
        return values[::-1][: self._rank], vectors[:, ::-1][:, : self._rank]


class Power:
    """One step of the block power method a round: O(P·rank) numbers.

    A cold block can lead the imputation to another fixed point, so a wider block first runs until
    it settles. Each new block is a continuous function of the exact totals, never of eigenvectors,
    whose signs may differ between sites.
    """

    def __init__(self, rank: int, max_rank: int, weights: Floats, labels: Sequence[str], seed: int) -> None:
        self._rank, self._weights = rank, weights
        self._width = min(rank + SPARE_COLUMNS, len(labels))
        wide = max(min(WARM_UP_WIDENING * self._width, max_rank + SPARE_COLUMNS, len(labels)), self._width)
        # On a narrow table, S itself is fewer numbers than a wide product, and one round is enough.
        self._starts_whole = len(labels) < 2 * wide
        wide = len(labels) if self._starts_whole else wide
        self._spans_all = wide >= min(max_rank + 1, len(labels))
        # Dealt out by label, so that the order of the columns does not matter.
        start = shared_stream("probe", seed).standard_normal((len(labels), wide))
        self._block = orthonormal(start[np.argsort(np.argsort(labels))])
        self._history: list[Floats] = []
        self.warm = False

    @property
    def probe(self) -> Floats | None:
        return None if self._starts_whole and not self.warm else self._weights[:, None] * self._block

    def solve(self, total: Floats, weights: Floats, trace: float) -> tuple[Floats, Floats]:
        probe = self._weights[:, None] * self._block
        total = total @ probe if self.probe is None else total
        product = weights[:, None] * total
        # Nyström's approximation from S·probe, which is exact once the block has converged.
        core_values, core_vectors = np.linalg.eigh(probe.T @ total)
        root = product @ core_vectors / np.sqrt(np.maximum(core_values, 1e-9 * trace))
        vectors, singular_values, _ = np.linalg.svd(root, full_matrices=False)
        values = singular_values**2

        # A trace of the old block keeps the new one well defined where S has too low a rank.
        inertia = 1e-6 * trace
        self._block, self._weights = orthonormal(product + inertia * self._block), weights
        if not self.warm and self._settled(values[: self._rank]):
            self.warm, self._block = True, self._block[:, : self._width]
            for _ in range(20):
                self._block = orthonormal(root @ (root.T @ self._block) + inertia * self._block)
        return values[: self._rank], vectors[:, : self._rank]

    def _settled(self, values: Floats) -> bool:
        self._history.append(values)
        steady = len(self._history) > 1 and np.allclose(values, self._history[-2], rtol=1e-5, atol=1e-12)
        return bool(self._spans_all or steady or len(self._history) == MAX_WARM_UP)


def orthonormal(block: Floats) -> Floats:
    q, r = np.linalg.qr(block)
    return np.asarray(q * np.where(np.diag(r) < 0, -1, 1))
