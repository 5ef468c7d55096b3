"""A site's record of how its file is read. With it, a run guesses nothing from the rows.

Otherwise one patient could change how all the others are read, and no bound on one patient would hold.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal

import tomlkit

from ...core.cells.harmonising import Harmonising
from ...core.cells.parsing import column_places
from ...core.errors import InputError
from ...core.schema import Record, Schema
from ..documents import read_toml, validate
from ..files import PRIVATE_FILE, write_atomically
from .decoding import SO_FAR_ASCII
from .dialect import APPROVE_AGAIN, Dialect, expectations
from .reading import read_in
from .table import Table

_HEADING = "# How this site's table is read. `cipherfill site approve` writes this; site.toml overrides it.\n"

Stated = Mapping[str, object]
"""The settings of site.toml that bear on reading."""


class _Approved(Record):
    format: Literal[1]
    stated: Dialect
    found: Dialect


def record_dialect(table: Path, stated: Stated, record: Path) -> Dialect:
    """Guess what is not stated, for the last time."""
    found = guess(table, stated).dialect
    parts = {"stated": dict(stated), "found": found.model_dump(exclude_defaults=True)}
    write_atomically(record, (_HEADING + tomlkit.dumps({"format": 1, **parts})).encode(), mode=PRIVATE_FILE)
    return found


def guess(table: Path, stated: Stated) -> Table:
    return read_in(table, Dialect.model_validate(stated))


def read_as_recorded(table: Path, stated: Stated, record: Path) -> Table:
    """A setting that has been edited since takes the place of what was recorded."""
    approved = validate(_Approved, read_toml(record), record)
    edited = {key: value for key, value in stated.items() if value != getattr(approved.stated, key)}
    if "decimal" in edited:
        edited["other_decimal"] = ()
    try:
        return read_in(table, approved.found.with_(**edited, settled=True))
    except InputError as error:
        if APPROVE_AGAIN in str(error) or not table.is_file():
            raise
        raise InputError(f"{error} {APPROVE_AGAIN}") from None


def check_names(table: Table, schema: Schema, own_columns: Harmonising) -> None:
    """Or another separator, or a header that has moved, would leave a site with nothing but gaps."""
    if expectations(schema, own_columns).keys().isdisjoint(column_places(table.frame)):
        raise InputError(f"{table.name} has none of the study's columns in its header. {APPROVE_AGAIN}")


def in_words(dialect: Dialect) -> Iterator[str]:
    """For whoever approves, who can tell a wrong guess."""
    if dialect.encoding:
        yield "encoding " + (
            "UTF-8 or Windows-1252" if dialect.encoding == SO_FAR_ASCII else dialect.encoding
        )
    if dialect.sheet:
        yield f"sheet {dialect.sheet!r}"
    if dialect.separator:
        yield f"separator {dialect.separator!r}"
    if dialect.decimal:
        others = ", ".join(map(repr, dialect.other_decimal))
        yield f"decimal mark {dialect.decimal!r}" + f" (the other one in {others})" * bool(others)
    if dialect.header_row:
        yield f"names in row {dialect.header_row}"
    for note in dialect.notes:
        yield f"the row {note[:60]!r} is no patient"
    if dialect.empty_rows:
        yield "an empty row is a patient with nothing recorded"
