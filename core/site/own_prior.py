"""The shared model as a prior for one site's own rows. Nothing here is sent, so it costs no privacy."""

from dataclasses import dataclass, replace

import numpy as np

from ..methods.encoding import Encoding, Table
from ..methods.gaussian.conditional import encoded_gaps
from ..methods.gaussian.fit import GaussianFit
from ..methods.gaussian.prior import (
    BETWEEN,
    DEFAULT_PRIOR,
    MEAN,
    RIDGE,
    WITHIN,
    Prior,
    correlation,
    inverse_wishart,
)
from ..methods.possible import ENOUGH
from ..noisy.shared import Moments
from ..schema import Flags, Floats
from ..summary import Totals

# The shared mean counts for at most this many groups, and for half of that if the shared covariance counts
# for this many rows for each encoded column. Totals that are nearly all noise then leave a site's fit alone.
SHARED_GROUPS, HALF_WEIGHT_ROWS = 3, 20
# In the site's standard deviations. A shared mean or variance beyond this is cut back, against overflow.
FAR = 100
# Noise can take a variance between groups to zero, and an absent column's draws would then be too sure.
MIN_BETWEEN = 0.01
# In standard deviations between groups. A site that lies further from a shared mean shows that the mean or
# that spread is off, which must not move the columns that it lacks.
MAX_OFFSET = 2
# A drawn spread between groups is at most this many times the estimate, or few sites would give wild draws.
MAX_GROWTH = 3
# One site's groups say next to nothing of that covariance, so its draws stay close: degrees of freedom.
BETWEEN_FREEDOM = 20


@dataclass(frozen=True)
class Tuning:
    """How far a site relies on the shared covariance, and on any covariance at all."""

    weight: float = 1
    """Beside its own rows: the share of the shared covariance's effective sample size that counts."""
    numbers: float = DEFAULT_PRIOR
    levels: float = DEFAULT_PRIOR
    """Like `numbers`: the pull of their correlations toward none, in rows for each encoded column."""
    absent: float = 0.1
    """For the columns that it lacks: the share by which the shared correlations shrink."""


class SharedPrior(Prior):
    """With little signal in the totals, it is the prior of a site that works alone."""

    def __init__(self, table: Table, shared: Moments, tuning: Tuning | None = None) -> None:
        super().__init__(table.encoding)
        width, seen = table.encoding.width, ~encoded_gaps(table)
        self.absent, self._mean = ~seen.any(axis=1), np.clip(shared.mean, -FAR, FAR)
        covariance, self._tuning = shared.within + RIDGE * np.eye(width), tuning or Tuning()
        spread = np.sqrt(_variances(table, seen, np.diag(covariance)))
        self._shared = correlation(covariance) * np.outer(spread, spread)
        self._shared_rows, self._rows = shared.effective_rows, self._tuning.weight * shared.effective_rows
        self._groups = SHARED_GROUPS * self._rows / (self._rows + HALF_WEIGHT_ROWS * width)
        self._within = self.for_absent(self._tuning.absent)
        offsets = np.vecdot(table.matrix - self._mean[:, None], seen) / np.maximum(seen.sum(axis=1), 1)
        spread = np.maximum(np.sqrt(np.minimum(shared.between, FAR)), np.abs(offsets) / MAX_OFFSET)
        # Correlations between groups are not released. Sites differ by their mix of patients, so borrow.
        self._between = correlation(self._within) * np.outer(spread, spread)

    def maximise(self, moments: Totals) -> GaussianFit:
        groups = self._encoding.groups
        within = self.blend(moments[WITHIN], self._encoding.rows, self._tuning)
        mean = (groups * moments[MEAN] + self._groups * self._mean) / (groups + self._groups)
        offset = moments[MEAN] - mean
        own = moments[BETWEEN] - np.outer(moments[MEAN], moments[MEAN]) + np.outer(offset, offset)
        return self._fit(mean, self._steadied(own, within), within)

    def perturb(self, mode: GaussianFit, widest: Floats, random: np.random.RandomState) -> GaussianFit:
        rows, groups, width = self._encoding.rows, self._encoding.groups, self._encoding.width
        between = inverse_wishart(mode.between, groups + 2 * width + BETWEEN_FREEDOM, random)
        within = inverse_wishart(mode.within, max(rows + self._rows, 2 * width + 2), random)
        return self._fit(mode.mean, between, within)

    def blend(self, moments: Floats, rows: float, tuning: Tuning) -> Floats:
        """The covariance within groups, from the moments of that many own rows and the shared one."""
        own, shared_rows = np.outer(self._trust, self._trust) * moments, tuning.weight * self._shared_rows
        np.fill_diagonal(own, np.diag(moments) + RIDGE)
        within = (rows * own + shared_rows * self._shared) / (rows + shared_rows)
        prior_rows = len(own) * np.where(self._encoding.numeric, tuning.numbers, tuning.levels)
        return _pulled(within, prior_rows / (rows + shared_rows + prior_rows))

    def for_absent(self, pull: float) -> Floats:
        """The covariance by which the columns that the site lacks are predicted."""
        return _pulled(self._shared, pull)

    def _fit(self, mean: Floats, between: Floats, within: Floats) -> GaussianFit:
        """A column that the site lacks keeps its shared regression on the rest: own rows cannot change it."""
        if not self.absent.any():
            return GaussianFit(mean=mean, between=between, within=within)
        of_groups, of_rows = self._regression(self._between), self._regression(self._within)
        return GaussianFit(
            mean=self._mean + of_groups @ (mean - self._mean),
            between=self._between + of_groups @ (between - self._between) @ of_groups.T,
            within=self._within + of_rows @ (within - self._within) @ of_rows.T,
        )

    def _regression(self, covariance: Floats) -> Floats:
        """Keeps a row's present columns, and predicts the absent ones from them."""
        absent, present = self.absent, ~self.absent
        lift = np.diag(present.astype(float))
        slopes = np.linalg.solve(covariance[np.ix_(present, present)], covariance[np.ix_(present, absent)])
        lift[np.ix_(absent, present)] = slopes.T
        return lift


