"""How a study's runs stand, from the exchange and a party's own folder. Nothing here is verified."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import islice
from typing import Literal

from ..core.noisy.shares import budget_of
from ..core.schema import Record
from ..core.study import COORDINATOR, Study
from ..crypto.bodies import Abort, explain
from ..crypto.chain import HELLO_STEP, KEY_STEP, present_at
from ..crypto.errors import BadMessage
from ..crypto.messages import file_name
from ..storage.home import Home
from ..storage.privacy import read_account
from .audit import Archive, Missing
from .party import is_stale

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


class Budget(Record):
    epsilon: float
    delta: float
    spent: float
    """By the patient who has spent most."""
    patients: int


class Status(Record):
    format: Literal[1] = 1
    study: str
    party: str
    current: Run | None
    recent: list[Run]
    """Newest first."""
    privacy: Budget | None


def status_of(home: Home, study: Study) -> Status:
    runs, budget = list(islice(_runs(home, study), RECENT + 1)), None
    current = runs.pop(0) if runs and runs[0].state == "running" else None
    if (bound := study.noisy) and home.name != COORDINATOR:
        account = read_account(home.folder)
        spent, most = account.spent, budget_of(study).epsilon_spent(account)
        budget = Budget(epsilon=bound.epsilon or 0, delta=bound.delta, spent=most, patients=len(spent))
    return Status(study=study.name, party=home.name, current=current, recent=runs[:RECENT], privacy=budget)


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
    )
