"""Decimal commas and thousands separators, which the rest of the package never sees."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.cells import cell_error
from ...core.columns import Distinct
from ...core.schema import Floats
from ...core.spelling import MISSING, spell, to_number
from .layout import Layout
from .plain import Texts


def _numeral(mark: str, separators: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<by>[{separators}])\d{{3}}((?P=by)\d{{3}})*"
    return re.compile(rf"[-+−]?(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?")


_NUMERALS = {".": _numeral(".", ", '’"), ",": _numeral(",", ". '’")}
_TO_POINT = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
# These lose something as floats: leading zeros, or digits.
_CODE = re.compile(r"\n\s*(0\d|\d{16}\d*\s*\n)")
_UNUSUAL = re.compile(r"[,'’]|\d\s\d|\.\d{3}\.")


@dataclass(frozen=True)
class _Survey:
    distinct: Distinct
    numbers: Floats
    """Of the distinct values, as Python reads them."""
    local: bool
    """Whether it holds numbers, and may have commas or separators in them."""
    marks: set[str]
    """The decimal marks that its numbers prove."""
    doubt: int | None
    """A distinct value, such as 1,234, that reads both ways."""


def read_numerals(layout: Layout, decimal: str | None, usual: str) -> tuple[pd.DataFrame, list[str]]:
    """The table with its numbers in Python's spelling, and each column's decimal mark.

    `usual` is the mark that goes with the file's separator. Clean numeric columns become floats.
    """
    surveys = [_survey(cells) for cells in layout.cells.T]
    proven = set().union(*(survey.marks for survey in surveys))
    columns, marks = {}, []
    for place, survey in enumerate(surveys):
        evidence = {decimal} if decimal else survey.marks or proven
        mark = next(iter(evidence)) if len(evidence) == 1 else usual
        if len(evidence) != 1 and survey.doubt is not None:
            _check_doubt(layout, place, survey, certain=usual if not survey.marks else "")
        columns[place] = _column(survey, mark)
        marks.append(mark)
    return pd.DataFrame(columns, copy=False).set_axis(layout.names, axis=1), marks


def _survey(cells: Texts) -> _Survey:
    distinct = Distinct.of(pd.Series(cells, dtype=object))
    values = distinct.values
    local = bool(_UNUSUAL.search("|".join(values)))
    numbers = _floats(values)
    marks: set[str] = set()
    doubt, numerals = None, 0
    # Plain decimals all prove the same, so the first proof is enough.
    for at, value in enumerate(values):
        text = spell(value)
        fits = [mark for mark, pattern in _NUMERALS.items() if pattern.fullmatch(text)]
        numerals += bool(fits) or text.casefold() in MISSING
        if len(fits) == 1:
            marks.update(fits)
        elif fits and doubt is None and ("," in text or "." in text):
            doubt = at
        if at > 100 and (2 * numerals < at or (marks and (not local or at > 1000))):
            break
    if 2 * numerals <= at:
        return _Survey(distinct, numbers, False, set(), None)
    return _Survey(distinct, numbers, local or doubt is not None, marks, doubt)


def _check_doubt(layout: Layout, place: int, survey: _Survey, certain: str) -> None:
    row = int(np.argmax(survey.distinct.codes == survey.doubt))
    if not certain or certain not in layout.cells[row, place]:
        series = pd.Series(layout.cells[:, place], name=layout.names[place])
        complaint = "may have decimals or thousands. Give the decimal mark with --decimal."
        raise cell_error(series, row, layout.locate, complaint)


def _column(survey: _Survey, mark: str) -> Any:
    values, numbers = survey.distinct.values, survey.numbers
    if survey.local and (mark == "," or _UNUSUAL.search("|".join(values))):
        values = [_with_point(value, mark) for value in values]
        numbers = _floats(values)
    gaps = (spell(values[at]).casefold() in MISSING for at in np.flatnonzero(np.isnan(numbers)))
    if all(gaps) and not _CODE.search("\n".join(["", *values, ""])):
        return numbers[survey.distinct.codes]
    return pd.Series(np.array(values, dtype=object)[survey.distinct.codes], dtype=object)


def _with_point(value: str, mark: str) -> str:
    text = value.strip() if value.isascii() else spell(value)
    for each in mark, "," if mark == "." else ".":
        if _NUMERALS[each].fullmatch(text):
            return text.translate(_TO_POINT[each])
    return value


def _floats(values: list[str]) -> Floats:
    return np.array([to_number(value) for value in values], dtype=float)
