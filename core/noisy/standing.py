"""How each of a study's questions stands, in words: answered, outdated or waiting. Nothing here is sent."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import count

import numpy as np

from ..analyses.answer import Answer
from ..privacy.account import Account
from ..study import Plan
from ..study.analysis import Analysis
from . import questions, shares
from .asking import tally_of
from .shared import SharedModel, StoredAnswer
from .sharing import Occasion

ASK_AGAIN = "To ask again, which is paid from the reserve, give the analysis a new `after` date."
AT_THIS_SITE = "At this site"
MAX_STEM = 48
MIN_BUDGET = 0.05
"""A smaller one is not worth suggesting."""
RowChanges = Callable[[StoredAnswer], Iterable[str]]


def standing(
    plan: Plan, model: SharedModel, account: Account, occasion: Occasion, rows: RowChanges = lambda _: ()
) -> list[tuple[Answer, StoredAnswer | None]]:
    """One for each noisy analysis, and then the stored answers that the study no longer asks for."""
    current, shown = questions.answers_to(plan, model.answers), list[tuple[Answer, StoredAnswer | None]]()
    for analysis in plan.noisy_analyses:
        if stored := current.get(analysis.name):
            changes = [*stored.answer.outdated, *_changes(stored, plan), *rows(stored)]
            remedy = [ASK_AGAIN] * bool(changes and not plan.answers_by_batch)
            shown.append((_shown(stored, analysis.name, changes + remedy), stored))
        else:
            waiting = occasion.holds_back(analysis) or _waits_for(analysis, plan, model, account)
            shown.append((Answer(analysis=analysis, waiting=waiting), None))
    names, asked = {each.name.lower() for each in plan.analysis}, {each.id for each in current.values()}
    for stored in model.answers:
        if stored.id not in asked:
            stem = f"{stored.answer.analysis.name[:MAX_STEM]}_{stored.answer.date}"
            name = next(each for k in count(1) if (each := stem + f"_{k}" * (k > 1)).lower() not in names)
            names.add(name.lower())
            changes = [
                "The study no longer asks for this answer, or has a later one.",
                *stored.answer.outdated,
            ]
            shown.append((_shown(stored, name, [*changes, *_changes(stored, plan), *rows(stored)]), stored))
    return shown


def _shown(stored: StoredAnswer, name: str, outdated: list[str]) -> Answer:
    answer = stored.answer
    return answer.model_copy(
        update={"analysis": answer.analysis.model_copy(update={"name": name}), "outdated": tuple(outdated)}
    )


def _changes(stored: StoredAnswer, plan: Plan) -> Iterator[str]:
    if changes := list(questions.study_changes(stored, plan.table)):
        yield f"The study has changed since ({'; '.join(changes)}). The answer is shown as it was made."
    if stored.corrected:
        yield f"By {stored.corrected}, many of the rows that it was made from had been changed."


def _waits_for(analysis: Analysis, plan: Plan, model: SharedModel, account: Account) -> str:
    if not model.margins:
        return "It waits for a run in which there are enough patients to learn the imputation model."
    tally, words = model.tallies.get(tally_of(analysis, plan)), ["It waits for the next run."]
    if tally:
        needed = max(tally.needed, (tally.ready + tally.pending) / 2)
        words = [
            f"It waits for about {needed:,.0f} patients who have an outcome and can pay for it. A noisy "
            f"count gives {max(tally.ready, 0):,.0f} so far."
        ]
        if tally.pending > max(tally.needed, tally.ready):
            words.append("Most have no outcome yet.")
        if tally.ready > needed / 4 and not analysis.after:
            words.append("To go ahead with fewer, give it an `after` date.")
    return " ".join(filter(None, [*words, cannot_pay(analysis, plan, account)]))


def cannot_pay(analysis: Analysis, plan: Plan, account: Account, first: float = 0) -> str | None:
    """`first` is the share that other questions will have taken by then."""
    budget, price = shares.budget_of(plan), shares.price_of(analysis, plan)
    left = np.maximum(budget.left_in_reserve(account) - first, 0)
    if not len(short := left[left < (shares.FIT + shares.TALLY) * price]):
        return None
    usual = math.floor(100 * float(np.median(short))) / 100
    lower = f", or lower its budget to {usual:g}" * (usual >= MIN_BUDGET)
    return (
        f"It costs {price:.0%} of a patient's budget, and {len(short):,} of this site's {len(left):,} "
        f"patients cannot pay that: they have about {usual:.0%} left in the reserve. Wait for new "
        f"patients{lower}, or raise epsilon."
    )
