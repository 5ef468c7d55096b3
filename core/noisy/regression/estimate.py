"""What the totals so far say of a regression. It is the same at all sites, and sees no real row.

The curvature comes from synthetic rows, and a release corrects it only as far as that release is precise.
"""

from dataclasses import dataclass

import numpy as np

from ...schema import Floats
from ...study.formula import Design
from .basis import Basis, lengths, power
from .outcomes import Fitted, Outcome
from .rows import mallows_weights

# The rows of at most this share of patients are weighed down; and fewer, if the noise that this adds to the
# score stays under the second share of its sampling variance.
WEIGHED_DOWN, AFFORDABLE = 0.03, 0.15
# How far the real rows' curvature is expected to be from the synthetic ones', as a ratio: at first, and
# further once the coefficients have moved. Entries on the diagonal are twice as uncertain.
MISFIT, DRIFT = 0.1, 0.06
# The same for the scores' cross-products against the curvature.
HETEROSCEDASTICITY = 0.2
# A step moves no coordinate's part of the linear predictor by more than this.
LONGEST_STEP = 1.0
# Forged totals cannot take a parameter or the dispersion beyond these.
MAX_PARAMETER, MIN_DISPERSION = 100, 1e-3


@dataclass(frozen=True)
class Ratio:
    """A matrix over its model, in the coordinates where the model is the identity."""

    mean: Floats
    variance: Floats
    """Of each entry."""

    def updated(self, seen: Floats, noise: Floats) -> "Ratio":
        """An entry that is further off than noise and prior allow is believed."""
        by_chance = (2 * np.log(seen.size) + 4) * noise
        variance = np.maximum(self.variance, (seen - self.mean) ** 2 - by_chance)
        gain = variance / (variance + noise)
        return Ratio(self.mean + gain * (seen - self.mean), gain * noise)

    def positive(self) -> Floats:
        """No direction is taken to have less than its own uncertainty."""
        values, vectors = np.linalg.eigh(self.mean)
        floors = np.sqrt(np.einsum("jk,ji,ki->i", self.variance, vectors**2, vectors**2))
        return np.asarray((vectors * np.clip(values, floors + 1e-6, 1e6)) @ vectors.T)


@dataclass(frozen=True)
class _Score:
    parameters: Floats
    total: Floats
    variance: float


