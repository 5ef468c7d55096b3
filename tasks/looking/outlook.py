"""What a study's next run will spend for good, and what an edit does to the answers that a site holds."""

from collections.abc import Iterator

from ...core.noisy import shares
from ...core.noisy.asking import relearning_day
from ...core.noisy.questions import answers_to, study_changes
from ...core.noisy.shared import SharedModel
from ...core.noisy.sharing import Occasion
from ...core.noisy.standing import ASK_AGAIN, cannot_pay
from ...core.privacy.account import Account
from ...core.study import Study

ADD_A_RESERVE = (
    "This study has no reserve, so a patient's whole budget goes in one run, and no later question can use "
    "that patient. Add reserve = 0.6 under [privacy] to change that."
)


def next_spending(study: Study, model: SharedModel, account: Account) -> Iterator[str]:
    """Shares are of each patient's whole budget."""
    budget, answered, today = shares.budget_of(study), answers_to(study, model.answers), Occasion()
    whom = "each patient who is not yet in it" if model.margins else "every patient"
    trial = f"A trial spends at most {shares.TRIAL:.0%} of the whole, out of that."
    yield f"{1 - budget.reserve:.0%} on the imputation model, from {whom}. {trial}"
    prices = 0.0
    if study.noisy and (day := relearning_day(study, model)):
        when = f" from {day} on" * (day > today.today)
        prices = shares.QUESTION * budget.reserve
        yield f"{prices:.0%} on learning the model anew{when}."
    for each in study.noisy_analyses:
        price = shares.price_of(each, study)
        if study.answers_by_batch:
            yield f"{price:.0%} on analysis {each.name}, from each patient who is not yet in it."
        elif each.name in answered:
            yield f"Nothing on analysis {each.name}, which was answered on {answered[each.name].answer.date}."
        else:
            when = f"from {each.after} on, " * bool(today.holds_back(each))
            line = f"{price:.0%} on analysis {each.name}, {when}once enough outcomes are recorded."
            yield " ".join(filter(None, [line, cannot_pay(each, study, account, prices)]))
            prices += price
    if prices * shares.ALMOST > budget.reserve:
        yield (
            f"These questions need {prices:.0%}, and the reserve is {budget.reserve:.0%}. They are paid in "
            "the study's order, and the last will wait for new patients. Smaller budgets would avoid that."
        )
    if study.answers_by_batch:
        yield ADD_A_RESERVE


def outdated_by(before: Study, after: Study, model: SharedModel) -> Iterator[str]:
    still_asked = {each.id for each in answers_to(after, model.answers).values()}
    for name, stored in answers_to(before, model.answers).items():
        subject = f"The answer to {name}, of {stored.answer.date},"
        known = set(study_changes(stored, before.table))
        if stored.id not in still_asked:
            yield f"{subject} is no longer asked for. It stays among the results, under its date."
        elif changes := [each for each in study_changes(stored, after.table) if each not in known]:
            remedy = f" {ASK_AGAIN}" * (not after.answers_by_batch)
            yield f"{subject} will be outdated ({'; '.join(changes)}), and shown as it was made.{remedy}"
