"""Decimal commas and thousands separators, which the rest of the package never sees."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.cells.parsing import cell_error
from ...core.errors import InputError
from ...core.schema import Flags
from ...core.spelling import MISSING
from .layout import Layout
from .plain import Texts

_SPACERS = " \xa0\u2009\u202f'’"
_OTHER = {".": ",", ",": "."}
# These lose something as floats: leading zeros, or digits.
_CODE = r"^(0\d|\d{16,}$)"


def _numeral(mark: str) -> str:
    grouped = "|".join(rf"[1-9]\d{{0,2}}([{by}]\d{{3}})+" for by in (_OTHER[mark], _SPACERS))
    return rf"^[-+−]?(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


@dataclass(frozen=True)
class _Survey:
    texts: pa.Array
    gaps: Flags
    fits: dict[str, Flags]
    """For each decimal mark, the cells that are numbers with it. None are, in a column of text."""
    proven: set[str]
    """The marks without which some cell would not be a number."""

    @classmethod
    def of(cls, cells: Texts, native: Flags) -> Self:
        texts = pc.utf8_trim_whitespace(pa.array(cells, pa.large_string()))
        gaps = _flags(pc.is_in(pc.utf8_lower(texts), pa.array(MISSING, pa.large_string())))
        fits = {mark: _flags(pc.match_substring_regex(texts, _numeral(mark))) for mark in _OTHER}
        limits = _flags(pc.match_substring_regex(texts, r"^[<>≤≥]"))
        numeric = 2 * (fits["."] | fits[","] | limits).sum() >= (~gaps).sum()
        fits = {".": fits["."] & numeric, ",": fits[","] & numeric & ~native}
        proven = {mark for mark, other in _OTHER.items() if (fits[mark] & ~fits[other] & ~native).any()}
        return cls(texts, gaps, fits, proven)

    def doubtful(self, marks: str) -> Flags:
        """The cells, such as 1,234, that have one of these marks and read both ways."""
        flags = self.fits["."] & self.fits[","]
        return flags & _flags(pc.match_substring_regex(self.texts, f"[{marks}]"))


def read_numerals(
    layout: Layout, decimal: str | None, usual: str, native: Flags | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The table with points as decimal marks, and each column's own mark. Clean numbers become floats.

    `usual` is the mark that goes with the file's separator. `native` cells were stored as numbers.
    """
    native = np.zeros(layout.cells.shape, dtype=bool, order="F") if native is None else native
    surveys = list(map(_Survey.of, layout.cells.T, native.T))
    in_file = {mark for survey in surveys for mark in survey.proven}
    columns, marks = {}, []
    for place, survey in enumerate(surveys):
        evidence = {decimal} if decimal else survey.proven or in_file
        if len(evidence) != 1 and (doubts := survey.doubtful(".," if survey.proven else _OTHER[usual])).any():
            raise _unclear(layout, place, int(doubts.argmax()))
        marks.append(next(iter(evidence)) if len(evidence) == 1 else usual)
        columns[place] = _column(layout.cells[:, place], survey, marks[-1])
    return pd.DataFrame(columns, copy=False).set_axis(layout.names, axis=1), marks


def _unclear(layout: Layout, place: int, row: int) -> InputError:
    series = pd.Series(layout.cells[:, place], name=layout.names[place])
    complaint = "may have decimals or thousands. Give the decimal mark with --decimal."
    return cell_error(series, row, layout.locate, complaint)


def _column(cells: Texts, survey: _Survey, mark: str) -> pd.Series:
    own, numerals = survey.fits[mark], survey.fits["."] | survey.fits[","]
    texts = _with_point(survey.texts, mark)
    if (numerals & ~own).any():
        texts = pc.if_else(own, texts, _with_point(survey.texts, _OTHER[mark]))
    if (numerals | survey.gaps).all() and not _flags(pc.match_substring_regex(texts, _CODE)).any():
        numbers = pc.cast(pc.if_else(survey.gaps, None, texts), pa.float64())
        return pd.Series(numbers.to_numpy(zero_copy_only=False, writable=True))
    return pd.Series(np.where(numerals, texts.to_numpy(zero_copy_only=False), cells), dtype=object)


def _with_point(texts: pa.Array, mark: str) -> pa.Array:
    separators = f"[{_OTHER[mark]}{_SPACERS}]"
    if pc.any(pc.match_substring_regex(texts, f"{separators}|−")).as_py():
        texts = pc.replace_substring(pc.replace_substring_regex(texts, separators, ""), "−", "-")
    return pc.replace_substring(texts, ",", ".") if mark == "," else texts


def _flags(array: pa.Array) -> Flags:
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype=bool)
