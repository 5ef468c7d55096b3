"""What a study's totals give away, in words for a data protection officer."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from ..study import Plan, Study
from .mechanism import Expense
from .tracing import Doubt

NOISY = "noisy"
"""The kind of every summary that carries noise starts with this, and of no other."""
EXACT = (
    "The totals are exact, and no bound holds. From its own records, any one site can work out every other "
    "site's size and means, and whole rows of some of their patients. Use exact totals only among sites that "
    "may see each other's data; otherwise give an epsilon, such as 3."
)

_MEANINGS = {
    "patients who can pay": "How many patients are ready for an analysis",
    "patients since the trial": "How many patients’ rows have been corrected",
    "patients since an answer": "How many patients’ rows have been corrected",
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


TOTALS = {
    "none": "No patient entered a total.",
    "noisy": "All its totals were noisy.",
    "exact": "Its totals were exact, and no privacy bound covers them.",
    "noisy and exact": "Some of its totals were noisy. Others were exact, and no privacy bound covers those.",
}
_DOUBTS: dict[Doubt, str] = {
    "respelt": "The ids of {n} have gained or lost leading zeros. Each keeps the old id's account.",
    "matched": (
        "The rows of {n} have turned up under other ids, and keep the old ids' accounts. If others have "
        "changed both their ids and their values, they may be counted twice, and the bound fails for them. "
        "Keep ids the same in every export, or give a map with `cipherfill site patients --map`."
    ),
    "changed": (
        "The rows of {n} have changed or gone, and no column names patients. Each was traced to the new row "
        "most like it, which may be wrong, so the bound is not assured for them. Name table.patient."
    ),
    "renewed": (
        "Most known patients have vanished from the table, so {n} may be earlier ones under new ids or "
        "values. They are left out of the totals, and other sites may notice that. Put the old ids back, or "
        "see `cipherfill site patients`."
    ),
    "restored": (
        "The exchange holds this site's messages from a run that its folder has forgotten, as after an old "
        "backup is restored. So the account is too low, and all of its {n} are left out of the totals. "
        "Restore the latest backup, or see `cipherfill site patients`."
    ),
    "repeated": (
        "The study counts each row as a patient, but ids repeat. So what it takes for {n} is left out of "
        "the totals. Name the column of ids in the study's table.patient."
    ),
    "visits": (
        "The study counts each row as a patient, but a column that looks like ids repeats. If patients have "
        "several rows, the bound holds for each row, and not for them. Name table.patient in the study."
    ),
}
KEEP_THE_BOUND: tuple[Doubt, ...] = ("respelt", "repeated")
"""These are news for the operator, but take nothing from the bound."""
UNSETTLED = (
    "A noisy study must say what a patient is. Under [table], set patient to the column of patients' ids, "
    'or to "" if every row is another patient and no row will ever be corrected.'
)
SENT_EXACT = "This site has sent exact totals, and no bound covers what they gave away."
FEWER_COLLUDERS = (
    "Earlier runs had only enough noise for a coalition with fewer sites. For the patients who were in them, "
    "the bound is weaker against this many."
)
OVERSPENT = "Some patients have spent more than the study now allows, and theirs is the weaker bound."


def doubt(kind: Doubt, patients: int) -> str:
    return _DOUBTS[kind].format(n=f"{patients:,} patient{'s' * (patients != 1)}")


def qualified(statement: str, plan: Plan, caveats: Sequence[str] = ()) -> str:
    """Every output states the bound through this, so that what voids it comes in the same breath.

    `caveats` are the site's own: see `tasks.patients.caveats`.
    """
    return with_exceptions(statement, exceptions(plan, caveats))


def with_exceptions(statement: str, voiding: Sequence[str]) -> str:
    return " But: ".join(filter(None, [statement, " ".join(voiding)]))


def exceptions(plan: Plan, caveats: Sequence[str] = ()) -> list[str]:
    exact = (
        f"The analysis {each.name!r} is marked as exact. Its sums carry no noise, and can give away sites' "
        "own estimates and single patients' values. They also depend on the other columns, so no bound "
        "is assured for any column, or for whether a patient took part."
        for each in plan.exact_analyses
    )
    return [*exact, *caveats]


def promise(plan: Plan, caveats: Sequence[str] = ()) -> str:
    privacy, schema = plan.noisy, plan.table
    assert privacy and privacy.epsilon
    league = "any one site" if privacy.colluders == 1 else f"any {privacy.colluders} sites"
    patient = f"all rows with the same {schema.patient!r}" if schema.patient else "one row"
    bound = (
        f"The totals carry noise, and are differentially private with ε = {privacy.epsilon:g} and "
        f"δ = {privacy.delta:g}. Whatever {league} and the coordinator together conclude about a patient of "
        f"another site is at most {math.exp(privacy.epsilon):.3g} times as likely, plus δ, as if that "
        f"patient had been left out. A patient is {patient}."
    )
    return qualified(bound, plan, caveats)


def colluders_in(stored_promise: str) -> int:
    """Each run has stored its `promise`, in every release that had noise."""
    found = re.search(r"Whatever any (\d+) sites", stored_promise)
    return int(found[1]) if found else 1


def most_spent(epsilon: float, plan: Plan, caveats: Sequence[str] = ()) -> str:
    assert plan.noisy
    spent = f"no patient has spent more than ε = {epsilon:.3g}, with δ = {plan.noisy.delta:g}."
    return qualified(spent, plan, caveats)


def few_sites(study: Study) -> str | None:
    """Two sites' means follow from their combined mean and the spread between them."""
    assert study.noisy
    if (study.quorum or len(study.sites)) - study.noisy.colluders > 2:
        return None
    return (
        "With three sites, or only two outside a coalition, one site can estimate each other site's own "
        "means and rates, such as its mortality, to within a few points. The bound is for patients, and "
        "does not hide facts about a whole site. More sites make that harder."
    )


def totals_of(summaries: Iterable[str]) -> str:
    """What a run's totals were, from the kinds of its summaries."""
    noisy = {each.startswith(NOISY) for each in summaries}
    return (
        "none"
        if not noisy
        else "noisy and exact"
        if len(noisy) > 1
        else "noisy"
        if True in noisy
        else "exact"
    )


def spent_on(expenses: Iterable[Expense]) -> dict[str, float]:
    """Shares of the budget, by what they bought."""
    shares = defaultdict[str, float](float)
    for each in expenses:
        shares[_MEANINGS.get(each.statistic, f"The {each.statistic.partition(':')[0]}")] += each.share
    return dict(shares)
