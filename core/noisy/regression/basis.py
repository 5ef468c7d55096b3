"""The coordinates in which a regression is fitted and its sums are noised."""

import numpy as np

from ...analyses import newton
from ...schema import Floats

# Whitening would make the rows of a rare level the longest, and so the ones that are weighed down. With
# this floor they stay short, and their interval comes out wide. A higher one favours the common terms.
FLOOR = 0.06
# Whatever totals a cheat supplies, no direction is stretched by more than the root of the inverse of the
# first, and no standardised term goes past the second. Rounding errors then stay far below the noise.
MIN_VARIANCE, FAR = 1e-5, 1000


class Basis:
    """An intercept, and then the terms, centred and nearly whitened by synthetic rows."""

    def __init__(self, synthetic: Floats) -> None:
        """From (terms, rows). Terms that follow from earlier ones are left out."""
        centred = synthetic - synthetic.mean(axis=1, keepdims=True)
        centred *= np.ptp(synthetic, axis=1, keepdims=True) > 0
        self.kept = np.diag(newton.inverse(centred @ centred.T)) > 0
        self._centre, self._spread = synthetic.mean(axis=1)[self.kept], centred.std(axis=1)[self.kept]
        standard = self.standardised(synthetic)
        whiten = power(standard @ standard.T / standard.shape[1], -0.5, MIN_VARIANCE)
        self.kurtosis: Floats = np.mean((whiten @ standard) ** 4, axis=1)
        """About 3 for a normal term, and the inverse of its share for a rare level."""
        shortening = 1 / np.sqrt(1 + FLOOR * self.kurtosis)
        self._whiten = shortening[:, None] * whiten
        self.amplitude: Floats = np.append(
            1, shortening / np.maximum(np.abs(whiten @ standard).mean(axis=1), 0.01)
        )
        """A typical size for each coordinate, in the rows that have it."""
        self.size = len(self.amplitude)

    def standardised(self, terms: Floats) -> Floats:
        return np.asarray(
            np.clip((terms[self.kept] - self._centre[:, None]) / self._spread[:, None], -FAR, FAR)
        )

    def __call__(self, terms: Floats) -> Floats:
        return np.vstack([np.ones(terms.shape[1]), self._whiten @ self.standardised(terms)])

    def in_units(self, coordinates: Floats) -> Floats:
        """One row's terms, from its coordinates other than the intercept."""
        terms = np.zeros(len(self.kept))
        terms[self.kept] = self._centre + self._spread * (self.to_standardised @ coordinates)
        return terms

    @property
    def to_standardised(self) -> Floats:
        """From a row's coordinates, other than the intercept, to its standardised terms."""
        return np.asarray(np.linalg.inv(self._whiten))

    @property
    def to_coefficients(self) -> Floats:
        """From the fitted parameters to the intercept and the kept terms' coefficients."""
        slopes = np.pad(self._whiten.T / self._spread[:, None], [(0, 0), (1, 0)])
        return np.vstack([np.eye(self.size)[0] - self._centre @ slopes, slopes])


def power(matrix: Floats, exponent: float, floor: float) -> Floats:
    """Of a symmetric matrix, with its eigenvalues raised to `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, floor) ** exponent) @ vectors.T)


def lengths(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", rows, rows)))