class Estimate:
    def __init__(
        self, synthetic: Design, basis: Basis, outcome: Outcome, patients: float, seen: Floats
    ) -> None:
        """`seen` has the share of patients in whom each coordinate is recorded, and its variance."""
        self.synthetic, self.basis, self.outcome, self.patients = synthetic, basis, outcome, patients
        self.terms, self.offsets = basis(synthetic.x), synthetic.offset / outcome.unit
        self.parameters = np.append(outcome.intercept(self.offsets), np.zeros(basis.size - 1))
        self.dispersion, self.bound = 1.0, np.inf
        self.prior = np.diag(np.append(1e-4, (basis.amplitude[1:] / outcome.prior) ** 2))
        """Its precision."""
        self._doubled = (1 + np.eye(basis.size)) ** 2
        self._curvature = Ratio(np.diag(seen[0]), MISFIT**2 * self._doubled + np.diag(seen[1]))
        self._corrected = self._curvature.positive()
        self._meat = np.eye(basis.size)
        self._scores: list[_Score] = []
        self.noise = 0.0
        """The variance that noise adds to each entry of the score."""

    def fitted(self, parameters: Floats) -> Fitted:
        return self.outcome.expected(self.synthetic, parameters @ self.terms + self.offsets)

    def prepare(self, unit_noise: float) -> None:
        """For a round. `unit_noise` is that which all scores together will have, for a bound of 1."""
        self.outcome.follow(self.parameters @ self.terms + self.offsets)
        fitted = self.fitted(self.parameters)
        longest = lengths(self.terms) * fitted.largest
        affordable = (
            np.sqrt(AFFORDABLE * self.patients * fitted.variance.mean() * self.dispersion) / unit_noise
        )
        self.bound = float(np.clip(affordable, np.quantile(longest, 1 - WEIGHED_DOWN), 2 * longest.max()))

    def information_bound(self) -> float:
        """For one row's term in the information."""
        fitted = self.outcome.fitted(self.synthetic, self.parameters @ self.terms + self.offsets)
        sizes = mallows_weights(self.terms, fitted, self.bound) * fitted.variance * lengths(self.terms) ** 2
        ordered = np.sort(sizes)
        return float(ordered[np.searchsorted(np.cumsum(ordered), 0.9 * ordered.sum())])

    def modelled(self, parameters: Floats) -> Floats:
        """The information, if the real rows were like the synthetic ones."""
        fitted = self.fitted(parameters)
        weights = mallows_weights(self.terms, fitted, self.bound) * fitted.variance
        return np.asarray((self.terms * weights) @ self.terms.T * (self.patients / len(weights)))

    def information(self, parameters: Floats) -> Floats:
        root = _root(self.modelled(parameters), 0.5)
        return np.asarray(root @ self._corrected @ root)

    def take_information(self, total: Floats, noise: float) -> None:
        known = self._curvature
        if self._scores:
            known = Ratio(known.mean, known.variance + DRIFT**2 * self._doubled)
        self._curvature = known.updated(
            *_relative((total + total.T) / 2, noise, self.modelled(self.parameters))
        )
        self._corrected = self._curvature.positive()

    def take_score_products(self, total: Floats, noise: float) -> None:
        """They are about the information times a dispersion, which is put a standard error too high."""
        seen, variance = _relative(total, noise, self.information(self.parameters))
        weights = 1 / np.diag(variance)
        scale = max(weights @ np.diag(seen) / weights.sum(), 0) + weights.sum() ** -0.5
        known = Ratio(scale * np.eye(len(seen)), (HETEROSCEDASTICITY * scale) ** 2 * self._doubled)
        self._meat = known.updated(seen, variance).positive()

    def take_score(self, total: Floats, noise: float) -> None:
        """Every score so far counts, moved to the present estimate: the further moved, the less."""
        self._scores.append(_Score(self.parameters, total, noise**2))
        for _ in range(2):
            moved, variances = zip(*map(self._moved, self._scores), strict=True)
            weights = 1 / np.array(variances)
            self.noise = float(1 / weights.sum())
            covariance, gain = self.posterior(self.parameters)
            step = gain @ (self.noise * weights @ np.array(moved)) - covariance @ self.prior @ self.parameters
            longest = LONGEST_STEP if self.outcome.curved else np.inf
            step /= np.maximum(np.abs(step * self.basis.amplitude) / longest, 1)
            self.parameters = np.clip(self.parameters + step, -MAX_PARAMETER, MAX_PARAMETER)

    def posterior(self, parameters: Floats, further: Floats | float = 0) -> tuple[Floats, Floats]:
        """The sandwich, with the noise and `further` in its meat; and the gain from a score to a step."""
        information = self.information(parameters)
        root = _root(information, 0.5)
        meat = root @ self._meat @ root + self.noise * np.eye(len(root)) + further
        weighted = np.linalg.solve(meat, information).T
        covariance = np.linalg.inv(weighted @ information + self.prior)
        return covariance, covariance @ weighted

    def from_curvature(self, covariance: Floats, gain: Floats) -> Floats:
        """The covariance that comes of not knowing the curvature."""
        root = _root(self.modelled(self.parameters), 0.5)
        carried = gain @ root
        return np.asarray(
            (carried * (self._curvature.variance @ np.diag(root @ covariance @ root))) @ carried.T
        )

    def _moved(self, score: _Score) -> tuple[Floats, float]:
        if score.parameters is self.parameters:
            return score.total, score.variance
        shift = self.information((score.parameters + self.parameters) / 2) @ (
            score.parameters - self.parameters
        )
        misfit = self._curvature.variance.mean() + DRIFT**2
        return score.total + shift, score.variance + misfit * float(shift @ shift)


def _root(matrix: Floats, exponent: float) -> Floats:
    return power(matrix, exponent, 1e-9 * float(np.trace(matrix)) + 1e-100)


def _relative(total: Floats, noise: float, model: Floats) -> tuple[Floats, Floats]:
    """A symmetric total over its model, and each entry's variance. `noise` is that on the diagonal."""
    whiten = _root(model, -0.5)
    inverse = whiten @ whiten
    return whiten @ total @ whiten, noise**2 * (np.outer(np.diag(inverse), np.diag(inverse)) + inverse**2) / 2
