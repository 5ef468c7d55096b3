"""How a study's runs stand, from the exchange and a party's own folder. Nothing here is verified."""

import json
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import islice
from typing import Any, Literal

import numpy as np

from ...core.analyses.answer import Answer
from ...core.noisy.shared import StoredAnswer
from ...core.noisy.shares import budget_of
from ...core.noisy.sharing import Occasion
from ...core.noisy.standing import AT_THIS_SITE, standing
from ...core.privacy import wording
from ...core.schema import Record
from ...core.study import COORDINATOR, Study
from ...crypto.bodies import Abort, explain
from ...crypto.chain import HELLO_STEP, KEY_STEP, present_at
from ...crypto.errors import BadMessage
from ...crypto.messages import file_name
from ...storage.home import Home
from ...storage.outputs import LAST
from ...storage.privacy import read_account, read_shared_model
from .. import patients
from ..audit import Archive, Missing
from ..party import is_stale

RECENT = 10
Stage = Literal["running", "whole", "failed", "abandoned"]


class Run(Record):
    run: str
    state: Stage
    round: int
    """The one under way, or the last. 0 while the sites agree on a key."""
    late: list[str]
    """Whose message is due."""
    since: datetime
    absent: list[str]
    """Sites that the run went ahead without."""
    error: str | None
    trial: bool


class Budget(Record):
    epsilon: float
    delta: float
    spent: float
    """By the patient who has spent most."""
    patients: int
    left: float
    """The share of the budget that this patient still has."""
    left_in_reserve: float
    """The least that any patient has for questions, as a share of the whole budget."""
    caveats: list[str]
    """What stands against the bound."""


class Question(Record):
    name: str
    state: Literal["answered", "outdated", "waiting", "failed"]
    date: str | None
    detail: str


class Status(Record):
    format: Literal[1] = 1
    study: str
    party: str
    current: Run | None
    recent: list[Run]
    """Newest first."""
    privacy: Budget | None
    analyses: list[Question]


def status_of(home: Home, study: Study) -> Status:
    runs, is_site = list(islice(_runs(home, study), RECENT + 1)), home.name != COORDINATOR
    current = runs.pop(0) if runs and runs[0].state == "running" else None
    return Status(
        study=study.name,
        party=home.name,
        current=current,
        recent=runs[:RECENT],
        privacy=_budget(home, study) if study.noisy and is_site else None,
        analyses=list(map(_question, _answers(home, study))) if is_site else [],
    )


def _budget(home: Home, study: Study) -> Budget:
    budget, account = budget_of(study), read_account(home.folder)
    return Budget(
        epsilon=budget.epsilon,
        delta=budget.delta,
        spent=budget.epsilon_spent(account),
        patients=np.sum((account.spent > 0) & ~account.succeeded).item(),
        left=budget.left(account).min(initial=1),
        left_in_reserve=budget.left_in_reserve(account).min(initial=budget.reserve),
        caveats=wording.exceptions(study, patients.caveats(home, study)),
    )


def _answers(home: Home, study: Study) -> Iterator[Answer]:
    """The last run's outputs add what it alone could know: exact answers, and changes to the site's rows."""
    last: dict[str, dict[str, Any]] = {}
    with suppress(OSError, ValueError, LookupError, TypeError):
        last = {each["name"]: each for each in json.loads((home.out / LAST).read_bytes())["analyses"]}
    for each in study.exact_analyses:
        found, waiting = last.get(each.name, {}), Occasion().holds_back(each)
        if found.get("formula") != each.formula or found.get("waiting"):
            waiting = waiting or "It waits for the next run."
        yield Answer(analysis=each, waiting=waiting, error=None if waiting else found.get("error"))
    if study.noisy:

        def rows(stored: StoredAnswer) -> Iterator[str]:
            same = (each for each in last.values() if each.get("made_under", {}).get("id") == stored.id)
            return (line for each in same for line in each["outdated"] if line.startswith(AT_THIS_SITE))

        shown = standing(study, read_shared_model(home.folder), read_account(home.folder), Occasion(), rows)
        yield from (answer for answer, _ in shown)


def _question(answer: Answer) -> Question:
    states = {"waiting": answer.waiting, "failed": answer.error, "outdated": " ".join(answer.outdated)}
    state, detail = next(((state, detail) for state, detail in states.items() if detail), ("answered", ""))
    return Question.model_validate(
        {"name": answer.analysis.name, "state": state, "date": answer.date, "detail": detail}
    )


def _runs(home: Home, study: Study) -> Iterator[Run]:
    exchange = home.exchange(study)
    for run in reversed(exchange.runs()):
        with suppress(BadMessage, Missing):  # The audit names these.
            if (archive := Archive(exchange, run)).opening().study == study.name:
                yield _describe(archive, set(exchange.names(run)), home, study)


def _describe(archive: Archive, names: set[str], home: Home, study: Study) -> Run:
    step = next(step for step in range(len(names) + 1) if file_name(step + 1, COORDINATOR) not in names)
    last, roster = archive.read(file_name(step, COORDINATOR)), list(archive.opening().sites)
    roll = archive.read(file_name(HELLO_STEP, COORDINATOR)) if step else last
    sites = present_at(roll) if roll.header.kind == "roll" else roster
    late, since = [each for each in sites if file_name(step + 1, each) not in names], last.header.time
    if not late:
        late, since = (
            [COORDINATOR],
            max(archive.read(file_name(step + 1, each)).header.time for each in sites),
        )
    outcome = home.state.outcome(archive.run)
    error = outcome.error if outcome else None
    state: Stage
    if last.header.kind == "abort":
        abort = last.body(Abort)
        state, late, error = "failed", [], error or explain(abort.party, abort.reason, abort.absent)
    elif last.header.kind == "close":
        state, late, step = "whole", [], step - 1
    else:
        state, step = "abandoned" if is_stale(last, study) else "running", step + 1
    return Run(
        run=archive.run,
        state=state,
        round=max(step - KEY_STEP, 0),
        late=late,
        since=since,
        absent=[each for each in roster if each not in sites],
        error=error,
        trial=archive.opening().trial,
    )
