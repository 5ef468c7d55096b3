"""What a party remembers of its runs.

runs/RUN/journal/       secrets and sent messages, for resuming; erased when the run ends
runs/RUN/ledger/        see `ledger`
runs/RUN/outcome.json   how the run ended
rows/                   fingerprints of each version of the table that has been summed
rows/last               the version that was summed last: see `rows`
"""

import hashlib
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from ..core.cells.fingerprints import Prints
from ..core.errors import InputError
from ..core.records import validating
from ..core.schema import Record
from ..crypto.messages import is_run
from .files import PRIVATE_FILE, PRIVATE_FOLDER, write_atomically
from .ledger import Ledger


class Journal:
    """Makes each thing once a run, however often the process restarts. Without a folder, keeps nothing."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder

    def recall(self, name: str) -> bytes | None:
        if self._folder is None or not (self._folder / name).exists():
            return None
        stored = (self._folder / name).read_bytes()
        content = stored[32:]
        if stored[:32] != hashlib.sha256(content).digest():
            raise InputError(
                f"{self._folder / name} is damaged, so this run cannot be resumed. Start a new one."
            )
        return content

    def keep(self, name: str, content: bytes) -> None:
        if self._folder:
            write_atomically(
                self._folder / name, hashlib.sha256(content).digest() + content, mode=PRIVATE_FILE
            )

    def once(self, name: str, make: Callable[[], bytes]) -> bytes:
        if (content := self.recall(name)) is None:
            self.keep(name, content := make())
        return content

    def last_message(self) -> bytes | None:
        paths = sorted(self._folder.glob("*.msg")) if self._folder else []
        return self.recall(paths[-1].name) if paths else None


class Outcome(Record):
    format: Literal[1]
    digest: str | None = None
    """Of the closing message, if the run is whole."""
    error: str | None = None
    """May quote a cell."""


class State:
    def __init__(self, folder: Path, *, durable: bool = True) -> None:
        self.folder, self._durable = folder, durable

    def runs(self) -> list[str]:
        return sorted(path.name for path in (self.folder / "runs").glob("*") if is_run(path.name))

    def unfinished(self) -> list[str]:
        return [run for run in self.runs() if not (self._run(run) / "outcome.json").exists()]

    def begin(self, run: str) -> None:
        for folder in (self.folder, self.folder / "runs", self._run(run)):
            folder.mkdir(mode=PRIVATE_FOLDER, parents=True, exist_ok=True)

    def journal(self, run: str) -> Journal:
        return Journal(self._run(run) / "journal")

    def ledger(self, run: str) -> Ledger:
        return Ledger(self._run(run) / "ledger", durable=self._durable)

    def outcome(self, run: str) -> Outcome | None:
        path = self._run(run) / "outcome.json"
        with validating(str(path)):
            return Outcome.model_validate_json(path.read_bytes()) if path.exists() else None

    def end(self, run: str, *, digest: str | None = None, error: str | None = None) -> None:
        """The outcome comes first: a run without its journal must never start again."""
        outcome = Outcome(format=1, digest=digest, error=error).model_dump_json(indent=2)
        write_atomically(
            self._run(run) / "outcome.json", outcome.encode(), mode=PRIVATE_FILE, durable=self._durable
        )
        self.erase_secrets()

    def expire(self, seconds: float) -> None:
        """End the runs in which this party has sent nothing for so long. It needs no exchange."""
        for run in self.unfinished():
            written = [each.stat().st_mtime for each in self._run(run).glob("journal/*")]
            if written and time.time() - max(written) > seconds:
                self.end(run, error="It was interrupted, and its secrets expired before it was resumed.")

    def erase_secrets(self) -> None:
        """Of all runs that have ended."""
        for journal in (self.folder / "runs").glob("*/journal"):
            if journal.with_name("outcome.json").exists():
                shutil.rmtree(journal)

    def versions(self) -> Iterator[Prints]:
        for path in (self.folder / "rows").glob("*.u64"):
            content = path.read_bytes()
            if path.name != _name_of(content):
                raise InputError(f"{path} is damaged. Restore it; without it, the guard on reruns is weaker.")
            yield np.frombuffer(content, "<u8")

    def remember(self, rows: Prints) -> None:
        self.folder.mkdir(mode=PRIVATE_FOLDER, parents=True, exist_ok=True)
        content = np.sort(rows).astype("<u8").tobytes()
        path = self.folder / "rows" / _name_of(content)
        write_atomically(path, content, mode=PRIVATE_FILE, durable=self._durable)

    def last_summed(self) -> bytes | None:
        return Journal(self.folder / "rows").recall("last")

    def keep_summed(self, packed: bytes) -> None:
        Journal(self.folder / "rows").keep("last", packed)

    def _run(self, run: str) -> Path:
        return self.folder / "runs" / run


def _name_of(fingerprints: bytes) -> str:
    return f"{hashlib.sha256(fingerprints).hexdigest()[:16]}.u64"
