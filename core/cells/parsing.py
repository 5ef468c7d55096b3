"""From a user's frame, of text or native dtypes, to the numbers that the model works on."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Literal

import numpy as np
import pandas as pd

from ..errors import InputError, each_of
from ..schema import MAX_MAGNITUDE, Cells, Column, Finding, Flags, Floats, Indices, Schema
from ..spelling import MISSING, canonical, limit_of, missing_keys, name_key, spell
from .columns import Distinct, has_numeric_dtype, read_column, read_labels, with_limits
from .conditions import label_meets, with_conditions

Locate = Callable[[int | None], str]
"""Names the row at a position as the user sees it, "lyon.csv, row 14"; or, given None, the table."""


def locate_in(name: str) -> Locate:
    """For a table without a header line, whose first row is row 1."""
    return lambda row: name if row is None else f"{name}, row {row + 1}"


def column_places(frame: pd.DataFrame) -> dict[str, int]:
    """The position of each column, by the form in which names are compared."""
    return {name_key(label): place for place, label in enumerate(frame.columns)}


def find_column(frame: pd.DataFrame, name: str) -> Hashable | None:
    place = column_places(frame).get(name_key(name))
    return None if place is None else frame.columns[place]


def absent_columns(frame: pd.DataFrame, schema: Schema) -> list[str]:
    places = column_places(frame)
    return [column.name for column in schema.columns if name_key(column.name) not in places]


def parse(
    frame: pd.DataFrame,
    schema: Schema,
    locate: Locate,
    *,
    unseen: Literal["error", "gap"] = "error",
    marked: Mapping[str, Flags] | None = None,
) -> Cells:
    """A column that the frame lacks is all gaps. `unseen` says what an undeclared level is.

    `marked` has, by column, the gaps that the file itself marks as not applicable.
    """
    check_shape(frame, locate, [schema.group, *(each.name for each in schema.columns)])
    places, findings = column_places(frame), list[Finding]()

    def read(column: Column) -> Floats:
        if (place := places.get(name_key(column.name))) is None:
            return np.full(len(frame), np.nan)
        series = frame.iloc[:, place]
        values, strays = read_column(series, column, schema)
        if column.numeric:
            findings.extend(_detection_limits(series, column, schema, strays))
            values, strays = with_limits(series, values, strays) if len(strays) else (values, strays)
            _check_numbers(series, values, strays, locate)
        elif len(strays) and unseen == "error":
            remedy = (
                f"Correct it, map it, or declare it as a level or a missing code. {_listed(column.levels)}"
            )
            raise cell_errors(series, strays, locate, f"is not one of the column's levels. {remedy}")
        return values

    values = each_of(read, schema.columns)
    groups, labels = np.zeros(len(frame), dtype=np.intp), {"": ""}
    if schema.group is not None:
        groups, labels = read_labels(_required(frame, schema.group, locate), missing_keys(schema.missing))
    blank = _ruled_out(frame, schema, locate, marked or {})
    return with_conditions(Cells(values, groups, tuple(labels), None, blank, tuple(findings)), schema)


def _ruled_out(
    frame: pd.DataFrame, schema: Schema, locate: Locate, marked: Mapping[str, Flags]
) -> dict[int, Flags]:
    """By the file's own marks, and by conditions on columns that are not modelled."""
    blank = {at: flags for name, flags in marked.items() if (at := schema.position(name)) is not None}
    for position, column in enumerate(schema.columns):
        for name, levels in column.only_if:
            if schema.position(name) is None:
                codes, labels = read_labels(_required(frame, name, locate, "for an only-if rule"), MISSING)
                admitted = np.array([label_meets(label, levels) for label in labels])
                blank[position] = blank.get(position, False) | ~admitted[codes]
    return blank


