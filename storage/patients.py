"""What a site remembers of who its patients are. It is as private as the table.

privacy/patients    a line of JSON, then each row's 64-bit key, a flag, and 32 bits for each of its cells
runs/RUN/summed     "some" or "none": whether the run could sum any patient
"""

import hashlib
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from ..core.errors import InputError
from ..core.privacy.tracing import Doubt, Rows
from ..core.records import validating
from ..core.schema import Record
from .files import PRIVATE_FILE, write_atomically

PATIENTS, SUMMED = "privacy/patients", "summed"


class Memory(Record):
    turnover: float
    """Secret: see `tracing.TURNOVER`."""
    runs: tuple[str, ...] = ()
    """Those that the account beside this file is known to cover."""
    open_runs: tuple[str, ...] = ()
    """Those that began on that account, and have yet to be compared with the exchange."""
    doubts: dict[Doubt, int] = Field(default_factory=dict)
    """Those of the last run, with the patients whom each concerned."""
    lasting: dict[Doubt, int] = Field(default_factory=dict)
    """Over all runs, those that nothing can undo."""
    decisions: tuple[str, ...] = ()
    """The operator's, each with its date."""


class _Header(Record):
    format: Literal[1]
    memory: Memory
    basis: str
    columns: tuple[str, ...]
    sha256: str


def read_patients(home: Path) -> tuple[Memory, Rows] | None:
    path = home / PATIENTS
    if not path.exists():
        return None
    line, _, body = path.read_bytes().partition(b"\n")
    with validating(str(path)):
        header = _Header.model_validate_json(line)
    if header.sha256 != hashlib.sha256(body).hexdigest():
        raise InputError(
            f"{path} is damaged, so patients could be counted twice. Restore its latest version."
        )
    width = len(header.columns)
    count = len(body) // (9 + 4 * width)
    keys, present = np.frombuffer(body, "<u8", count), np.frombuffer(body, bool, count, 8 * count)
    marks = np.frombuffer(body[9 * count :], "<u4").reshape(count, width)
    return header.memory, Rows(header.basis, keys, header.columns, marks, present)


def write_patients(home: Path, memory: Memory, rows: Rows) -> None:
    body = rows.keys.astype("<u8").tobytes() + rows.present.tobytes() + rows.marks.astype("<u4").tobytes()
    digest = hashlib.sha256(body).hexdigest()
    header = _Header(format=1, memory=memory, basis=rows.basis, columns=rows.columns, sha256=digest)
    write_atomically(home / PATIENTS, header.model_dump_json().encode() + b"\n" + body, mode=PRIVATE_FILE)


def mark_run(home: Path, run: str, *, summed_nobody: bool) -> None:
    write_atomically(home / "runs" / run / SUMMED, b"none" if summed_nobody else b"some", mode=PRIVATE_FILE)


def summed_nobody(home: Path, run: str) -> bool | None:
    """None if the run bears no mark."""
    path = home / "runs" / run / SUMMED
    return path.read_bytes() == b"none" if path.exists() else None
