"""A site's care that no patient is paid for twice: before each noisy run, and when its operator decides."""

import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from ..core.cells.columns import read_labels
from ..core.cells.fingerprints import Prints, of_texts
from ..core.cells.parsing import find_column
from ..core.cells.patients import refuse_visits, repeating_ids, rows_of_repeated_ids
from ..core.errors import InputError
from ..core.noisy.shares import budget_of
from ..core.privacy import wording
from ..core.privacy.account import Account, basis_of, patient_keys
from ..core.privacy.mechanism import Keeper
from ..core.privacy.tracing import NEVER, TURNOVER, Doubt, Rows, Traced, renamed, trace
from ..core.schema import Cells
from ..core.spelling import MISSING
from ..core.study import COORDINATOR, Study
from ..crypto.chain import KEY_STEP
from ..crypto.errors import BadMessage
from ..crypto.messages import Message, file_name
from ..storage.home import Home
from ..storage.patients import Memory, mark_run, read_patients, summed_nobody, write_patients
from ..storage.privacy import read_account, read_spent, rename_marks, write_account
from ..storage.tables import Table

LASTING: tuple[Doubt, ...] = ("matched", "changed", "visits")


class Register:
    """The account and the remembered rows, beside the table as it is now."""

    def __init__(self, home: Home, study: Study, table: Table, cells: Cells) -> None:
        """`cells` are those to be summed, which may be an earlier version of the table's."""
        self._home, self._study, self._table, self._cells = home, study, table, cells
        self._account = read_account(home.folder)
        self._memory, self._known = _remembered(home, self._account)
        self._keys = patient_keys(cells, study.table)
        self.forgotten = forgotten_runs(home, study)

    def examine(self) -> Traced:
        """What a run would do now. Nothing is written."""
        schema, everyone = self._study.table, np.unique(self._keys)
        if self.forgotten:
            return Traced(self._account, self._known, everyone, {"restored": len(everyone)})
        traced = self._trace(self._memory.turnover)
        if schema.patient is not None:
            return traced
        # An older study may not say what a patient is. A refusal now would turn on a single second visit.
        repeated = rows_of_repeated_ids(schema, frame := self._table.frame)
        doubts: dict[Doubt, int] = {"repeated": int(repeated.sum())} if repeated.any() else {}
        if any(repeating_ids(schema, frame[~repeated])):
            doubts["visits"] = len(everyone)
        withheld = np.union1d(traced.withheld, patient_keys(self._table.cells(self._study), schema)[repeated])
        return replace(traced, withheld=withheld, doubts=traced.doubts | doubts)

    @property
    def in_doubt(self) -> bool:
        """Whether patients are left out until the operator decides."""
        return bool(self.examine().doubts.keys() & {"renewed", "restored"})

    def doubts(self) -> list[str]:
        return [wording.doubt(*each) for each in self.examine().doubts.items()]

    def open(self, run: str) -> Prints:
        """Bring the account up to date for a run. Returns the keys that the run must not sum."""
        mark_run(self._home.folder, run, summed_nobody=bool(self.forgotten))
        self._settle(each for each in self._memory.open_runs if each not in self.forgotten)
        self._memory = self._memory.model_copy(update={"open_runs": (run,)})
        self._save(traced := self.examine())
        return traced.withheld

    def rename(self, names: Mapping[str, str]) -> int:
        """From old ids to new, in canonical spelling. Returns how many were known."""
        old, new = of_texts(names), of_texts(names.values())
        if not (self._study.table.patient and (count := int(np.isin(old, self._known.keys).sum()))):
            raise InputError("None of the map's old ids is one that this site has used. Are they swapped?")
        self._account, self._known = renamed(
            self._account, self._known, old, new, basis_of(self._study.table)
        )
        rename_marks(self._home.folder, old, new)
        self._save(self.examine(), decision=f"gave new ids to {count:,} patients, by a map")
        return count

    def accept(self) -> None:
        """The operator vouches that whoever matches no earlier patient is new."""
        if self.forgotten:
            raise InputError(self.doubts()[0])
        self._save(self._trace(NEVER), decision="vouched that the patients who match no earlier one are new")

    def forget(self) -> None:
        """Erase what is remembered of the cells of those who have left. Their debts stay."""
        if self.in_doubt:
            raise InputError(
                "It is in doubt who has left. Settle that first: see `cipherfill site patients`."
            )
        traced = replace(self.examine(), rows=Rows.of(self._cells, self._study.table))
        self._save(traced, decision="erased what was remembered of the patients who had left")

    def write_off(self) -> int:
        """All who are in doubt are taken to have spent everything. Returns how many they are."""
        budget, doubtful = budget_of(self._study), self.examine().withheld
        if not self.in_doubt:
            raise InputError("No patient is in doubt, so there is nothing to write off.")
        owing = np.union1d(doubtful, self._account.keys) if self.forgotten else doubtful
        self._account = self._account.written_off(owing, budget.rho, budget.reserve)
        self._known = Rows.of(self._cells, self._study.table)
        self._settle(self.forgotten)
        self.forgotten = ()
        self._save(self._trace(NEVER), decision=f"wrote off the budget of {len(owing):,} patients")
        return len(owing)

    def _trace(self, turnover: float) -> Traced:
        schema, frame = self._study.table, self._table.frame
        ids = read_labels(frame[find_column(frame, schema.patient)], MISSING)[1] if schema.patient else ()
        return trace(self._account, self._known, self._cells, schema, ids, turnover)

    def _settle(self, runs: Iterable[str]) -> None:
        settled = (*self._memory.runs, *runs)
        still_open = tuple(each for each in self._memory.open_runs if each not in settled)
        self._memory = self._memory.model_copy(update={"runs": settled, "open_runs": still_open})

    def _save(self, traced: Traced, decision: str = "") -> None:
        """The account comes first: handing a debt on twice is safe, and forgetting to is not."""
        memory = self._memory
        lasting = Counter(memory.lasting) + Counter({kind: traced.doubts.get(kind, 0) for kind in LASTING})
        dated = [f"On {datetime.now(UTC):%Y-%m-%d} the operator {decision}."] * bool(decision)
        self._memory = memory.model_copy(
            update={
                "doubts": traced.doubts,
                "lasting": dict(lasting),
                "decisions": (*memory.decisions, *dated),
            }
        )
        self._known = traced.rows
        self._account = traced.account.opened_for(self._known.keys, traced.account.basis)
        write_account(self._home.folder, self._account)
        if len(traced.links[0]):
            rename_marks(self._home.folder, *traced.links)
        write_patients(self._home.folder, self._memory, self._known)


