"""However precise the totals are, a site may differ. It cross-validates the shared prior on its own rows."""

from dataclasses import replace
from functools import cache

import numpy as np

from ..choice.selection import AMPLE
from ..methods.encoding import Table
from ..methods.gaussian.conditional import Conditional, Patterns
from ..methods.gaussian.fit import GaussianFit
from ..methods.gaussian.prior import DEFAULT_PRIOR
from ..schema import Floats, Indices
from .own_prior import SharedPrior, Tuning

# A weight of 0 is the site alone. Of equally good values, the first is taken.
WEIGHTS = (1, 0.3, 0.1, 0)
STRENGTHS = (DEFAULT_PRIOR, 0.03, 1, 3, 10)
PULLS = (0.1, 0.001, 0.01, 0.03, 0.2, 0.35, 0.5, 0.7, 0.9)
FOLDS = 3
# A row that is held out hides every eighth column, and is repeated with other columns hidden as far as a
# fold has room. More room chooses more surely, and takes longer.
TURNS, MAX_FOLD_ROWS = 8, 500


def best_tuning(prior: SharedPrior, table: Table, trial: GaussianFit, *, for_draws: bool) -> Tuning:
    """One setting at a time. Draws keep the weak default pull: a stronger one would flatten their slopes."""
    patterns, centred = Patterns.of(table), table.matrix - table.by_row(trial.means_of(table))
    residuals = Conditional(patterns, trial.within).complete(centred)
    # Gaps at their expectations add too little variance, and the fit's own covariance makes up for it.
    unseen, folds = trial.within * np.mean(patterns.gaps), []
    for held in (np.arange(first, len(table), FOLDS) for first in range(min(FOLDS, len(table)))):
        rest = np.delete(residuals, held, axis=1)
        rows = max(rest.shape[1], 1)
        folds.append((_Test(table, centred, patterns, held), rest @ rest.T / rows + unseen, rows))

    @cache
    def loss(tuning: Tuning) -> float:
        return sum(test.loss(prior.blend(moments, rows, tuning)) for test, moments, rows in folds)

    best = Tuning()
    if not for_draws and len(table) < AMPLE * table.encoding.width:
        best = min((replace(best, numbers=each, levels=each) for each in STRENGTHS), key=loss)
        best = min((replace(best, levels=each) for each in STRENGTHS), key=loss)
        best = min((replace(best, numbers=each) for each in STRENGTHS), key=loss)
    best = min((replace(best, weight=each) for each in WEIGHTS), key=loss)
    if not prior.absent.any():
        return best
    # The site cannot test a column that it lacks, so it tests the shared model alone on those that it has.
    pull = min(PULLS, key=lambda each: sum(test.loss(prior.for_absent(each)) for test, _, _ in folds))
    return replace(best, absent=pull)


class _Test:
    """Rows with some of their observed cells hidden."""

    def __init__(self, table: Table, centred: Floats, patterns: Patterns, held: Indices) -> None:
        encoding, held = table.encoding, held[:: -(-len(held) // MAX_FOLD_ROWS)]
        turns, places = np.divmod(np.arange(min(TURNS * len(held), MAX_FOLD_ROWS)), len(held))
        columns = np.repeat(
            range(len(table.variables)), [each.span.stop - each.span.start for each in table.variables]
        )
        hidden, rows = (columns[:, None] + turns + places) % TURNS == 0, held[places]
        self._truth = centred[:, rows]
        self._patterns = Patterns(patterns.gaps[:, rows] | hidden, np.zeros_like(rows))
        shares = np.where(encoding.numeric, 1, encoding.centre)
        self._weights = shares[:, None] * (hidden & patterns.seen[:, rows])

    def loss(self, covariance: Floats) -> float:
        """The squared error of numbers in standard deviations, plus the Brier score of categories."""
        misses = Conditional(self._patterns, covariance).complete(self._truth) - self._truth
        return float(np.sum(self._weights * misses**2))
