"""What each patient's budget is spent on. Half the share gives a release's noise twice the variance."""

from ..privacy.budget import Budget
from ..study import Plan
from ..study.analysis import Analysis

# Shares of the whole budget.
TRIAL = 0.1
"""The most that a trial spends."""
ANALYSES_ON_ONE_MACHINE, ANALYSES_OF_A_BATCH = 0.6, 0.47
"""Where no reserve is stated: of what stated budgets leave, the part that the other analyses share."""

# Shares of the reserve.
QUESTION = 0.5
"""For an analysis that states no budget, and for relearning the model."""

# Shares of a question's budget.
TALLY = 0.0125
"""Each time a patient is counted: on arrival, on getting an outcome, before the fit, and on a correction."""
FIT = 1 - 4 * TALLY

# Shares of the model's purse.
ARRIVALS = 0.02
"""Counts a patient, once."""
RECOUNT = 0.02
"""After a trial, counts the patients whose rows have been corrected."""

# Shares of what the model's purse then has for a batch: the census.
ROWS, COUNTS, WHOLE, ZOOMS = 0.005, 0.075, 0.01, (0.055, 0.055)
CLOSER = (0.008, 0.008, 0.008)
"""More zooms, only for columns whose values still crowd into one or two bins."""
CENSUS = ROWS + COUNTS + WHOLE + sum(ZOOMS) + sum(CLOSER)
"""The most that it spends."""

# Shares of what the census leaves.
MEANS, SPREADS = 0.15, 0.03

# Shares of the rest. For each round: of the group means before it, and of its cross-products.
# Rows are centred from the start, or the first total less the last would be the scatter of sites' means.
Schedule = tuple[tuple[tuple[float, ...], float], ...]
FULL: Schedule = (((0.07, 0.04), 0.11), ((0.06,), 0.12), ((), 0.19), ((), 0.41))
FOR_FEW_PATIENTS: Schedule = (((0.15,), 0.25), ((), 0.6))
FROM_A_MODEL: Schedule = (((0.11, 0.05), 0.84),)
# Under the power method: for the group means, and for each round.
CENTRES, ROUNDS = 0.13, (0.11, 0.11, 0.13, 0.17, 0.35)

# Shares of a regression's fit. What its shape leaves unused goes to the scores.
ROWS_BY_USE, KINDS_OF_ROWS = 0.015, 0.007
MARGINS, WHOLE_NUMBERS, SURVIVAL_TIMES = 0.07, 0.007, 0.05
HISTOGRAM, CLOSER_LOOK = 0.04, 0.01
COLUMN_MEANS, TERM_MEANS, VARIATION = 0.03, 0.06, 0.015
INTERCEPT, DISPERSION = 0.02, 0.008
"""Each time: three and four times."""
INFORMATION = (0.07, 0, 0, 0.1, 0)
"""By round."""
SCORE_PRODUCTS = 0.08
SCORES = (0.05, 0.08, 0.17, 0.3, 0.4)
"""Of all that is left, by round. The early ones only find the way."""

# Shares of the fit of survival curves, and of a baseline table, that count the groups.
CURVE_GROUPS, TABLE_GROUPS = 0.2, 0.05
"""Added up from a histogram, a group's size would be far noisier."""
NUMERIC_COLUMN = {"levels": 1 / 6, "sum": 1 / 4, "squares": 1 / 4, "bins": 1 / 3}
"""Of what a numeric column of a baseline table gets."""

ALMOST = 1 - 1e-6
"""A hair of every purse is left over, against rounding."""


def budget_of(plan: Plan) -> Budget:
    privacy = plan.noisy
    assert privacy and privacy.epsilon
    reserve = (
        sum(price_of(each, plan) for each in plan.noisy_analyses) if plan.reserve is None else plan.reserve
    )
    return Budget(
        privacy.epsilon, privacy.delta, privacy.colluders, reserve, concentrated=plan.answers_by_batch
    )


def price_of(analysis: Analysis, plan: Plan) -> float:
    """The share of the whole budget that is set aside for an analysis."""
    if analysis.budget:
        return analysis.budget
    if plan.reserve is not None:
        return QUESTION * plan.reserve
    stated = [each.budget or 0 for each in plan.noisy_analyses]
    shared = ANALYSES_OF_A_BATCH if plan.answers_by_batch else ANALYSES_ON_ONE_MACHINE
    return shared * (1 - sum(stated)) / max(stated.count(0), 1)


def share_of(analysis: Analysis, plan: Plan) -> float:
    """The share of the whole budget that its fit gets. On one machine, none goes on waiting."""
    return price_of(analysis, plan) * (FIT if plan.has_later_runs else ALMOST)
