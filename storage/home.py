"""A party's private folder: its settings, its identity, the study it approved, and its state."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

from filelock import FileLock, Timeout
from pydantic import Field, model_validator

from ..core.cells.harmonising import Own
from ..core.errors import InputError
from ..core.records import validating
from ..core.schema import Name, Record, Schema
from ..core.study import COORDINATOR, Member, Study
from ..crypto.errors import ProtocolError
from ..crypto.identity import Identity
from .documents import read_toml, validate
from .exchange import Exchange
from .files import PRIVATE_FILE, PRIVATE_FOLDER, write_atomically
from .state import State
from .study_file import read_study, toml

if TYPE_CHECKING:
    from .tables import Table

SETTINGS, KEY, APPROVED, READING = "site.toml", "identity.key", "approved.toml", "reading.toml"
_OF_READING = {"encoding", "separator", "decimal", "sheet", "header_row", "empty_rows"}


class PartySettings(Record):
    """Relative paths start from the party's folder."""

    format: Literal[1]
    name: Name
    table: str | None = None
    encoding: str | None = None
    separator: str | None = Field(default=None, min_length=1, max_length=1)
    decimal: str | None = None
    sheet: str | None = None
    header_row: int | None = Field(default=None, ge=1)
    empty_rows: bool | None = None
    """Whether a row of bare separators is a patient with nothing recorded."""
    database: str | None = None
    query: str | None = None
    out: str = "out"
    exchange: str | None = None
    """Where this machine finds the study's exchange, if not where the study says."""
    columns: dict[str, Own] = Field(default_factory=dict)
    """How this site writes the study's columns, where it differs."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = tuple(each is not None for each in (self.table, self.database, self.query))
        if self.name == COORDINATOR and any(given):
            raise ValueError("the coordinator holds no data; give it no table or query")
        if self.name != COORDINATOR and given not in ((True, False, False), (False, True, True)):
            raise ValueError("a site needs either a table, or a database and a query")
        return self


def read_card(path: Path) -> Member:
    return validate(Member, {key: value for key, value in read_toml(path).items() if key != "format"}, path)


class Home:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        if not (folder / SETTINGS).is_file():
            raise InputError(f"{folder} has no {SETTINGS}. Run `cipherfill site init` there, or give --home.")
        self.settings = validate(PartySettings, read_toml(folder / SETTINGS), folder / SETTINGS)
        self.name, self.state = self.settings.name, State(folder)
        self.card, self.out = folder / f"{self.name}.pub", folder / self.settings.out
        self.inputs = [folder / self.settings.table] if self.settings.table else []

    @classmethod
    def create(cls, folder: Path, **given: str | int | None) -> Self:
        with validating("site init"):
            settings = PartySettings.model_validate({"format": 1, **given})
        if (folder / KEY).exists() or (folder / SETTINGS).exists():
            raise InputError(
                f"{folder} already holds an identity. Edit its {SETTINGS}, or replace the key with "
                "`cipherfill site rekey`."
            )
        try:
            for each in [folder] if settings.name == COORDINATOR else [folder, folder / settings.out]:
                each.mkdir(mode=PRIVATE_FOLDER, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make {error.filename}: {error.strerror}. Choose another folder."
            ) from None
        _make_identity(folder, settings.name)
        write_atomically(
            folder / SETTINGS,
            _as_toml(settings.model_dump(exclude_none=True, exclude={"columns"})),
            mode=PRIVATE_FILE,
        )
        return cls(folder)

    def replace_key(self) -> None:
        """All else stays: the guard on reruns and the privacy account must outlive any key."""
        with self.locked(seconds=0):
            for run in self.state.unfinished():
                self.state.end(run, error="It was interrupted, and the key was replaced.")
            _make_identity(self.folder, self.name)

    def require(self, *, coordinator: bool) -> None:
        if (self.name == COORDINATOR) != coordinator:
            command = "site join" if coordinator else "coordinate"
            raise InputError(f"{self.folder} belongs to {self.name}. Use `cipherfill {command}` there.")

    def identity(self) -> Identity:
        path = self.folder / KEY
        try:
            exposed = os.name == "posix" and path.stat().st_mode & 0o077
            identity = Identity.from_pem(path.read_bytes())
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"{path} is missing or damaged. Restore it, or run `cipherfill site rekey`."
            ) from None
        if exposed:
            raise InputError(f"Other users can read {path}. Run `chmod 600` on it.")
        return identity

    def check_membership(self, study: Study) -> None:
        if (study.roster | {COORDINATOR: study.coordinator}).get(self.name) != self.identity().public:
            raise InputError(
                f"The study does not list {self.name} with this folder's key. Send {self.card} to its author."
            )

    def approved(self) -> Study | None:
        return read_study(self.folder / APPROVED) if (self.folder / APPROVED).exists() else None

    def approve(self, study: Study, source: Path) -> list[str]:
        """Also settles how the table is read, and returns what to tell the operator of that."""
        self.check_membership(study)
        write_atomically(self.folder / APPROVED, source.read_bytes(), mode=PRIVATE_FILE)
        if not self.inputs:
            return []
        from .tables.approved import in_words, record_dialect

        try:
            found = "; ".join(in_words(record_dialect(self.inputs[0], self._stated, self.folder / READING)))
        except InputError as error:
            return [f"{error} Then approve again, to settle how the table is read."]
        remedy = f"If that is wrong, set it in {SETTINGS}."
        return [f"Every run will read {self.inputs[0].name} so: {found}. {remedy}"] if found else []

    def study(self) -> Study:
        if not (study := self.approved()):
            raise InputError(f"{self.name} has approved no study. Run `cipherfill site approve study.toml`.")
        self.check_membership(study)
        return study

    def exchange(self, study: Study) -> Exchange:
        location = self.settings.exchange or study.exchange
        return Exchange.at(location if "://" in location else str(self.folder / location))

    def table(self, study: Study) -> "Table":
        """In the study's names, codes and units."""
        from .tables import read_query

        database, query = self.settings.database, self.settings.query
        table = read_query(database, query) if database and query else self._file(study.table)
        return table.harmonised(self.settings.columns, study.table).under(study.table)

    def _file(self, schema: Schema) -> "Table":
        from .tables.approved import check_names, guess, read_as_recorded, record_dialect

        path, record = self.inputs[0], self.folder / READING
        if not record.exists():
            if not (self.folder / APPROVED).exists():
                return guess(path, self._stated)
            # It approved under release 0.2, or before it had a table.
            record_dialect(path, self._stated, record)
        table = read_as_recorded(path, self._stated, record)
        check_names(table, schema, self.settings.columns)
        return table

    @property
    def _stated(self) -> dict[str, object]:
        return self.settings.model_dump(include=_OF_READING, exclude_none=True)

    @contextmanager
    def locked(self, seconds: float) -> Iterator[None]:
        """One process at a time acts for a party. The lock goes when its process dies."""
        lock = FileLock(self.folder / "lock", timeout=seconds, mode=PRIVATE_FILE)
        try:
            lock.acquire()
        except Timeout:
            raise ProtocolError(f"{self.name} is still busy with a run. Let that one end first.") from None
        try:
            self.state.erase_secrets()
            yield
        finally:
            lock.release()


def _make_identity(folder: Path, name: str) -> None:
    identity = Identity()
    write_atomically(folder / KEY, identity.to_pem(), mode=PRIVATE_FILE)
    write_atomically(folder / f"{name}.pub", _as_toml({"format": 1, "name": name, "key": identity.public}))


def _as_toml(content: dict[str, object]) -> bytes:
    return "".join(f"{key} = {toml(value)}\n" for key, value in content.items()).encode()
