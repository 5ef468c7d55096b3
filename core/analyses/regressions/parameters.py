"""An outcome's model while the draws are made compatible: refitted each round, and drawn for each chain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...schema import Floats, Indices
from ...study.formula import Formula
from ...summary import Steps, both
from .. import newton
from .heterogeneity import OwnSlopes

# Keeps a model finite when a rare level, or another column, all but gives the outcome away.
RIDGE = 0.1
# A chain's coefficients do not swing back by this many standard errors by chance.
SWING = 4

Random = np.random.Generator | np.random.RandomState


@dataclass(frozen=True)
class Drawn:
    """One outcome's model at this site, as drawn for one sweep."""

    formula: Formula
    beta: Floats
    baseline: Floats
    dispersion: float
    strata: Floats | None

    def predictors(self, values: list[Floats], rows: Indices) -> tuple[Floats, Floats]:
        """NaN for a row that has entered or left the subset or its stratum, as its baseline is unknown."""
        design = self.formula.design(values)
        stays = True if self.strata is None else design.strata == self.strata[rows]
        return design.y, np.where(stays, self.beta @ design.x + design.offset + self.baseline[rows], np.nan)


class OutcomeModel:
    def __init__(self, formula: Formula, start: newton.Estimate, draws: int) -> None:
        betas, dispersions = np.tile(start.beta, (draws, 1)), np.full(draws, start.dispersion)
        self.formula, self.estimate = formula, replace(start, betas=betas, dispersions=dispersions)
        self._last_step = 0 * self.estimate.betas
        self._information: Floats | None = None
        self._tau = np.zeros(len(formula.labels))

    def look_at(self, draws: Sequence[list[Floats]]) -> None:
        self._designs, self._seen_at = [self.formula.design(each) for each in draws], self.estimate.betas
        self._used = [each.without_gaps() for each in self._designs]
        self._own = newton.likelihoods(self.formula, self._used, self._seen_at)

    def refit(self, own_slopes: bool) -> Steps[None]:
        """One Newton step for each of the draws that it has looked at."""
        formula, used, betas = self.formula, self._used, self._seen_at
        adding = newton.add_up(formula, used, betas, self._own, ridge=RIDGE, information=self._information)
        if own_slopes:
            slopes = OwnSlopes(formula.labels, betas, self._own)
            point, sums = yield from both(newton.KIND, adding, slopes.add_up())
        else:
            point = yield from adding
        # A linear model's information changes only in the rows with gaps, so further sums would tell of them.
        self._information = point.information if formula.family == "gaussian" else None
        estimate = newton.step(formula, point)
        if own_slopes:
            # Only where sites differ by two standard deviations more than chance.
            spread = slopes.spread(sums, estimate)
            by_chance = 1 - 1 / (1 + np.sqrt(8 / np.maximum(spread.sites - 1, 1)))
            self._tau = np.sqrt(spread.tau2 * (spread.i2 > by_chance))
        self._last_step = _damped(
            estimate.betas - betas, self._last_step, point.information / estimate.dispersion
        )
        self.estimate = replace(estimate, betas=betas + self._last_step)

    def draw(self, m: int, shared: Random, random: Random) -> Drawn:
        """For draw `m`. `shared` gives all sites the same numbers."""
        estimate, own, design = self.estimate, self._own[m], self._designs[m]
        dispersion, rows = float(estimate.dispersions[m]), design.complete_rows()
        beta = (
            estimate.betas[m]
            + _normal(estimate.covariance, shared) * (dispersion / estimate.dispersion) ** 0.5
        )
        if (tau := self._tau).any():
            information = own.information / dispersion
            score = own.scores.sum(axis=1) / dispersion - information @ (beta - self._seen_at[m])
            covariance = np.asarray(np.linalg.inv(np.eye(len(tau)) + information * np.outer(tau, tau)), float)
            beta = beta + tau * (covariance @ (tau * score) + _normal(covariance, random))
        baseline = np.full(len(design.y), np.nan)
        if own.weight:
            # The intercept follows the slopes, so that the mean prediction stays.
            moved = np.mean((beta - self._seen_at[m]) @ design.x[:, rows])
            baseline[rows] = own.baseline - moved + random.normal() * (dispersion / max(own.weight, 1)) ** 0.5
        return Drawn(self.formula, beta, baseline, dispersion, design.strata)


def _damped(changes: Floats, last: Floats, information: Floats) -> Floats:
    """A draw with over twice the mean information swings ever wider. Its root is where the secant says."""
    lengths = newton.squared_lengths(last, information)
    back = -np.sum(changes @ information * last, axis=1) / np.maximum(lengths, 1e-12)
    swinging = np.where(back * np.sqrt(lengths) > SWING, back, 0)
    return np.asarray(changes + (swinging**2 / (1 + swinging))[:, None] * last)


def _normal(covariance: Floats, random: Random) -> Floats:
    """Aliased terms have no variance, and get 0."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(spread > 0, spread, 1)
    correlation = covariance / np.outer(unit, unit)
    # With nearly collinear terms, rounding can leave a negative eigenvalue.
    lift = 1e-6 - min(np.linalg.eigvalsh(correlation)[0], 0)
    root = np.linalg.cholesky(correlation + lift * np.eye(len(unit)))
    return np.asarray(spread * (root @ random.standard_normal(len(unit))))
