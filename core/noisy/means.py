"""The pooled mean, and how widely groups lie around it. They travel in the rounds of the covariance."""

import math
from dataclasses import replace

import numpy as np

from ..methods.encoding import Encoding
from ..privacy.queries import Query, Sum
from ..schema import Floats
from ..summary import Totals
from . import shares
from .rows import Intake, projection
from .shared import Moments

MEAN, SQUARES = "sum", "squares of group means"
# With fewer sites than this outside a coalition, a sum and a sum of squares would show their means.
MIN_HIDDEN_SITES = 3
# In standard deviations: the noise in a mean that is aimed at, which adds 0.1% to an absent column's error;
# and about how far off the census's means and the first guess at the groups' spread may be.
AIM, FIRST_ERROR = 0.05, 0.3
# The least that a column counts as observed. Dividing by less would blow its noise up.
MIN_OBSERVED = 0.1


class Means:
    def __init__(self, intake: Intake, times: int) -> None:
        """The mean is released `times` times. With few patients it takes more of the budget, as it is all
        that a site can fall back on for a column that it lacks."""
        patients, encoding = intake.patients, intake.encoding
        mechanism, budget = intake.mechanism, intake.budget
        self._rows, self._mechanism = intake.rows, mechanism
        self._observed = patients * observed_shares(encoding)
        self._weight = min(patients / max(encoding.rows, 1), 1)
        # Two standard deviations above a normal row's squared length.
        self._bound = math.sqrt(encoding.rank + 2 * math.sqrt(2 * encoding.rank))
        needed = (self._bound * mechanism.noise(budget) / self._observed.mean() / AIM) ** 2
        means = budget * float(np.clip(needed, *shares.MEANS))
        self._shares = {MEAN: means / times}
        if mechanism.honest >= MIN_HIDDEN_SITES:
            self._shares[SQUARES] = budget * shares.SPREADS
        self.left = budget - means - self._shares.get(SQUARES, 0)
        """For the covariance."""
        self._variances = dict.fromkeys(self._shares, np.full(encoding.width, FIRST_ERROR**2))

    def queries(self, residuals: Floats, *, last: bool) -> dict[str, Query]:
        rows, table, labels = self._rows, self._rows.table, self._rows.table.encoding.labels
        terms = residuals + table.by_row(rows.offsets) * rows.patterns.seen
        queries: dict[str, Query] = {MEAN: Sum(terms, self._bound, share=self._shares[MEAN], labels=labels)}
        if last and SQUARES in self._shares:
            # Gaps and clipping leave a group's offset short of its mean. Its rows' residuals hold the rest.
            offsets, variances = table.by_row(rows.offsets), rows.offset_variances[table.groups]
            squares = (offsets**2 + 2 * offsets * residuals + variances) * rows.patterns.seen
            bound = math.sqrt(len(labels))  # As if a fifth of each column's variance lay between groups.
            queries[SQUARES] = Sum(squares, bound, share=self._shares[SQUARES], labels=labels)
        return queries

    def updated(self, moments: Moments, queries: dict[str, Query], totals: Totals) -> Moments:
        """Each total counts by its precision, and by this run's share of all patients."""
        if MEAN in queries:
            # A column's shares add up to one, so whatever would change their sum is noise.
            step = projection(self._rows.table.encoding, totals[MEAN]) / self._observed
            moments = replace(moments, mean=moments.mean + self._gains(MEAN, queries[MEAN]) * step)
        if SQUARES in queries:
            step = totals[SQUARES] / self._observed - moments.between
            between = moments.between + self._gains(SQUARES, queries[SQUARES]) * step
            moments = replace(moments, between=np.maximum(between, 0))
        return moments

    def _gains(self, name: str, query: Query) -> Floats:
        """Kalman's. Clipping and gaps leave some error behind, however little the noise."""
        noise = query.sensitivity * self._mechanism.noise(query.share) / self._observed
        gains = self._variances[name] / (self._variances[name] + noise**2)
        self._variances[name] = gains * noise**2 + AIM**2
        return np.asarray(self._weight * gains)


def observed_shares(encoding: Encoding) -> Floats:
    return np.maximum(encoding.observed_shares, MIN_OBSERVED)
