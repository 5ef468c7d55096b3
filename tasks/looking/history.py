"""All that a site has shared, from its own folder: the facts of the data protection officer's page."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count, takewhile

from ...core.noisy.shares import budget_of
from ...core.privacy import wording
from ...core.study import Study
from ...storage.home import APPROVED, Home
from ...storage.patients import read_patients
from ...storage.privacy import read_account, read_spent
from .. import patients


@dataclass(frozen=True)
class PastRun:
    run: str
    ended: str
    totals: str
    """A key of `wording.TOTALS`, or `UNKNOWN`."""
    spent_on: dict[str, float]
    digest: str | None

    @property
    def time(self) -> datetime:
        return datetime.strptime(self.run[:15], "%Y%m%d-%H%M%S").replace(tzinfo=UTC)


UNKNOWN = "not known"


@dataclass(frozen=True)
class Balance:
    """Shares are of one patient's budget."""

    patients: int
    epsilon: float
    """The most that a patient has spent."""
    left: float
    """To that patient."""
    reserve: float
    left_in_reserve: float
    """To the patient who has least there."""


@dataclass(frozen=True)
class History:
    site: str
    study: Study
    approved: datetime
    runs: list[PastRun]
    balance: Balance | None
    caveats: list[str]
    decisions: Sequence[str]

    def spent_on(self) -> dict[str, tuple[int, float]]:
        """For each purpose: the runs that spent on it, and the most that one of them charged a patient."""
        most = defaultdict[str, float](float)
        for what, share in (each for run in self.runs for each in run.spent_on.items()):
            most[what] = max(most[what], share)
        runs = Counter(what for run in self.runs for what in run.spent_on)
        return {what: (runs[what], share) for what, share in most.items()}


def history_of(home: Home, study: Study) -> History:
    memory, _ = read_patients(home.folder) or (None, None)
    forgotten = patients.forgotten_runs(home, study)
    own = set(home.state.runs())
    own |= {run for run in set(home.exchange(study).runs()) - own if patients.uploaded(home, study, run, 1)}
    runs = [_past_run(home, study, run) for run in sorted(own)]
    caveats = patients.caveats(home, study)
    if any("exact" in each.totals or each.totals == UNKNOWN for each in runs):
        caveats.append(wording.SENT_EXACT)
    if forgotten and not (memory and "restored" in memory.doubts):
        caveats.append(wording.doubt("restored", len(read_account(home.folder).keys)))
    return History(
        site=home.name,
        study=study,
        approved=datetime.fromtimestamp((home.folder / APPROVED).stat().st_mtime, UTC),
        runs=runs,
        balance=_balance(home, study) if study.noisy else None,
        caveats=list(dict.fromkeys(caveats)),
        decisions=memory.decisions if memory else (),
    )


def _balance(home: Home, study: Study) -> Balance:
    account, budget = read_account(home.folder), budget_of(study)
    return Balance(
        patients=int(((account.spent > 0) & ~account.succeeded).sum()),
        epsilon=budget.epsilon_spent(account),
        left=float(budget.left(account).min(initial=1)),
        reserve=budget.reserve,
        left_in_reserve=float(budget.left_in_reserve(account).min(initial=budget.reserve)),
    )


def _past_run(home: Home, study: Study, run: str) -> PastRun:
    outcome, spent = home.state.outcome(run), read_spent(home.folder, run)
    digest = outcome.digest if outcome else None
    # An error's text may quote a cell, so the page says only that there was one.
    ended = (
        "whole"
        if digest
        else "ended early"
        if outcome
        else "open"
        if run in home.state.runs()
        else "forgotten"
    )
    summaries = {each.summary for each in home.state.ledger(run)} or _in_the_exchange(home, study, run)
    totals = UNKNOWN if digest and not summaries else wording.totals_of(summaries)
    return PastRun(run, ended, totals, wording.spent_on(spent.expenses if spent else ()), digest)


def _in_the_exchange(home: Home, study: Study, run: str) -> set[str]:
    """The kinds of the site's uploads, for a run whose ledger has been deleted."""
    kinds = (patients.uploaded(home, study, run, round) or "" for round in count(1))
    return set(takewhile(bool, kinds))
