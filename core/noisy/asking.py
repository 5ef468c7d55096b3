"""The rounds that the reserve pays for: a question waits until it can be answered, and is asked once."""

import math
from datetime import date

import numpy as np

from ..privacy.marks import Marks
from ..schema import Flags, Indices
from ..study import Plan
from ..study.analysis import Analysis
from ..study.descriptive import DESCRIPTIVE
from ..study.formula import Formula
from ..summary import Steps
from . import questions, shares
from .answers import answer_noisily
from .batches import joined
from .questions import PENDING, READY
from .shared import SharedModel, StoredAnswer, Tally
from .sharing import SURE, Session, fewest_to_learn, learn

# An analysis waits for this many patients, times the noise in a count and the root of its number of terms.
# With fewer, the fit often fails, and the budget is gone. An `after` date accepts more of that risk.
MIN_SIGNAL, MIN_SIGNAL_AFTER = 80, 40
# Without a date, it also waits until this share of the model's patients can pay, so that the first few
# newcomers after a spent reserve do not settle it for good.
MIN_SHARE = 0.25
DESCRIPTIVE_TERMS = 4
# Where answers grow by batches, a batch waits until it has this share of the patients before it.
MIN_GROWTH = 0.5
# A second count need only reach this share of what the first had to, so that it is seldom repeated.
CONFIRMED = 0.7


def ask(session: Session) -> Steps[None]:
    """Answer the analyses that are due, in the study's order."""
    plan = session.plan
    answered = questions.answers_to(plan, session.model.answers)
    for analysis in plan.noisy_analyses:
        if (stored := answered.get(analysis.name)) and _can_go_stale(stored, plan):
            yield from _count_corrections(session, stored, shares.TALLY * shares.price_of(analysis, plan))
    for analysis in plan.noisy_analyses:
        earlier = questions.answers_to(plan, session.model.answers).get(analysis.name)
        if session.occasion.holds_back(analysis) or (earlier and not plan.answers_by_batch):
            continue
        states = questions.states_of(analysis, plan.table, session.cells, session.mechanism.keys)
        if not plan.has_later_runs:
            yield from _answer(session, analysis, states == READY)
        elif session.model.margins:
            yield from _answer_when_ready(session, analysis, states, earlier)


def relearn(session: Session) -> Steps[None]:
    """If it is due: replace the model by one from the patients whom it has summed, as their rows are now."""
    mechanism, day = session.mechanism, relearning_day(session.plan, session.model)
    if not day or day > session.occasion.today or not session.model.margins:
        return
    price, name = shares.QUESTION * mechanism.budget.reserve, questions.digest(["relearn", day])
    summed = mechanism.in_the_model()
    fewest = fewest_to_learn(session, shares.FIT * price)
    needed = max(fewest, session.patients / 2)  # A model of far fewer patients would be a poor exchange.
    if (yield from _is_ready(session, name, price, np.where(summed, READY, 0), needed)):
        mechanism.enrol_from_reserve(shares.FIT * price, summed)
        mechanism.unit = shares.FIT * price * shares.ALMOST
        session.save(relearnt=day)  # Even if the run is then aborted, it must not be paid for twice.
        if (yield from learn(session, SharedModel(), fewest)):
            session.notices.append("The model has been learnt anew, from the reserve.")
            return
    session.notices.append(
        f"The model has not been learnt anew: too few of its patients have {price:.0%} of their budget left "
        "in the reserve. Raise epsilon, or remove privacy.relearn."
    )


def relearning_day(plan: Plan, model: SharedModel) -> date | None:
    day = plan.noisy.relearn if plan.noisy else None
    return None if day == model.relearnt else day


def tally_of(analysis: Analysis, plan: Plan) -> str:
    """Its name. An edit that leaves the same patients ready for the same price keeps the count."""
    outcomes = [plan.table.columns[at].name for at in questions.outcomes_of(analysis, plan.table)]
    question = plan.answers_by_batch and questions.question_of(analysis)
    return questions.digest(
        [analysis.name, outcomes, analysis.subset, analysis.after, shares.price_of(analysis, plan), question]
    )


def _answer_when_ready(
    session: Session, analysis: Analysis, states: Indices, earlier: StoredAnswer | None
) -> Steps[None]:
    plan, mechanism, name = session.plan, session.mechanism, tally_of(analysis, session.plan)
    needed = patients_needed(
        analysis, plan, mechanism.noise(shares.share_of(analysis, plan) / mechanism.unit)
    )
    if earlier:  # No patient may be in two batches.
        states[session.marks(earlier.id).of(mechanism.keys) != 0] = 0
        needed = max(needed, MIN_GROWTH * earlier.answer.rows)
    if analysis.after or plan.answers_by_batch:  # The day was chosen, or later outcomes count too.
        states[states == PENDING] = 0
    elif not analysis.subset:
        needed = max(needed, MIN_SHARE * session.patients)
    if (yield from _is_ready(session, name, shares.price_of(analysis, plan), states, needed)):
        yield from _answer(session, analysis, states == READY, earlier)


