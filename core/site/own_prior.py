"""The shared model as a prior for one site's own rows. Nothing here is sent, so it costs no privacy."""

from dataclasses import dataclass, replace

import numpy as np

from ..methods.encoding import Table
from ..methods.gaussian.conditional import Conditional, Patterns, encoded_gaps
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
from ..noisy.shared import Moments
from ..schema import Flags, Floats
from ..summary import Totals

WEIGHTS = (1, 1 / 3, 1 / 10, 1 / 30, 1 / 100)
PULLS = (0.001, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
FOLDS = 5
# What the shared mean and the shared variances between groups are worth at best, in groups. They get half
# of that if the shared covariance counts for this many rows for each encoded column.
SHARED_GROUPS, HALF_WORTH = 3, 20
FAR = 100
# Sites differ partly through their mix of patients, so the correlations within groups say something of those
# between them, which are not released. They are pulled this far toward none.
BETWEEN_PULL = 0.25


@dataclass(frozen=True)
class Trust:
    """How far a site relies on the shared covariance."""

    weight: float = 1
    """Beside its own rows: a share of the covariance's worth."""
    pull: float = 0.1
    """For the columns that it lacks: toward no correlation."""


class SharedPrior(Prior):
    """With little signal in the totals, it is the prior of a site that works alone."""

    def __init__(self, table: Table, shared: Moments, sites: int, trust: Trust | None = None) -> None:
        super().__init__(table.encoding)
        width, seen = table.encoding.width, ~encoded_gaps(table)
        self._absent, self._mean = ~seen.any(axis=1), np.clip(shared.mean, -FAR, FAR)
        covariance, trust = shared.within + RIDGE * np.eye(width), trust or Trust()
        spread = np.sqrt(_variances(table, seen, np.diag(covariance)))
        self._shared, self._rows = (
            correlation(covariance) * np.outer(spread, spread),
            trust.weight * shared.worth,
        )
        self._groups = SHARED_GROUPS * self._rows / (self._rows + HALF_WORTH * width)
        # A column that hardly varies here must not get a steeper slope for it.
        spread = np.maximum(spread, np.sqrt(np.diag(covariance)))
        self._unpulled = correlation(covariance) * np.outer(spread, spread)
        self._within = _pulled(self._unpulled, trust.pull)
        between = np.minimum(shared.between, FAR)
        spread = np.sqrt((sites * between + np.median(between) + 0.01) / (sites + 1))
        self._between = _pulled(correlation(self._within), BETWEEN_PULL) * np.outer(spread, spread)

    def maximise(self, moments: Totals) -> GaussianFit:
        groups = self._encoding.groups
        within = self._blend(moments[WITHIN], self._encoding.rows, self._rows)
        mean = (groups * moments[MEAN] + self._groups * self._mean) / (groups + self._groups)
        offset = moments[MEAN] - mean
        own = moments[BETWEEN] - np.outer(moments[MEAN], moments[MEAN]) + np.outer(offset, offset)
        return self._fit(mean, self._steadied(own, within), within)

    def _steady_variances(self, variances: Floats) -> Floats:
        share = self._groups / (self._encoding.groups + self._groups)
        return np.asarray((1 - share) * super()._steady_variances(variances) + share * np.diag(self._between))

    def perturb(self, mode: GaussianFit, widest: Floats, random: np.random.RandomState) -> GaussianFit:
        rows, groups, width = self._encoding.rows, self._encoding.groups, self._encoding.width
        between = inverse_wishart(mode.between, groups + 2 * width + 20, random)
        within = inverse_wishart(mode.within, max(rows + self._rows, 2 * width + 2), random)
        return self._fit(mode.mean, between, within)

    def best_trust(self, table: Table, fit: GaussianFit) -> Trust:
        """However precise the totals are, a site may differ. It cross-validates on its own rows."""
        patterns, means = Patterns.of(table), np.column_stack([fit.groups[each] for each in table.labels])
        residuals = Conditional(patterns, fit.within).complete(table.matrix - table.by_row(means))
        scatter, seen, losses = residuals @ residuals.T, ~patterns.gaps, np.zeros(len(WEIGHTS))
        for fold in range(FOLDS):
            held = residuals[:, fold::FOLDS]
            rows = max(len(table) - held.shape[1], 1)
            # Gaps at their means add too little, and the fit's own covariance makes up for it.
            moments = (scatter - held @ held.T) / rows + fit.within * np.mean(patterns.gaps)
            blends = (self._blend(moments, rows, weight * self._rows) for weight in WEIGHTS)
            losses += [_loss(table, each, held, seen[:, fold::FOLDS]) for each in blends]

        def loss_alone(pull: float) -> float:
            covariance = _pulled(self._unpulled, pull)
            return _loss(table, covariance, Conditional(patterns, covariance).complete(residuals), seen)

        return Trust(WEIGHTS[losses.argmin()], min(PULLS, key=loss_alone) if self._absent.any() else 0.1)

    def _blend(self, moments: Floats, rows: float, shared_rows: float) -> Floats:
        own = np.outer(self._trust, self._trust) * moments
        np.fill_diagonal(own, np.diag(moments) + RIDGE)
        within = (rows * own + shared_rows * self._shared) / (rows + shared_rows)
        pull = DEFAULT_PRIOR * len(own) / (rows + shared_rows + DEFAULT_PRIOR * len(own))
        return _pulled(within, pull)

    def _fit(self, mean: Floats, between: Floats, within: Floats) -> GaussianFit:
        """A column that the site lacks keeps its shared regression on the rest: own rows cannot change it."""
        if not self._absent.any():
            return GaussianFit(mean=mean, between=between, within=within)
        of_groups, of_rows = self._regression(self._between), self._regression(self._within)
        return GaussianFit(
            mean=self._mean + of_groups @ (mean - self._mean),
            between=self._between + of_groups @ (between - self._between) @ of_groups.T,
            within=self._within + of_rows @ (within - self._within) @ of_rows.T,
        )

    def _regression(self, covariance: Floats) -> Floats:
        """Keeps a row's present columns, and predicts the absent ones from them."""
        absent, present = self._absent, ~self._absent
        lift = np.diag(present.astype(float))
        slopes = np.linalg.solve(covariance[np.ix_(present, present)], covariance[np.ix_(present, absent)])
        lift[np.ix_(absent, present)] = slopes.T
        return lift


def _pulled(covariance: Floats, pull: float) -> Floats:
    return np.asarray((1 - pull) * covariance + pull * np.diag(np.diag(covariance)))


def _loss(table: Table, covariance: Floats, residuals: Floats, seen: Flags) -> float:
    """The squared error of predicting each observed cell from the rest of its row."""
    precision, loss = np.linalg.inv(covariance), 0.0
    pulls = precision @ residuals
    for each in table.variables:
        misses = np.linalg.solve(precision[each.span, each.span], pulls[each.span])
        weights = 1 if each.numeric else table.encoding.centre[each.span, None]
        loss += float(np.sum(weights * misses**2 * seen[each.span]))
    return loss


def _variances(table: Table, seen: Flags, shared: Floats) -> Floats:
    """Within groups. The shared ones, except as far as the site's own clearly differ."""
    counts = table.group_sums(seen.astype(float))
    values = np.where(seen, table.matrix, 0)
    squares = np.vecdot(values, values) - np.sum(
        table.group_sums(values) ** 2 / np.maximum(counts, 1), axis=1
    )
    freedom = np.maximum(counts - 1, 0).sum(axis=1)
    ratio = np.log((np.maximum(squares, 0) + np.minimum(shared, 1)) / (freedom + 1) / shared)
    trust = np.maximum(1 - 12 / np.maximum(freedom * ratio**2, 1e-9), 0)
    return np.asarray(shared * np.exp(trust * ratio * (freedom > 0)) + RIDGE)


def drawn_around(shared: Moments, sites: int, random: np.random.RandomState) -> Moments:
    """As far from the released moments as the truth may be, for their noise and their sampling error."""
    width = len(shared.mean)
    freedom = max(shared.worth + DEFAULT_PRIOR * width, 2 * width + 2)
    within = inverse_wishart(shared.within + RIDGE * np.eye(width), freedom, random)
    between = shared.between * np.minimum(sites / random.chisquare(max(sites - 1.5, 1), width), 9)
    doubt = np.sqrt(between / sites + np.diag(within) / freedom)
    return replace(
        shared, mean=shared.mean + doubt * random.standard_normal(width), between=between, within=within
    )
