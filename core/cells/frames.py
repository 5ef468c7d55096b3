"""Put imputed values back into the user's frame."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..schema import Column, Floats, Indices, Schema
from ..spelling import canonical, name_key, spell, to_number
from .columns import has_numeric_dtype, read_column
from .parsing import column_places

_TRUTHS = {"true": True, "false": False}


@dataclass(frozen=True)
class Fill:
    """The imputed cells of one of a frame's columns."""

    place: int
    """In the frame."""
    column: Column
    rows: Indices
    values: Floats
    """For each of `rows`, a number or a position in the column's levels."""
    observed: Floats
    """The whole column as it was read."""

    def examples(self) -> dict[int, int]:
        """For each level that the frame has, the first row that shows how it is spelled there."""
        firsts = pd.Series(self.observed).dropna().drop_duplicates()
        return dict(zip(firsts.astype(int).tolist(), firsts.index.tolist(), strict=True))


def fills(frame: pd.DataFrame, schema: Schema, values: list[Floats]) -> Iterator[Fill]:
    """The true gaps for which `values` has something."""
    for position, place, observed, rows in _read(frame, schema):
        imputed = values[position][rows]
        if not (known := ~np.isnan(imputed)).all():
            rows, imputed = rows[known], imputed[known]
        if len(rows):
            yield Fill(place, schema.columns[position], rows, imputed, observed)


def complete(frame: pd.DataFrame, schema: Schema, values: list[Floats]) -> pd.DataFrame:
    """A new frame with the gaps filled. A dtype changes only if it cannot hold what was imputed."""
    filled = {fill.place: fill for fill in fills(frame, schema, values)}
    columns = {
        place: filled_column(series, filled[place])
        if place in filled
        else series.reset_index(drop=True).copy()
        for place, (_, series) in enumerate(frame.items())
    }
    completed = pd.DataFrame(columns, copy=False)
    completed.index, completed.columns, completed.attrs = frame.index, frame.columns, frame.attrs
    return completed


def gaps(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """True where a modelled column has a gap."""
    flags = np.zeros(frame.shape, dtype=bool, order="F")
    for _, place, _, rows in _read(frame, schema):
        flags[rows, place] = True
    return pd.DataFrame(flags, frame.index, frame.columns)


def absent_values(frame: pd.DataFrame, schema: Schema, values: list[Floats]) -> pd.DataFrame:
    """The modelled columns that the frame lacks."""
    places = column_places(frame)
    pairs = zip(schema.columns, values, strict=True)
    absent = {each.name: named(each, filled) for each, filled in pairs if name_key(each.name) not in places}
    return pd.DataFrame(absent, frame.index)


def named(column: Column, values: Floats) -> Any:
    """An array of numbers, or of level names with None for a gap."""
    if column.numeric:
        return values
    return np.array([*column.levels, None], dtype=object)[np.nan_to_num(values, nan=-1).astype(np.intp)]


def _read(frame: pd.DataFrame, schema: Schema) -> Iterator[tuple[int, int, Floats, Indices]]:
    """For each modelled column: its position in the schema and in the frame, its values and its gaps."""
    places = column_places(frame)
    for position, column in enumerate(schema.columns):
        if (place := places.get(name_key(column.name))) is not None:
            observed, strays = read_column(frame.iloc[:, place], column, schema)
            empty = np.isnan(observed)
            empty[strays] = False
            yield position, place, observed, np.flatnonzero(empty)


def filled_column(series: pd.Series, fill: Fill) -> pd.Series:
    """The column with its gaps filled, indexed by position."""
    if fill.column.numeric and series.dtype == np.float64:
        numbers = series.to_numpy(copy=True)
        numbers[fill.rows] = fill.values
        return pd.Series(numbers, copy=False)
    series = series.reset_index(drop=True)
    choices, distinct = pd.factorize(fill.values)
    additions = _like(series, _as_own_values(series, fill, distinct))
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.cat.add_categories([each for each in additions if each not in series.cat.categories])
        additions = additions.astype(series.dtype)
    elif additions.dtype != series.dtype:
        series = series.astype(object).astype(additions.dtype)
    # One `take` works for every dtype, and is far quicker than assigning text.
    sources = np.arange(len(series))
    sources[fill.rows] = len(series) + choices
    joined = pd.concat([series, additions], ignore_index=True).astype(series.dtype)
    return joined.take(sources).reset_index(drop=True)


def _as_own_values(series: pd.Series, fill: Fill, distinct: Floats) -> list[Any]:
    """Imputed values as the kind of thing that the column holds."""
    seen = ~np.isnan(fill.observed)
    model = series.iloc[int(seen.argmax())] if seen.any() else None
    as_text = isinstance(model, str) or (
        series.dtype != object and pd.api.types.is_string_dtype(series.dtype)
    )
    if fill.column.numeric:
        if as_text or isinstance(model, Decimal):
            return [(str if as_text else Decimal)(spell(number)) for number in distinct.tolist()]
        return list(distinct.tolist())

    declared = list(series.cat.categories) if isinstance(series.dtype, pd.CategoricalDtype) else []
    categories = {canonical(category): category for category in declared}

    def foreign(level: str) -> object:
        if canonical(level) in categories:
            return categories[canonical(level)]
        if isinstance(model, bool | np.bool_) or series.dtype.kind == "b":
            return _TRUTHS.get(level.casefold(), level)
        number = to_number(level)
        if as_text or spell(number) != level or (model is None and not has_numeric_dtype(series)):
            return level
        return int(number) if number.is_integer() else number

    examples, levels = fill.examples(), fill.column.levels
    return [series.iloc[examples[at]] if at in examples else foreign(levels[at]) for at in map(int, distinct)]


def _like(series: pd.Series, values: list[Any]) -> pd.Series:
    """The values in the column's dtype or, if that would change them, in a wider one."""
    loose = pd.Series(values, dtype=object)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return loose
    if has_numeric_dtype(series) and any(isinstance(value, str) for value in values):
        return loose
    with suppress(TypeError, ValueError, OverflowError):
        cast = loose.astype(series.dtype)
        if series.dtype.kind == "f" or cast.tolist() == values:
            return cast
    if has_numeric_dtype(series):
        return loose.astype(float if isinstance(series.dtype, np.dtype) else "Float64")
    return loose
