"""What a study's totals give away, in words for a data protection officer."""

import math
from collections import defaultdict
from collections.abc import Iterable

from ..study import Plan
from .mechanism import Expense

EXACT = (
    "The totals are exact, and no bound holds. From its own records, any one site can work out every other "
    "site's size and means, and whole rows of some of their patients. Use exact totals only among sites that "
    "may see each other's data; otherwise give an epsilon, such as 3."
)

_MEANINGS = {
    "new patients": "How many patients are new",
    "patients": "How many patients take part",
    "levels and orders of magnitude": "How many are in each category, and how large the numbers are",
    "whole numbers": "Whether each column holds whole numbers",
    "bins": "How each column’s numbers are spread",
    "group means": "This site’s own averages, to centre its rows by. They were noised, and not sent",
    "cross-products": "How columns go together",
    "cross-products times probe": "The strongest patterns among the columns",
    "sum": "Each column’s average over all sites",
    "own intercept": "This site’s own intercept in an analysis. It was noised, and not sent",
    "squares of group means": "How much sites or groups differ in each column",
}


def promise(plan: Plan) -> str:
    privacy, schema = plan.noisy, plan.table
    assert privacy and privacy.epsilon
    exact = ", ".join(repr(each.name) for each in plan.exact_analyses)
    exception = (
        f" But the analysis {exact} is marked as exact. Its sums carry no noise, are sent again in every "
        "run, and can give away sites' own estimates and single patients' values of its columns. No bound "
        "covers them."
    )
    league = "any one site" if privacy.colluders == 1 else f"any {privacy.colluders} sites"
    patient = f"all rows with the same {schema.patient!r}" if schema.patient else "one row"
    return (
        f"The totals carry noise, and are differentially private with ε = {privacy.epsilon:g} and "
        f"δ = {privacy.delta:g}. Whatever {league} and the coordinator together conclude about a patient of "
        f"another site is at most {math.exp(privacy.epsilon):.3g} times as likely, plus δ, as if that "
        f"patient had been left out. A patient is {patient}.{exception * bool(exact)}"
    )


def spent_on(expenses: Iterable[Expense]) -> dict[str, float]:
    """Shares of the budget, by what they bought."""
    shares = defaultdict[str, float](float)
    for each in expenses:
        shares[_MEANINGS.get(each.statistic, f"The {each.statistic.partition(':')[0]}")] += each.share
    return dict(shares)
