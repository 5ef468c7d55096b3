"""Anderson acceleration: combine the last few steps of a fixed-point iteration so that their
residuals nearly cancel.

All sites must get the same weights to the last bit, or extrapolation would drive them apart. So
the weights come from elementwise arithmetic, which IEEE 754 fixes, and never from BLAS.

Extrapolation can also land on a fixed point that the plain iteration moves away from. Hence the
first few steps are plain, and the history is dropped whenever the residual grows.
"""

import math
from collections import deque

import numpy as np

from ..schema import Floats

DEPTH = 5
PLAIN_STEPS = 3


class _History:
    def __init__(self) -> None:
        self._images: deque[Floats] = deque(maxlen=DEPTH)
        self._residuals: deque[Floats] = deque(maxlen=DEPTH)
        self._gram = np.empty((0, 0))
        self._weights = np.ones(1)
        self._count = 0
        self.residual = math.inf
        """The squared length of the latest plain step."""

    def _reweigh(self, products: Floats, residual: float) -> None:
        """`products` holds the newest residual's inner products with the earlier ones and itself."""
        self._count += 1
        if self._count < PLAIN_STEPS or residual > self.residual or not products[-1] > 0:
            self._residuals = deque([self._residuals[-1]], maxlen=DEPTH)
            products = products[-1:]
        self.residual = residual
        gram = np.empty((len(products), len(products)))
        start = len(self._gram) + 1 - len(products)
        gram[:-1, :-1] = self._gram[start:, start:]
        gram[-1] = gram[:, -1] = products
        self._gram = gram
        self._weights = _cancelling(gram)

    def _combine(self, vectors: deque[Floats]) -> Floats:
        latest = list(vectors)[-len(self._weights) :]
        total: Floats = self._weights[0] * latest[0]
        for weight, vector in zip(self._weights[1:], latest[1:], strict=True):
            total += weight * vector
        return total


class Anderson(_History):
    """For a state that every site holds whole."""

    def advance(self, state: Floats, image: Floats) -> Floats:
        residual = image - state
        self._images.append(image)
        self._residuals.append(residual)
        products = np.array([math.fsum((each * residual).tolist()) for each in self._residuals])
        self._reweigh(products, products[-1])
        return self._combine(self._images)


class LaggedAnderson(_History):
    """For a state that is spread over the sites, with no round of its own.

    Inner products are then sums, known a round later. So the weights that best cancel the last
    round's residuals are applied one step on, to the images of those points.
    """

    def __init__(self) -> None:
        super().__init__()
        self._state: Floats | None = None
        self._steps: deque[Floats] = deque(maxlen=DEPTH)
        self._unit = 1.0

    def advance(self, image: Floats) -> tuple[Floats, Floats]:
        """From the image of the current state: the next state, and this site's inner products."""
        step = image if self._state is None else image - self._state
        self._images.append(image)
        self._steps.append(step)
        self._state = self._combine(self._images)
        residual = self._combine(self._steps)
        self._residuals.append(residual)
        products = np.array([each @ residual for each in self._residuals] + [step @ step])
        return self._state, np.clip(products / self._unit, -1e9, 1e9)

    def learn(self, totals: Floats) -> None:
        products = totals * self._unit
        self._reweigh(products[:-1], float(products[-1]))
        # Products travel relative to the last residual, to keep their digits in a fixed-point sum.
        self._unit = max(self.residual, 1e-24)


def _cancelling(gram: Floats) -> Floats:
    """Weights that add up to one and minimise the norm of the combined residual."""
    norms = np.sqrt(np.diag(gram))
    if not norms.all():
        return np.ones(1)
    cosines = gram / np.outer(norms, norms) + 1e-7 * np.eye(len(gram))
    system = np.column_stack([cosines, 1 / norms])
    for i in range(len(system)):
        pivot = system[i] / system[i, i]
        system -= np.outer(system[:, i], pivot)
        system[i] = pivot
    weights: Floats = system[:, -1] / norms
    return weights / math.fsum(weights.tolist())
