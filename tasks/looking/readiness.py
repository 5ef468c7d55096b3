"""The check before a party's first run. It reads no table, and writes only a few probes of random bytes."""

import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from ...core.errors import InputError
from ...core.study import COORDINATOR, Study
from ...crypto.errors import ProtocolError
from ...crypto.messages import file_name
from ...storage.exchange import Bucket, Folder
from ...storage.home import Home
from ...storage.remedies import diagnose

# Parties judge from each other's times whether a run is still open.
MAX_SKEW_SECONDS = 60
# Room for several runs of a wide study between two prunings.
MIN_FREE_BYTES = 10**9


class Caution(Exception):
    """A run would work, but the operator should know."""


@dataclass(frozen=True)
class Check:
    subject: str
    outcome: Literal["ok", "warning", "failed"]
    text: str


def attempt(subject: str, test: Callable[[], str]) -> Check:
    try:
        return Check(subject, "ok", test())
    except Caution as caution:
        return Check(subject, "warning", str(caution))
    except (InputError, ProtocolError) as error:
        return Check(subject, "failed", str(error))
    except Exception as error:  # S3 clients have their own families of errors.
        cause = diagnose(error)
        return Check(subject, "failed", f"{cause.text.rstrip('.')}. {cause.remedy}.")


def check_party(home: Home, study: Study) -> Iterator[Check]:
    folders = [home.folder] if home.name == COORDINATOR else [home.folder, home.out]
    yield attempt("Private folder", lambda: _privacy_of(home, study, folders))
    yield attempt("Disk space", lambda: _room_in(folders))
    yield from _Probe(home, study).checks()


def _privacy_of(home: Home, study: Study, folders: list[Path]) -> str:
    home.check_membership(study)
    for folder in map(_nearest, folders):
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"Cannot write in {folder}: {error.strerror}. Run as its owner, or use `chown -R` on it."
            ) from None
    if os.name != "posix":
        raise Caution(f"Who may open {home.folder} was not checked. Allow this user alone.")
    if home.folder.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise InputError(f"Other users can open {home.folder.absolute()}. Run `chmod 700` on it.")
    return f"Only its owner can open {home.folder.absolute()}, and the study lists its key."


def _room_in(folders: list[Path]) -> str:
    free, folder = min((shutil.disk_usage(_nearest(each)).free, each) for each in folders)
    if free < MIN_FREE_BYTES:
        raise InputError(
            f"{folder} has {free / 1e6:,.0f} MB free. Make room for {MIN_FREE_BYTES / 1e6:,.0f} MB."
        )
    return f"{free / 1e9:,.1f} GB are free."


def _nearest(folder: Path) -> Path:
    """A run makes the folder for its results if there is none."""
    return next(each for each in (folder, *folder.absolute().parents) if each.exists())


class _Probe:
    """Does what a run does to the exchange, in a folder that is no run's."""

    _store: Folder | Bucket

    def __init__(self, home: Home, study: Study) -> None:
        self._home, self._study = home, study
        self._folder = f"check-{secrets.token_hex(6)}"
        self._path = self._place(0, home.name)

    def checks(self) -> Iterator[Check]:
        yield (listed := attempt("Exchange: listing", self._list))
        if listed.outcome == "failed":
            return
        try:
            yield (written := attempt("Exchange: writing", self._write))
            if written.outcome != "failed":
                yield attempt("Exchange: rights", self._rights)
                yield attempt("Clock", self._clock)
        finally:
            if isinstance(self._store, Folder):
                shutil.rmtree(self._store.root / self._folder, ignore_errors=True)

    def _place(self, step: int, party: str) -> str:
        return f"{self._folder}/{file_name(step, party)}"

    def _list(self) -> str:
        store = self._home.exchange(self._study).store
        assert isinstance(store, Folder | Bucket)
        self._store = store
        if isinstance(store, Bucket):
            store.check()
        else:
            store.names("")
            _room_in([store.root])
        if caveat := self._home.exchange(self._study).caveat():
            raise Caution(caveat)
        return f"{self._home.settings.exchange or self._study.exchange} can be listed."

    def _write(self) -> str:
        store, content = self._store, secrets.token_bytes(32)
        with suppress(FileNotFoundError):  # A party that waits must be told "not yet", and not "forbidden".
            store.read(self._path)
        self._began = datetime.now(UTC)
        store.create(self._path, content)
        self._ended = datetime.now(UTC)
        if store.read(self._path) != content:
            raise InputError("A probe read back changed. Let no proxy cache or alter the exchange's files.")
        with suppress(FileExistsError):
            store.create(self._path, content)
            raise InputError("The store ignores conditional writes. Use one that honours If-None-Match.")
        return "A probe was written and read back, and a conditional write over it was refused."

    def _rights(self) -> str:
        if isinstance(self._store, Folder):
            return _sharing_of(self._store.root, self._store.root / self._folder)
        other = next(each for each in (COORDINATOR, *self._study.roster) if each != self._home.name)
        with suppress(PermissionError):
            self._store.create(self._place(0, other), b"")
            raise Caution(
                f"These credentials can write a message of {other}, and so disrupt a run. Give each party "
                "credentials of its own, with the policy from `cipherfill study policies`."
            )
        refused = f"The store refused a message in the name of {other}."
        with suppress(PermissionError):
            self._store.replace(self._place(1, self._home.name), b"")
            return f"{refused} This party could overwrite its own."
        return f"{refused} This party cannot overwrite its own."

    def _clock(self) -> str:
        written = self._store.written(self._path)
        ahead, behind = (self._began - written).total_seconds(), (written - self._ended).total_seconds()
        if (skew := max(ahead, behind)) > MAX_SKEW_SECONDS:
            raise InputError(
                f"This machine's clock is {skew:,.0f} s {'ahead of' if ahead > behind else 'behind'} the "
                "exchange's. Set both with NTP."
            )
        return f"It is within {MAX_SKEW_SECONDS} s of the clock that dates the exchange's files."


def _sharing_of(root: Path, made: Path) -> str:
    """Where a group shares the exchange, what this party makes in it must be the group's too."""
    shared, own = root.stat(), made.stat()
    if os.name == "posix" and shared.st_mode & stat.S_IWGRP:
        if own.st_gid != shared.st_gid:
            raise InputError(f"New folders in {root} do not get its group. Run `chmod g+s` on it.")
        if own.st_mode & stat.S_IRWXG != stat.S_IRWXG:
            raise InputError(f"Other parties cannot use what this one makes in {root}. Run with `umask 002`.")
    return "A shared folder does not stop a party from spoiling another's message; signatures reveal it."