def patients_needed(analysis: Analysis, plan: Plan, noise: float) -> float:
    """`noise` is that of a count which takes the fit's whole share."""
    descriptive = analysis.family in DESCRIPTIVE
    terms = DESCRIPTIVE_TERMS if descriptive else len(Formula.of(analysis, plan.table).labels) + 1
    return (MIN_SIGNAL_AFTER if analysis.after else MIN_SIGNAL) * noise * math.sqrt(terms)


def _is_ready(session: Session, name: str, price: float, states: Indices, needed: float) -> Steps[bool]:
    """Whether `needed` patients can pay and are ready, and no more than that many are pending.

    A patient is counted, and pays, only on a change of state. So a year of waiting costs no more than a day.
    """
    mechanism, share, earlier = session.mechanism, shares.TALLY * price, session.model.tallies.get(name)
    marks = session.marks(name) if earlier else Marks()
    seen = marks.of(mechanism.keys)

    def save(ready: float, pending: float, margin: float = 1) -> bool:
        tally = Tally(ready=ready, pending=pending, needed=needed)
        session.save(tallies=session.model.tallies | {name: tally})
        return ready >= margin * max(needed, pending)

    mechanism.enrol_from_reserve(shares.FIT * price + share, states > seen)
    places, labels = np.where(seen == PENDING, 2, states == READY), ["pending", "ready", "no longer pending"]
    pending, ready, moved = yield from session.count(
        "noisy tally", "patients who can pay", places, labels, share
    )
    if earlier:
        pending, ready = pending + earlier.pending - moved, ready + earlier.ready + moved
    enough = save(ready, pending)
    session.mark_enrolled(name, marks, states.astype(np.uint64))
    if not (enough and earlier):
        return enough
    # The noise of many runs adds up, and another question may have spent the reserve meanwhile.
    mechanism.enrol_from_reserve(shares.FIT * price + share, states == READY)
    (ready,) = yield from session.count("noisy tally", "patients who can pay", 0 * states, ["ready"], share)
    return save(ready, pending, CONFIRMED)


def _answer(
    session: Session, analysis: Analysis, rows: Flags, earlier: StoredAnswer | None = None
) -> Steps[None]:
    plan, mechanism, cells = session.plan, session.mechanism, session.cells
    share, used = shares.share_of(analysis, plan), questions.columns_of(analysis, plan.table)
    name = f"{session.occasion.run or 'round'}-{mechanism.rounds}"
    mechanism.enrol_from_reserve(share, rows)
    left, secret = share * shares.ALMOST, f"{session.secret} {analysis.name}"
    answer = yield from answer_noisily(analysis, cells, plan, session.model, mechanism, left, secret)
    stored = StoredAnswer(
        id=name,
        question=questions.question_of(analysis),
        answer=answer.model_copy(update={"date": str(session.occasion.today)}),
        columns=tuple(plan.table.columns[at] for at in used),
        rules=questions.rules_of(plan.table),
    )
    others, marks = list(session.model.answers), Marks()
    if earlier and (both := joined(earlier, stored, plan.table)):
        stored, marks = both, session.marks(earlier.id)
        others = [each for each in others if each.id != earlier.id]
    session.mark_enrolled(name, marks, questions.prints_of(stored.columns, cells, plan.table, mechanism.keys))
    tallies = {key: each for key, each in session.model.tallies.items() if key != tally_of(analysis, plan)}
    session.save(answers=(*others, stored), tallies=tallies)


def _can_go_stale(stored: StoredAnswer, plan: Plan) -> bool:
    outdated = stored.corrected or stored.answer.outdated or any(questions.study_changes(stored, plan.table))
    return not (outdated or stored.answer.error)


def _count_corrections(session: Session, stored: StoredAnswer, share: float) -> Steps[None]:
    """So that all sites hear if many rows behind an answer change at one. Only those patients pay, once."""
    plan, mechanism, name = session.plan, session.mechanism, f"{stored.id}-counted"
    summed, counted = session.marks(stored.id).of(mechanism.keys), session.marks(name)
    now = questions.prints_of(stored.columns, session.cells, plan.table, mechanism.keys)
    changed = (summed != 0) & (summed != now)
    mechanism.enrol_from_reserve(share, changed & (counted.of(mechanism.keys) == 0))
    places = np.zeros(len(changed), dtype=np.intp)
    (count,) = yield from session.count(
        "noisy corrections", "patients since an answer", places, ["corrected"], share
    )
    if count > SURE * mechanism.noise(share):
        outdated = stored.model_copy(update={"corrected": session.occasion.today})
        session.save(
            answers=tuple(outdated if each.id == stored.id else each for each in session.model.answers)
        )
    session.mark_enrolled(name, counted, np.ones(len(changed), dtype=np.uint64))
