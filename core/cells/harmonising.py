"""Between a site's own names, codes and units, and the study's."""

import math
from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, FiniteFloat, model_validator

from ..errors import InputError
from ..schema import Column, Floats, Record, Schema
from ..spelling import canonical, limit_of, missing_keys, name_key, spell
from .columns import Distinct, decimals_of, read_numbers
from .parsing import Locate, column_places, suggest

# So many distinct numbers will hardly all end in a zero by chance.
SHOW_PRECISION = 5


class Own(Record):
    """How a site writes one of the study's columns."""

    name: str | None = None
    codes: dict[str, str] = Field(default_factory=dict)
    """Its own to the study's. "" makes a code a gap."""
    factor: Annotated[FiniteFloat, Field(gt=0)] = 1
    offset: FiniteFloat = 0
    """The study's number is the site's own times `factor`, plus this."""

    @property
    def converts(self) -> bool:
        return (self.factor, self.offset) != (1, 0)

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        if self.converts and any(self.codes.values()):
            raise ValueError("it has both codes and units; keep one")
        return self


Harmonising = Mapping[str, Own]
"""By the study's name for the column."""


def to_study(
    frame: pd.DataFrame, columns: Harmonising, schema: Schema | None, locate: Locate
) -> pd.DataFrame:
    """`schema` has the codes for gaps, which must not be converted like numbers."""
    if not columns:
        return frame
    places, labels, frame = column_places(frame), list(frame.columns), frame.copy(deep=False)
    for name, own in columns.items():
        if (place := places.get(name_key(own.name or name))) is None:
            raise InputError(
                f"{locate(None)} has no column {own.name or name!r} to map. "
                f"{suggest(own.name or name, labels)}"
            )
        series, labels[place] = frame.iloc[:, place], name
        if own.codes:
            distinct, codes = (
                Distinct.of(series),
                {canonical(code): level for code, level in own.codes.items()},
            )
            mapped = np.array([codes.get(canonical(each), each) for each in distinct.values], dtype=object)
            series = pd.Series(distinct.by_row(mapped, None), series.index)
        if own.converts:
            series = _converted(series, own, _gap_codes(name, schema))
        frame.isetitem(place, series.to_numpy() if own.codes or own.converts else series.array)
    return frame.set_axis(labels, axis=1)


def to_own(
    frame: pd.DataFrame, columns: Harmonising, schema: Schema, values: list[Floats]
) -> tuple[Schema, list[Floats]]:
    """A schema and values with which to complete the site's own frame."""
    described, values = list(schema.columns), list(values)
    for name, own in columns.items():
        if (at := schema.position(name)) is None:
            continue
        spellings = {canonical(level): code for code, level in reversed(own.codes.items())}
        column = described[at]
        described[at] = column.model_copy(
            update={
                "name": own.name or name,
                "levels": tuple(spellings.get(canonical(level), level) for level in column.levels),
                "missing": (*column.missing, *(code for code, level in own.codes.items() if not level)),
            }
        )
        if column.numeric and any(own.codes.values()):
            described[at], values[at] = _as_levels(described[at], values[at], spellings)
        elif column.numeric and own.converts:
            series = frame.iloc[:, column_places(frame)[name_key(own.name or name)]]
            seen, _ = read_numbers(series, missing_keys(schema.missing + described[at].missing))
            decimals = _own_decimals(seen, values[at], own)
            values[at] = np.round((values[at] - own.offset) / own.factor, decimals)
    return schema.model_copy(update={"columns": tuple(described)}), values


def _own_decimals(seen: Floats, in_study: Floats, own: Own) -> int:
    """As many as the site's own numbers have. If too few show that, enough to keep the study's precision."""
    distinct = pd.unique(seen[seen == seen])
    decimals = decimals_of(distinct)
    if len(distinct) < SHOW_PRECISION:
        filled = in_study[np.isnan(seen) & ~np.isnan(in_study)]
        decimals = max(decimals, decimals_of(filled) + math.ceil(math.log10(own.factor)))
    return min(decimals, 12)


def _as_levels(column: Column, numbers: Floats, spellings: dict[str, str]) -> tuple[Column, Floats]:
    """For a column that is a number in the study, such as 0 or 1, and a code at the site."""
    places, distinct = pd.factorize(numbers)
    levels = tuple(spellings.get(canonical(each), spell(each)) for each in distinct.tolist())
    return Column(name=column.name, type="categorical", levels=levels, missing=column.missing), np.where(
        places < 0, np.nan, places
    )


def _gap_codes(name: str, schema: Schema | None) -> frozenset[str]:
    """Before there is a schema of the columns, a column's own codes stand among all others as COLUMN=CODE."""
    if schema is None:
        return missing_keys()
    pairs = [each.rpartition("=") for each in schema.missing]
    own = [code for column, _, code in pairs if name_key(column) == name_key(name)]
    at = schema.position(name)
    return missing_keys([*schema.missing, *(own if at is None else schema.columns[at].missing)])


def _converted(series: pd.Series, own: Own, missing: frozenset[str]) -> pd.Series:
    """Each value with as many decimals as keep its precision."""
    numbers, strays = read_numbers(series, missing)
    exact, rounded = numbers * own.factor + own.offset, np.full(len(numbers), np.nan)
    extra = math.ceil(-math.log10(own.factor)) + (own.offset % 1 != 0)
    for decimals in reversed(range(12)):
        rounded = np.where(np.round(numbers, decimals) == numbers, np.round(exact, decimals + extra), rounded)
    converted = pd.Series(np.where(np.isnan(rounded), exact, rounded), series.index)
    if len(strays):
        cells = converted.to_numpy(dtype=object)
        for row, text in zip(strays, series.iloc[strays], strict=True):
            limit = limit_of(text)
            cells[row] = f"{limit[0]}{limit[1] * own.factor + own.offset:.6g}" if limit else text
        return pd.Series(cells)
    return converted
