"""What a site must remember for the bound to hold over many runs.

privacy/account         what each patient has spent: a line of JSON, then 64-bit keys, what is spent, flags,
                        and since format 2 what was paid from the reserve
privacy/model.json      the shared model and the answers, which all sites hold
privacy/marks/NAME      notes on patients: a SHA-256, a format byte, then 64-bit keys and values
runs/RUN/spent.json     what the run spent its budget on
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np

from ..core.cells.fingerprints import Prints
from ..core.errors import InputError
from ..core.noisy.batches import upgraded
from ..core.noisy.shared import SharedModel
from ..core.noisy.sharing import ModelKeeper
from ..core.privacy.account import Account
from ..core.privacy.marks import Marks
from ..core.privacy.mechanism import Expense
from ..core.privacy.wording import promise
from ..core.records import validating
from ..core.schema import Record
from ..core.study import Plan
from .files import PRIVATE_FILE, write_atomically
from .state import Journal, State

ACCOUNT, MODEL, SPENT = "privacy/account", "privacy/model.json", "spent.json"
MARKS, MARKS_FORMAT = "privacy/marks", b"\x01"


class _Header(Record):
    format: Literal[1, 2]
    basis: str
    sha256: str


class Spent(Record):
    format: Literal[1]
    promise: str
    expenses: tuple[Expense, ...]


def read_account(home: Path) -> Account:
    path = home / ACCOUNT
    if path.exists():
        return _decode(path.read_bytes(), path)
    if next(home.glob(f"runs/*/{SPENT}"), None):
        raise InputError(
            f"{path} is missing, so patients could be counted twice. Restore its latest version."
        )
    return Account()


def write_account(home: Path, account: Account) -> None:
    write_atomically(home / ACCOUNT, _encode(account), mode=PRIVATE_FILE)


def read_shared_model(home: Path) -> SharedModel:
    path = home / MODEL
    with validating(str(path)):
        return (
            upgraded(SharedModel.model_validate_json(path.read_bytes())) if path.exists() else SharedModel()
        )


def read_spent(home: Path, run: str) -> Spent | None:
    path = home / "runs" / run / SPENT
    with validating(str(path)):
        return Spent.model_validate_json(path.read_bytes()) if path.exists() else None


def write_spent(home: Path, run: str, plan: Plan, expenses: list[Expense]) -> None:
    spent = Spent(format=1, promise=promise(plan), expenses=tuple(expenses))
    write_atomically(home / "runs" / run / SPENT, spent.model_dump_json(indent=2).encode(), mode=PRIVATE_FILE)


class SiteKeeper(ModelKeeper):
    def __init__(self, home: Path, run: str, plan: Plan, journal: Journal) -> None:
        self._home, self._run, self._plan, self._journal = home, run, plan, journal
        self.model = read_shared_model(home)

    def is_final(self) -> bool:
        outcome = self.model.changed and State(self._home).outcome(self.model.changed.split()[0])
        return bool(outcome and outcome.digest)

    def once(self, name: str, make: Callable[[], bytes]) -> bytes:
        return self._journal.once(name, make)

    def account(self) -> Account:
        return _decode(self.once("account", lambda: _encode(read_account(self._home))), self._home / ACCOUNT)

    def charge(self, account: Account, expenses: list[Expense]) -> None:
        # A resumed run charges it all again from the start, and must not turn the account back meanwhile.
        recorded = read_spent(self._home, self._run)
        if not recorded or len(expenses) > len(recorded.expenses):
            write_account(self._home, account)
            write_spent(self._home, self._run, self._plan, expenses)

    def marks(self, name: str) -> Marks:
        stored = self.once(f"marks-{name}", lambda: Journal(self._home / MARKS).recall(name) or MARKS_FORMAT)
        return _decode_marks(stored, self._home / MARKS / name)

    def mark(self, name: str, marks: Marks) -> None:
        self.marks(name)  # A resumed run must find them as they were.
        _write_marks(self._home, name, marks)

    def save(self, model: SharedModel) -> None:
        self.model = model
        write_atomically(self._home / MODEL, model.model_dump_json().encode(), mode=PRIVATE_FILE)


def rename_marks(home: Path, old: Prints, new: Prints) -> None:
    """For patients whose keys have changed."""
    for path in (home / MARKS).glob("[!.]*"):
        marks = _decode_marks(Journal(path.parent).recall(path.name) or MARKS_FORMAT, path)
        renamed = Marks().updated(old, new).of(marks.keys)
        _write_marks(home, path.name, Marks().updated(np.where(renamed, renamed, marks.keys), marks.values))


def _write_marks(home: Path, name: str, marks: Marks) -> None:
    Journal(home / MARKS).keep(
        name, MARKS_FORMAT + np.array([marks.keys, marks.values], dtype="<u8").tobytes()
    )


def _decode_marks(content: bytes, path: Path) -> Marks:
    if content[:1] != MARKS_FORMAT:
        raise InputError(f"{path} is from a later release. Upgrade cipherfill.")
    return Marks(*np.frombuffer(content[1:], "<u8").reshape(2, -1))


def _encode(account: Account) -> bytes:
    body = (
        account.keys.astype("<u8").tobytes()
        + account.spent.astype("<f8").tobytes()
        + account.succeeded.tobytes()
        + account.reserved.astype("<f8").tobytes()
    )
    header = _Header(format=2, basis=account.basis, sha256=hashlib.sha256(body).hexdigest())
    return header.model_dump_json().encode() + b"\n" + body


def _decode(content: bytes, path: Path) -> Account:
    line, _, body = content.partition(b"\n")
    with validating(str(path)):
        header = _Header.model_validate_json(line)
    if header.sha256 != hashlib.sha256(body).hexdigest():
        raise InputError(
            f"{path} is damaged, so patients could be counted twice. Restore its latest version."
        )
    count = len(body) // (17 if header.format == 1 else 25)
    keys, spent = np.frombuffer(body, "<u8", count), np.frombuffer(body, "<f8", count, 8 * count)
    succeeded, reserved = (
        np.frombuffer(body, bool, count, 16 * count),
        np.frombuffer(body[17 * count :], "<f8"),
    )
    return Account(header.basis, keys, spent, succeeded, reserved=reserved)