def forgotten_runs(home: Home, study: Study) -> tuple[str, ...]:
    """Those in which the site has signed a noisy upload that its account was not charged for."""
    account = read_account(home.folder)
    memory, known = _remembered(home, account)
    in_step = np.isin(known.keys, account.keys).all()

    def sent_more(run: str) -> bool:
        # The folder may have been copied while a run was under way, or its account restored alone.
        spent = read_spent(home.folder, run) if run in memory.open_runs and in_step else None
        paid = max((each.round for each in spent.expenses if each.sent), default=0) if spent else 0
        return (uploaded(home, study, run, paid + 1) or "").startswith(wording.NOISY)

    unsettled = (run for run in home.exchange(study).runs() if run not in memory.runs)
    return tuple(run for run in unsettled if not summed_nobody(home.folder, run) and sent_more(run))


def uploaded(home: Home, study: Study, run: str, round: int) -> str | None:
    """The kind of summary that the exchange holds for that round, if this site has signed one."""
    keys = {each.sites[home.name] for each in study.rosters if home.name in each.sites}
    name = file_name(KEY_STEP + round, home.name)
    with suppress(BadMessage):  # Anyone can write rubbish there. The audit names it.
        message = Message.read(name, home.exchange(study).get(run, name) or b"", may_be_pruned=True)
        if message.header.run == run and message.prunable and any(map(message.is_signed_by, keys)):
            return message.header.summary
    return None


def withheld_from(run: str, register: Callable[[], Register], keeper: Keeper) -> Prints:
    """It may raise debts, so it comes before the keeper reads the account. A resumed run gets the same."""
    return np.frombuffer(keeper.once("withheld", lambda: register().open(run).astype("<u8").tobytes()), "<u8")


def check_settled(study: Study, frame: pd.DataFrame | None = None) -> None:
    """Before a party agrees to a study. Older studies may leave it open, unless the table shows visits."""
    if study.noisy and frame is not None:
        refuse_visits(study.table, frame)
    if study.noisy and study.table.patient is None and study.format > 2:
        raise InputError(wording.UNSETTLED)


def notices(home: Home) -> list[str]:
    """For the operator: what the last run made of the table."""
    memory, _ = read_patients(home.folder) or (None, None)
    return [wording.doubt(*each) for each in memory.doubts.items()] if memory else []


def caveats(home: Home, study: Study) -> list[str]:
    """All that this site knows to stand against the bound, over all its runs."""
    if home.name == COORDINATOR:
        return []
    memory, _ = read_patients(home.folder) or (None, None)
    doubts = memory.doubts | memory.lasting if memory else {}
    most = read_account(home.folder).spent.max(initial=0)
    spent = filter(None, (read_spent(home.folder, run) for run in home.state.runs()))
    weaker = study.noisy and any(wording.colluders_in(each.promise) < study.noisy.colluders for each in spent)
    return [
        *[wording.FEWER_COLLUDERS] * bool(weaker),
        *[wording.SENT_EXACT] * (next(home.state.versions(), None) is not None),
        *[wording.OVERSPENT] * bool(study.noisy and most > budget_of(study).rho * (1 + 1e-6)),
        *(wording.doubt(kind, count) for kind, count in doubts.items() if kind not in wording.KEEP_THE_BOUND),
    ]


def _remembered(home: Home, account: Account) -> tuple[Memory, Rows]:
    if stored := read_patients(home.folder):
        return stored
    # Runs of earlier releases bear no mark. One that does was charged to an account that is now lost.
    unmarked = tuple(run for run in home.state.runs() if summed_nobody(home.folder, run) is None)
    memory = Memory(turnover=secrets.SystemRandom().uniform(*TURNOVER), open_runs=unmarked)
    return memory, Rows.known_to(account)
