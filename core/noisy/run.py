"""A site's part in a noisy run, from its cells to the shared model and the answers."""

import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..analyses.answer import Answer
from ..choice.holdout import hide_row_by_row, purpose_of
from ..privacy.account import basis_of, is_by_patient, patient_keys
from ..privacy.mechanism import Expense, Mechanism
from ..schema import Cells
from ..study import Plan
from ..summary import Steps
from . import questions
from .asking import ask, relearn
from .shared import StoredAnswer
from .shares import budget_of
from .sharing import SUMMED, ModelKeeper, Occasion, Session, learn_from_new_patients
from .standing import ASK_AGAIN, AT_THIS_SITE, standing

# A site is told when this share of the model's patients have changed, or an answer lacks as many.
STALE = 0.2


@dataclass(frozen=True)
class Spending:
    expenses: list[Expense]
    """In this run."""
    summed: bool
    """Whether new patients were added to the model."""
    epsilon: float
    """The most that any of this site's patients has spent, over all runs."""
    left: float = 0
    """The share of the budget that this patient still has."""
    trial: bool = False
    notices: Sequence[str] = ()
    answers: Sequence[Answer] = ()
    """To the noisy analyses, and then those that the study no longer asks for."""
    stored: dict[str, StoredAnswer] = field(default_factory=dict)
    """What they were made under, by name."""


def share_noisily(
    cells: Cells, plan: Plan, sites: int, keeper: ModelKeeper, run: Occasion | str
) -> Steps[Spending]:
    """The rounds of a noisy run. They leave the shared model with `keeper`, for `impute_from`."""
    if is_by_patient(plan.table) and cells.patients is not None:  # Read as groups, two ids could be one.
        ids, groups = np.unique(cells.patients, return_inverse=True)
        cells = replace(cells, groups=groups, labels=tuple(map(str, ids)))
    cells = cells.subset(np.argsort(cells.groups, kind="stable"))
    budget, occasion = budget_of(plan), Occasion(run) if isinstance(run, str) else run
    mechanism = Mechanism(budget, sites, patient_keys(cells, plan.table), basis_of(plan.table), keeper)
    session = Session(
        cells, plan, mechanism, keeper, occasion, keeper.once("gaps", secrets.token_bytes).hex()
    )
    # The cells that evaluation hides must not have shaped the model that it tests.
    visible = hide_row_by_row(cells, plan.table, purpose_of(plan.model)) if plan.model.evaluate else cells
    learning = replace(session, cells=visible)
    if not (occasion.trial or occasion.lacks_a_site):
        yield from relearn(learning)
    summed = yield from learn_from_new_patients(learning)
    if not occasion.trial:
        yield from ask(session)

    account = mechanism.account
    shown = standing(plan, keeper.model, account, occasion, partial(_row_changes, session))
    return Spending(
        mechanism.expenses,
        summed,
        budget.epsilon_spent(account),
        left=float(budget.left(account).min(initial=1)),
        trial=occasion.trial,
        notices=[*_stale_model(learning), *_outgrown(session), *session.notices],
        answers=[answer for answer, _ in shown],
        stored={answer.analysis.name: stored for answer, stored in shown if stored},
    )


def _row_changes(session: Session, stored: StoredAnswer) -> Iterator[str]:
    if any(questions.study_changes(stored, session.plan.table)):  # The same rows may now read otherwise.
        return
    keys = session.mechanism.keys
    prints = questions.prints_of(stored.columns, session.cells, session.plan.table, keys)
    if changed := session.marks(stored.id).differing(keys, prints):
        yield f"{AT_THIS_SITE}, the rows of {changed:,} of its patients have been changed or removed since."


def _outgrown(session: Session) -> Iterator[str]:
    plan, keys = session.plan, session.mechanism.keys
    answered = {} if plan.answers_by_batch else questions.answers_to(plan, session.model.answers)
    for analysis in (each for each in plan.noisy_analyses if each.name in answered and plan.has_later_runs):
        used = session.marks(answered[analysis.name].id).keys
        ready = keys[questions.states_of(analysis, plan.table, session.cells, keys) == questions.READY]
        if len(used) and (later := len(np.setdiff1d(ready, used))) > STALE * len(used):
            yield (
                f"At this site, {later:,} patients have an outcome and are not in the answer to "
                f"{analysis.name}. {ASK_AGAIN}"
            )


def _stale_model(session: Session) -> Iterator[str]:
    marks = session.marks(SUMMED)
    if (changed := marks.differing(session.mechanism.keys, session.prints)) > STALE * len(marks.keys):
        yield (
            f"At this site, the values of {changed:,} patients are no longer those that the shared model "
            "learnt from. If those were wrong, so is the model: set privacy.relearn to a date to replace it."
        )
