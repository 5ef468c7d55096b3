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
# The least that a column counts as observed. Dividing by less would blow its noise up.
MIN_OBSERVED = 0.1


class Means:
    def __init__(self, intake: Intake, times: int) -> None:
        """The mean is released `times` times, as rows are clipped around its last estimate."""
        patients, encoding, budget = intake.patients, intake.encoding, intake.budget
        self._rows = intake.rows
        self._observed = patients * observed_shares(encoding)
        self._weight = min(patients / max(encoding.rows, 1), 1)
        # Two standard deviations above a normal row's squared length.
        self._bound = math.sqrt(encoding.rank + 2 * math.sqrt(2 * encoding.rank))
        means = budget * shares.MEANS
        self._shares = {MEAN: means / times}
        if intake.mechanism.honest >= MIN_HIDDEN_SITES:
            self._shares[SQUARES] = budget * shares.SPREADS
        self.left = budget - means - self._shares.get(SQUARES, 0)
        """For the covariance."""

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

    def updated(self, moments: Moments, totals: Totals) -> Moments:
        """Each total counts by this run's share of all patients."""
        if MEAN in totals:
            # A column's shares add up to one, so whatever would change their sum is noise.
            step = projection(self._rows.table.encoding, totals[MEAN]) / self._observed
            moments = replace(moments, mean=moments.mean + self._weight * step)
        if SQUARES in totals:
            step = totals[SQUARES] / self._observed - moments.between
            moments = replace(moments, between=np.maximum(moments.between + self._weight * step, 0))
        return moments


def observed_shares(encoding: Encoding) -> Floats:
    return np.maximum(encoding.observed_shares, MIN_OBSERVED)
