"""The covariance within groups, from a few rounds of clipped and noised cross-products.

Rows are whitened by the latest estimate first. The noise is then in proportion to the sampling error
in every direction, so that nearly collinear columns survive it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtr

from ..methods.encoding import Encoding
from ..privacy.queries import Query, Scatter
from ..schema import Floats
from ..summary import Steps
from . import shares
from .means import Means, observed_shares
from .rows import TYPICAL_SQUARE, Intake, Whitener
from .shared import Moments

PRODUCTS = "cross-products"
# About the share of the budget that the last round gets, by which the rounds are planned.
LAST_SHARE = 0.36
# In effective rows for each dimension: from here on, four rounds beat two; and full steps beat short ones.
MANY_ROWS, AMPLE_ROWS = 10, 45
# A step leaves every direction as much variance as noise could have taken from it, within these limits.
# Less would make the next round's whitening blow that noise up.
VARIANCE_FLOOR = 0.05, 0.7
# Limits on a full step, so that it cannot overshoot far even if columns go missing together.
MIN_INFORMATION, MAX_OVERSHOOT = 0.35, 1.5


def learn_covariance(intake: Intake, moments: Moments, save: Callable[[Moments], None]) -> Steps[None]:
    """Add the intake's patients to `moments`. Each improvement is saved."""
    rows, patients, mechanism, encoding = intake.rows, intake.patients, intake.mechanism, intake.encoding
    batch = _Batch.planned(
        encoding, patients, moments.effective_rows, mechanism.noise(intake.budget * LAST_SHARE)
    )
    means = Means(intake, times=min(len(batch.schedule), 2))
    for number, (centres, products) in enumerate(batch.schedule, start=1):
        whitener, last = Whitener(encoding, moments.within), number == len(batch.schedule)
        for share in centres:
            rows.centre(mechanism, means.left * share, moments.mean, whitener)
        residuals = rows.residuals(moments.mean, whitener)
        terms, errors = whitener.whiten @ residuals, whitener.whiten @ rows.gap_errors(whitener)
        scatter = Scatter(terms, batch.bound, errors, share=means.left * products, labels=encoding.labels)
        queries: dict[str, Query] = {PRODUCTS: scatter}
        if number == 1 or last:
            queries |= means.queries(residuals, last=last)
        totals = yield from mechanism.release("noisy covariance", queries)

        noise = batch.bound * mechanism.noise(scatter.share) / patients
        moments = replace(
            means.updated(moments, totals),
            within=batch.covariance(whitener, totals[PRODUCTS], noise),
            effective_rows=batch.earlier_rows + _effective_rows(encoding, patients, noise),
        )
        save(moments)


@dataclass(frozen=True)
class _Batch:
    """The patients who are added in one run."""

    encoding: Encoding
    patients: float
    bound: float
    """For a whitened row's squared length."""
    expected_rows: float
    earlier_rows: float
    """Effective sample sizes: what this batch should give, and what the model has already."""

    @classmethod
    def planned(cls, encoding: Encoding, patients: float, earlier_rows: float, noise: float) -> "_Batch":
        """`noise` is that of the last round's total, for a bound of 1."""
        bound = TYPICAL_SQUARE * encoding.rank
        expected_rows = _effective_rows(encoding, patients, bound * noise / patients)
        return cls(encoding, patients, bound, expected_rows, earlier_rows)

    @property
    def afresh(self) -> bool:
        return self.expected_rows > self.earlier_rows

    @property
    def schedule(self) -> shares.Schedule:
        if not self.afresh:
            return shares.FROM_A_MODEL
        return shares.FULL if self.expected_rows > MANY_ROWS * self.encoding.rank else shares.FOR_FEW_PATIENTS

    def covariance(self, whitener: Whitener, total: Floats, noise: float) -> Floats:
        """One step of EM from the whitener's covariance. `noise` is that of a variance."""
        rank, space = self.encoding.rank, whitener.space
        step = space @ (total / self.patients / _unclipped_share(rank, self.bound)) @ space - space
        if not self.afresh:
            rows = _effective_rows(self.encoding, self.patients, noise)
            step *= rows / (rows + self.earlier_rows)
        # Short steps keep what few rows can tell near zero. With many rows, they would flatten draws' slopes.
        if self.expected_rows > AMPLE_ROWS * rank:
            step /= _observed_information(self.encoding)
        values, vectors = np.linalg.eigh(np.eye(len(step)) + step)
        values = np.maximum(values, np.clip(noise * math.sqrt(rank), *VARIANCE_FLOOR))
        return np.asarray(whitener.root @ (vectors * values) @ vectors.T @ whitener.root)


def _observed_information(encoding: Encoding) -> Floats:
    """Gaps follow the last estimate, so a total shows only this share of each entry's error."""
    seen = observed_shares(encoding)
    both = np.maximum(np.outer(seen, seen), np.minimum.outer(seen, seen) / MAX_OVERSHOOT)
    np.fill_diagonal(both, seen)
    return np.asarray(np.maximum(both, MIN_INFORMATION))


def _unclipped_share(dimensions: int, bound: float) -> float:
    """Of normal rows' variance. Left uncorrected, draws of a narrow table would vary too little."""
    return float(chdtr(dimensions + 2, bound) + bound / dimensions * (1 - chdtr(dimensions, bound)))


def _effective_rows(encoding: Encoding, patients: float, noise: float) -> float:
    """The complete rows that would give a covariance as precisely, with no noise."""
    pairs = float(observed_shares(encoding).mean()) ** 2
    return pairs / (1 / patients + noise**2 / 2 / pairs)
