"""What must be known beforehand for each cell to be read without regard to any other row."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field

from ...core.cells.harmonising import Harmonising
from ...core.errors import InputError
from ...core.schema import Record, Schema
from ...core.spelling import canonical, missing_keys, name_key

APPROVE_AGAIN = "If the export has changed, run `cipherfill site approve` again."


class Dialect(Record):
    """All that a file leaves open. Unless it is `settled`, what is None is guessed from the rows."""

    encoding: str | None = None
    separator: str | None = Field(default=None, min_length=1, max_length=1)
    decimal: str | None = None
    other_decimal: tuple[str, ...] = ()
    """The columns that have the other decimal mark."""
    sheet: str | None = None
    header_row: int | None = None
    notes: tuple[str, ...] = ()
    """Rows that are no patients, such as labels under the header."""
    numbered: bool = False
    """The first column holds numbers or ids, so a row that starts with a phrase or "Total" is a note."""
    empty_rows: bool | None = None
    """Whether a row of bare separators is a patient with nothing recorded."""
    settled: bool = False

    def with_(self, **found: Any) -> Self:
        return self.model_copy(update=found)

    def require(self, setting: str, name: str) -> None:
        if self.settled and getattr(self, setting) is None:
            raise InputError(f"{name} is not the kind of file that this site approved. {APPROVE_AGAIN}")


@dataclass(frozen=True)
class Expected:
    """What the study and the site's settings say that a column holds. Spellings are canonical."""

    numeric: bool
    words: frozenset[str]
    """Levels, and the site's own codes."""
    gaps: frozenset[str]


Expectations = Mapping[str, Expected]
"""By the key of the site's own name for the column."""


def expectations(schema: Schema, own_columns: Harmonising) -> Expectations:
    words = {name_key(name): set[str]() for name in (schema.group, schema.patient) if name}
    for column in schema.columns:
        for name, levels in column.only_if:
            words.setdefault(name_key(name), set()).update(map(canonical, levels))
    gaps = missing_keys(schema.missing)
    expected = {
        key: Expected(any(each[:1] in ("<", ">") for each in some), frozenset(some), gaps)
        for key, some in words.items()
    }
    for column in schema.columns:
        known, gaps = frozenset(map(canonical, column.levels)), missing_keys(schema.missing + column.missing)
        expected[name_key(column.name)] = Expected(column.numeric, known, gaps)
    renamed = {}
    for name, own in own_columns.items():
        if each := expected.pop(name_key(name), None):
            codes = {canonical(code) for code, level in own.codes.items() if level}
            blanks = {canonical(code) for code, level in own.codes.items() if not level}
            renamed[name_key(own.name or name)] = Expected(
                each.numeric, each.words | codes, each.gaps | blanks
            )
    return expected | renamed