def _pulled(covariance: Floats, pull: Floats | float) -> Floats:
    """Toward its diagonal. Each column may have a pull of its own."""
    kept = np.sqrt(1 - pull) * np.ones(len(covariance))
    return np.where(np.eye(len(kept)), covariance, covariance * np.outer(kept, kept))


def _variances(table: Table, seen: Flags, shared: Floats) -> Floats:
    """Within groups: the site's own, and the shared ones for columns of which it has too little."""
    counts = table.group_sums(seen.astype(float))
    values = np.where(seen, table.matrix, 0)
    squares = np.vecdot(values, values) - np.sum(
        table.group_sums(values) ** 2 / np.maximum(counts, 1), axis=1
    )
    freedom = np.maximum(counts - 1, 0).sum(axis=1)
    own = (np.maximum(squares, 0) + np.minimum(shared, 1)) / (freedom + 1)
    return np.where(freedom >= ENOUGH, own, shared) + RIDGE


def sites_with_values(pooled: Encoding, sites: int) -> Floats:
    """For each encoded column. It is not released, so this takes it that whole sites have all the gaps."""
    return np.maximum(sites * pooled.observed_shares, 1)


def with_steady_between(shared: Moments, sites: Floats) -> Moments:
    """A variance between k sites has k - 1 degrees of freedom. The average column's adds one more."""
    return replace(shared, between=shared.between + (shared.between.mean() + MIN_BETWEEN) / sites)


def drawn_around(shared: Moments, sites: Floats, random: np.random.RandomState) -> Moments:
    """As far from the released moments as the truth may be, for their noise and their sampling error."""
    width = len(shared.mean)
    freedom = max(shared.effective_rows + DEFAULT_PRIOR * width, 2 * width + 2)
    within = inverse_wishart(shared.within + RIDGE * np.eye(width), freedom, random)
    between = shared.between * np.minimum(sites / random.chisquare(sites), MAX_GROWTH**2)
    error = np.sqrt(between / sites + np.diag(within) / freedom)
    return replace(
        shared, mean=shared.mean + error * random.standard_normal(width), between=between, within=within
    )
