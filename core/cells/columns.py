"""Read one column of any dtype. Text is examined once for each distinct value, never for each row."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..schema import Column, Flags, Floats, Indices, Schema, fold
from ..spelling import canonical, in_order, level_name, limit_of, missing_keys, to_number

MAX_DECIMALS = 15


@dataclass(frozen=True)
class Distinct:
    values: list[Any]
    codes: Indices
    """Each row's position in `values`; -1 for the dtype's own missing value."""

    @classmethod
    def of(cls, series: pd.Series) -> Self:
        try:
            codes, values = series.factorize()
        except (TypeError, NotImplementedError):  # Lists and the like cannot be hashed.
            codes, values = series.astype(object).map(str, na_action="ignore").factorize()
        if values.dtype.kind == "f":
            return cls(_floats(pd.Series(values)).tolist(), codes)
        return cls(values.tolist(), codes)

    def counts(self) -> Indices:
        return np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]

    def by_row(self, by_value: Any, missing: Any) -> Any:
        return np.append(by_value, [missing])[self.codes]


def has_numeric_dtype(series: pd.Series) -> bool:
    return series.dtype.kind in "iuf"


def read_numbers(series: pd.Series, missing: frozenset[str]) -> tuple[Floats, Indices]:
    """The numbers, with NaN for all else, and the rows that hold neither a number nor a gap."""
    strays = np.empty(0, dtype=np.intp)
    if has_numeric_dtype(series):
        numbers = _floats(series)
    else:
        distinct = Distinct.of(series)
        parsed = np.array([to_number(value) for value in distinct.values], dtype=float)
        stray: Flags = np.zeros(len(parsed), dtype=bool)
        for each in np.flatnonzero(~np.isfinite(parsed)):
            stray[each] = np.isnan(parsed[each]) and canonical(distinct.values[each]) not in missing
        numbers = distinct.by_row(parsed, np.nan)
        if stray.any():
            strays = np.flatnonzero(distinct.by_row(stray, False))
    codes = [code for code in map(to_number, missing) if code == code]
    return (np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers), strays


def with_limits(series: pd.Series, numbers: Floats, strays: Indices) -> tuple[Floats, Indices]:
    """Count "<5" as half its limit, and ">1000" as its limit. Also returns the strays that are neither."""
    distinct, stand_ins = Distinct.of(series.iloc[strays]), []
    for side, limit in (limit_of(each) or ("", np.nan) for each in distinct.values):
        # To the limit's own precision if possible, so as not to suggest a finer one.
        unit = 10.0 ** decimals_of(np.array([limit]))
        stand_ins.append(
            np.floor(limit / 2 * unit) / unit or limit / 2 if side == "<" and limit > 0 else limit
        )
    numbers = numbers.copy()
    numbers[strays] = distinct.by_row(stand_ins, np.nan)
    return numbers, strays[np.isnan(numbers[strays])]


def decimals_of(values: Floats) -> int:
    """The fewest decimals that hold every value; one more than MAX_DECIMALS if none do."""
    start = decimals_of(values[:64]) if len(values) > 64 else 0
    for decimals in range(start, MAX_DECIMALS + 1):
        values = values[np.round(values, decimals) != values]
        if not len(values):
            return decimals
    return MAX_DECIMALS + 1


def read_column(series: pd.Series, column: Column, schema: Schema) -> tuple[Floats, Indices]:
    """The column's values, and the rows that are NaN there although they are not gaps."""
    missing = missing_keys(schema.missing + column.missing)
    return read_numbers(series, missing) if column.numeric else read_levels(series, column.levels, missing)


def read_levels(series: pd.Series, levels: Sequence[str], missing: frozenset[str]) -> tuple[Floats, Indices]:
    """Positions in `levels`, with NaN for all else, and the rows that hold neither a level nor a gap."""
    # A declared level comes last, and so wins: "Na" may be sodium.
    known = dict.fromkeys(missing, np.nan) | {canonical(level): float(at) for at, level in enumerate(levels)}
    distinct = Distinct.of(series)
    found = [known.get(canonical(value), -1.0) for value in distinct.values]
    positions = distinct.by_row(found, np.nan)
    unseen = np.flatnonzero(positions < 0) if -1.0 in found else np.empty(0, dtype=np.intp)
    positions[unseen] = np.nan
    return positions, unseen


def usual_spellings(counted: Iterable[tuple[object, int]]) -> dict[str, str]:
    """The most frequent spelling of each canonical form, in canonical order."""
    tally: Counter[str] = Counter()
    for value, count in counted:
        tally[level_name(value)] += count
    usual: dict[str, str] = {}
    for name in sorted(tally, key=lambda name: (-tally[name], name)):
        usual.setdefault(fold(name), name)
    return {key: usual[key] for key in in_order(usual)}


def read_labels(series: pd.Series, missing: frozenset[str]) -> tuple[Indices, dict[str, str]]:
    """Each row's position among the labels, and each label's canonical and usual spelling. A gap is ""."""
    distinct = Distinct.of(series)
    names = ["" if canonical(value) in missing else value for value in distinct.values]
    counted = list(zip(names, distinct.counts().tolist(), strict=True))
    labels = usual_spellings([*counted, ("", 1)] if (distinct.codes < 0).any() else counted)
    position = {key: at for at, key in enumerate(labels)}
    found = np.array([position[canonical(name)] for name in names], dtype=np.intp)
    return distinct.by_row(found, position.get("", 0)), labels


def _floats(series: pd.Series) -> Floats:
    if series.dtype == np.float64:
        return series.to_numpy()
    numbers: Floats = series.to_numpy(dtype=float, na_value=np.nan)
    if series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) == 4:
        # Single precision stores 2.3 as 2.2999999523, which would hide the column's precision.
        # Value by value: how one patient's is read must not depend on another's.
        single = numbers.astype(np.float32)
        for decimals in reversed(range(7)):
            rounded = np.round(single.astype(float), decimals)
            numbers = np.where(rounded.astype(np.float32) == single, rounded, numbers)
    return numbers
