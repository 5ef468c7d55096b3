"""A site's queries for a regression, and its own centre and intercept, which are noised and never sent.

Each row's terms are taken from the site's centre. An error in either the centre or the intercept alone then
leaves the slopes unbiased, so both can be rough.
"""

import numpy as np

from ...cells.fingerprints import Prints
from ...privacy.queries import Products, Scatter, Sum
from ...schema import Floats
from .. import shares
from .basis import Basis
from .estimate import LONGEST_STEP, Estimate
from .purse import Purse
from .rows import Candidates, by_patient, mallows_weights

# A site's mean is pulled toward the pooled one if the site has fewer patients than this many times the noise.
SMALL_SITE = 2.5
# What each step of the slopes adds to the variance of a site's intercept, as a share of the first.
RENEWED = 0.05
# Squares are cut off at these: of a term's distance from its site's mean, and of a Pearson residual.
MAX_DEVIATION, MAX_RESIDUAL = 1.0, 4.0


def own_mean(
    terms: Floats, present: Floats, bound: float, purse: Purse, name: str, share: float
) -> tuple[Floats, float]:
    """The noised mean of (entries, rows) over the rows that are present, and their noised number."""
    query = Sum(np.vstack([present * bound / 2, terms]), bound * 1.25**0.5, share=share)
    sums, noise = purse.keep(name, query), purse.noise(query, kept=True)
    count = max(sums[0], SMALL_SITE * noise) / (bound / 2)
    return np.clip(sums[1:] / count, -bound, bound), float(count)


class SiteFit:
    def __init__(self, candidates: Candidates, patients: Prints | None) -> None:
        self._candidates, self._patients = candidates, patients
        self._present = candidates.mean(np.ones((1, len(candidates.owners))))
        self._centre: Floats | None = None
        """Of the terms, in their own units."""
        self._size, self._intercept, self._uncertainty = 0.0, 0.0, 1.0

    def find_centre(self, basis: Basis, bound: float, purse: Purse) -> None:
        terms = self._candidates.mean(basis(self._candidates.design.x)[1:])
        mean, self._size = own_mean(
            terms, self._present, bound, purse, "own means of the terms", shares.TERM_MEANS
        )
        self._centre = basis.in_units(mean)

    def variation(self, basis: Basis) -> Sum:
        """How far each term lies from the site's mean of it, in the rows that have no gap."""
        assert self._centre is not None
        candidates = self._candidates
        deviations = basis.standardised(candidates.design.x) - basis.standardised(self._centre[:, None])
        squares = candidates.mean(np.minimum(deviations**2, MAX_DEVIATION))
        return Sum(squares, MAX_DEVIATION * len(squares) ** 0.5, share=shares.VARIATION)

    def begin(self, estimate: Estimate) -> None:
        self._estimate, self._terms = estimate, estimate.basis(self._candidates.design.x)
        self._shift = np.zeros(len(self._terms))
        if self._centre is not None:
            self._shift[1:] = estimate.basis(self._centre[:, None])[1:, 0]
        self._centred = self._terms - self._shift[:, None]

    def refit(self) -> None:
        estimate, design = self._estimate, self._candidates.design
        predictor = (
            estimate.parameters @ self._terms + design.offset / estimate.outcome.unit + self._intercept
        )
        self._fitted = estimate.outcome.fitted(design, predictor)
        self._chances = self._candidates.chances(self._fitted, estimate.dispersion)
        self._weights = mallows_weights(self._centred, self._fitted, estimate.bound)

    def move_intercept(self, purse: Purse) -> None:
        """A Newton step, as far as the noise allows."""
        estimate, fitted = self._estimate, self._fitted
        there = estimate.parameters.copy()
        there[0] += self._intercept + estimate.parameters @ self._shift
        expected = estimate.fitted(there)
        bound = float(np.quantile(estimate.fitted(estimate.parameters).largest, 0.9))
        residuals = fitted.residual * np.minimum(self._weights, bound / fitted.largest)
        query = Sum(self._candidates.mean(residuals[None], self._chances), bound, share=shares.INTERCEPT)
        (total,), noise = purse.keep("own intercept", query), purse.noise(query, kept=True)
        slope, variance = (
            self._size * expected.variance.mean(),
            self._uncertainty * estimate.outcome.site_spread**2,
        )
        gain = variance * slope / (variance * slope**2 + noise**2)
        self._intercept += float(np.clip(gain * total, -LONGEST_STEP, LONGEST_STEP))
        self._uncertainty = self._uncertainty * (1 - gain * slope) + RENEWED
        self.refit()

    def score(self, share: float) -> Sum:
        return Sum(self._scores(), self._estimate.bound, share=share)

    def score_products(self) -> Scatter:
        """Of each patient's score, so that rows of one patient count as one."""
        scores = by_patient(self._scores(), self._patients)
        return Scatter(scores, self._estimate.bound**2, 0 * scores, share=shares.SCORE_PRODUCTS)

    def information(self, share: float) -> Products:
        """A row with gaps has that of its mean outcome, which varies more than its candidates' do."""
        fitted, mean, dispersion = self._fitted, self._candidates.mean, self._estimate.dispersion
        variance, first, second = mean(np.array([fitted.variance, fitted.mean, fitted.mean**2]))
        total = np.maximum(variance + np.maximum(second - first**2, 0) / dispersion, 1e-12)
        left = mean(self._centred * (self._weights * fitted.variance)) / total
        return Products(
            left, self._estimate.information_bound(), mean(self._terms * fitted.variance), share=share
        )

    def squared_residuals(self) -> Sum:
        """Pearson's, over the dispersion so far."""
        fitted = self._fitted
        squares = np.minimum(fitted.residual**2 / fitted.variance / self._estimate.dispersion, MAX_RESIDUAL)
        return Sum(self._candidates.mean(squares[None], self._chances), MAX_RESIDUAL, share=shares.DISPERSION)

    def _scores(self) -> Floats:
        return self._candidates.mean(self._centred * (self._weights * self._fitted.residual), self._chances)
