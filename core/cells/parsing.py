"""From a user's frame, of text or native dtypes, to the numbers that the model works on."""

from collections.abc import Callable, Hashable, Iterable
from difflib import get_close_matches
from typing import Literal

import numpy as np
import pandas as pd

from ..errors import InputError
from ..schema import MAX_MAGNITUDE, Cells, Column, Floats, Indices, Schema
from .columns import read_labels, read_levels, read_numbers
from .spelling import MISSING, missing_keys, name_key, spell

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
    frame: pd.DataFrame, schema: Schema, locate: Locate, *, unseen: Literal["error", "gap"] = "error"
) -> Cells:
    """A column that the frame lacks is all gaps. `unseen` says what an undeclared level is."""
    check_shape(frame, locate)
    places, values = column_places(frame), []
    for column in schema.columns:
        if (place := places.get(name_key(column.name))) is None:
            values.append(np.full(len(frame), np.nan))
            continue
        series = frame.iloc[:, place]
        read, strays = read_column(series, column, schema)
        if column.numeric:
            _check_numbers(series, read, strays, locate)
        elif len(strays) and unseen == "error":
            remedy = f"Correct it, or declare it as a level or a missing code. {_listed(column.levels)}"
            raise cell_error(series, strays[0], locate, f"is not one of the column's levels. {remedy}")
        values.append(read)
    if schema.group is None:
        return Cells(values, np.zeros(len(frame), dtype=np.intp), ("",))
    groups, labels = read_labels(_required(frame, schema.group, locate), missing_keys(schema.missing))
    return Cells(values, groups, tuple(labels))


def labels_of(frame: pd.DataFrame, name: str, locate: Locate) -> tuple[Indices, tuple[str, ...]]:
    """Each row's position among a column's labels, and those in their usual spelling. A gap is ""."""
    check_shape(frame, locate)
    codes, labels = read_labels(_required(frame, name, locate), MISSING)
    return codes, tuple(labels.values())


def read_column(series: pd.Series, column: Column, schema: Schema) -> tuple[Floats, Indices]:
    """The column's values, and the rows that are NaN there although they are not gaps."""
    missing = missing_keys(schema.missing + column.missing)
    return read_numbers(series, missing) if column.numeric else read_levels(series, column.levels, missing)


def check_shape(frame: pd.DataFrame, locate: Locate) -> None:
    if not len(frame):
        raise InputError(f"{locate(None)} has no rows. Give a table with a header and at least one row.")
    places = column_places(frame)
    for place, label in enumerate(frame.columns):
        if places[name_key(label)] != place:
            raise InputError(
                f"{locate(None)} has two columns named {spell(label)!r}, apart from case and spacing. "
                "Rename one."
            )


def cell_error(series: pd.Series, row: int, locate: Locate, complaint: str) -> InputError:
    text = spell(series.iloc[row])
    quoted = repr(text if len(text) <= 60 else f"{text[:60]}…")
    return InputError(f"{locate(int(row))}, column {spell(series.name)!r}: {quoted} {complaint}")


def not_a_number(series: pd.Series, row: int, locate: Locate) -> InputError:
    return cell_error(
        series,
        row,
        locate,
        "is not a number. Correct it, declare it as a gap with --missing, "
        "or name the column in --categorical or --id.",
    )


def suggest(name: str, labels: Iterable[object]) -> str:
    """A sentence that helps to correct the name of a column."""
    names = {name_key(label): spell(label) for label in labels}
    if close := get_close_matches(name_key(name), names):
        return f"Did you mean {' or '.join(repr(names[key]) for key in close)}?"
    return _listed(list(names.values()))


def _listed(names: list[str] | tuple[str, ...]) -> str:
    return f"Choose from {', '.join(map(repr, names[:20]))}{', …' if len(names) > 20 else '.'}"


def _required(frame: pd.DataFrame, name: str, locate: Locate) -> pd.Series:
    place = column_places(frame).get(name_key(name))
    if place is None:
        raise InputError(f"{locate(None)} has no column {name!r} to group by. {suggest(name, frame.columns)}")
    return frame.iloc[:, place]


def _check_numbers(series: pd.Series, numbers: Floats, strays: Indices, locate: Locate) -> None:
    if len(strays):
        raise not_a_number(series, strays[0], locate)
    if (beyond := np.abs(numbers) > MAX_MAGNITUDE).any():
        row = int(beyond.argmax())
        if np.isinf(numbers[row]):
            raise cell_error(series, row, locate, "is infinite. Correct it, or leave the cell empty.")
        raise cell_error(
            series, row, locate, f"is beyond ±{MAX_MAGNITUDE:g}. Correct it, or use larger units."
        )