def _detection_limits(
    series: pd.Series, column: Column, schema: Schema, strays: Indices
) -> Iterator[Finding]:
    if example := next(filter(limit_of, series.iloc[strays].unique()), None):
        yield Finding(
            column=column.name,
            kind="detection limit",
            message=f"Cells such as {spell(example)!r} are beyond a detection limit. They keep their "
            "text, and inform the model as half a lower limit, or as an upper one. They are not gaps, so "
            "--missing does not apply; --id would leave the column out.",
            cause="",
        )
    for code in filter(limit_of, schema.missing + column.missing):
        if not has_numeric_dtype(series) and canonical(code) in set(map(canonical, series.unique())):
            message = f"{code!r} is a detection limit, not a gap. Remove it from the study's `missing` codes."
            yield Finding(column=column.name, kind="detection limit", message=message)


def labels_of(frame: pd.DataFrame, name: str, locate: Locate) -> tuple[Indices, tuple[str, ...]]:
    """Each row's position among a column's labels, and those in their usual spelling. A gap is ""."""
    check_shape(frame, locate, [name])
    codes, labels = read_labels(_required(frame, name, locate), MISSING)
    return codes, tuple(labels.values())


def check_shape(frame: pd.DataFrame, locate: Locate, needed: Iterable[str | None] = ()) -> None:
    """Other columns than those `needed` may share a name."""
    if not len(frame):
        raise InputError(f"{locate(None)} has no rows. Give a table with a header and at least one row.")
    repeated = repeated_names(frame)
    for name in needed if repeated else ():
        if name is not None and name_key(name) in repeated:
            raise InputError(
                f"{locate(None)} has two columns named {name!r}, apart from case and spacing. Rename one."
            )


def repeated_names(frame: pd.DataFrame) -> set[str]:
    return {name for name, count in Counter(map(name_key, frame.columns)).items() if count > 1}


def cell_error(series: pd.Series, row: int, locate: Locate, complaint: str) -> InputError:
    text = spell(series.iloc[row])
    quoted = repr(text if len(text) <= 60 else f"{text[:60]}…")
    return InputError(f"{locate(int(row))}, column {spell(series.name)!r}: {quoted} {complaint}")


def cell_errors(series: pd.Series, rows: Indices, locate: Locate, complaint: str) -> InputError:
    """A line for each of the first few distinct values."""
    firsts = rows[np.unique(Distinct.of(series.iloc[rows]).codes, return_index=True)[1]]
    return InputError(
        "\n".join(str(cell_error(series, row, locate, complaint)) for row in sorted(firsts)[:5])
    )


def not_numbers(series: pd.Series, rows: Indices, locate: Locate) -> InputError:
    remedy = "Correct it, declare it as a gap with --missing, or name the column in --categorical or --id."
    if rows.tolist() == [0]:
        remedy += " If this row holds labels or units, give --header-row."
    return cell_errors(series, rows, locate, f"is not a number. {remedy}")


def suggest(name: str, labels: Iterable[object]) -> str:
    """A sentence that helps to correct the name of a column."""
    names = {name_key(label): spell(label) for label in labels}
    if close := get_close_matches(name_key(name), names):
        return f"Did you mean {' or '.join(repr(names[key]) for key in close)}?"
    return _listed(list(names.values()))


def _listed(names: list[str] | tuple[str, ...]) -> str:
    return f"Choose from {', '.join(map(repr, names[:20]))}{', …' if len(names) > 20 else '.'}"


def _required(frame: pd.DataFrame, name: str, locate: Locate, purpose: str = "to group by") -> pd.Series:
    place = column_places(frame).get(name_key(name))
    if place is None:
        raise InputError(f"{locate(None)} has no column {name!r} {purpose}. {suggest(name, frame.columns)}")
    return frame.iloc[:, place]


def _check_numbers(series: pd.Series, numbers: Floats, strays: Indices, locate: Locate) -> None:
    if len(strays):
        raise not_numbers(series, strays, locate)
    if (beyond := np.abs(numbers) > MAX_MAGNITUDE).any():
        row = int(beyond.argmax())
        if np.isinf(numbers[row]):
            raise cell_error(series, row, locate, "is infinite. Correct it, or leave the cell empty.")
        raise cell_error(
            series, row, locate, f"is beyond ±{MAX_MAGNITUDE:g}. Correct it, or use larger units."
        )
