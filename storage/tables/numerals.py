"""Decimal commas and thousands separators, which the rest of the package never sees."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.cells.columns import Distinct
from ...core.cells.parsing import cell_error
from ...core.errors import InputError
from ...core.schema import Finding, Flags
from ...core.spelling import MISSING, canonical, name_key
from .dialect import APPROVE_AGAIN, Dialect, Expectations, Expected
from .layout import Layout
from .plain import Texts
from .table import Rewrite, Table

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
    """For each decimal mark, the cells that are numbers with it."""
    proofs: Counter[str]
    """For each, how many cells would be no numbers without it."""
    numeric: bool
    """Whether most cells are numbers. That only matters where no study says so."""

    @classmethod
    def of(cls, cells: Texts, native: Flags) -> Self:
        texts = pc.utf8_trim_whitespace(pa.array(cells, pa.large_string()))
        gaps = _flags(pc.is_in(pc.utf8_lower(texts), pa.array(MISSING, pa.large_string())))
        fits = {mark: _flags(pc.match_substring_regex(texts, _numeral(mark))) for mark in _OTHER}
        limits = _flags(pc.match_substring_regex(texts, r"^[<>≤≥]"))
        fits[","] = fits[","] & ~native
        proofs = {mark: int((fits[mark] & ~fits[other] & ~native).sum()) for mark, other in _OTHER.items()}
        numeric = 2 * (fits["."] | fits[","] | limits).sum() >= (~gaps).sum()
        return cls(texts, gaps, fits, +Counter(proofs), bool(numeric))

    @property
    def numerals(self) -> Flags:
        return self.fits["."] | self.fits[","]

    def doubtful(self, marks: str) -> Flags:
        """The cells, such as 1,234, that have one of these marks and read both ways."""
        flags = self.fits["."] & self.fits[","]
        return flags & _flags(pc.match_substring_regex(self.texts, f"[{marks}]"))

    def with_points(self, mark: str) -> pa.Array:
        """A cell that is a number only with the other mark is read with that one."""
        texts = _with_point(self.texts, mark)
        if (self.numerals & ~self.fits[mark]).any():
            return pc.if_else(self.fits[mark], texts, _with_point(self.texts, _OTHER[mark]))
        return texts


@dataclass(frozen=True)
class Numerals:
    layout: Layout
    native: Flags
    """The cells that were stored as numbers."""
    frame: pd.DataFrame
    """With points as decimal marks. Columns of clean numbers are floats."""
    marks: list[str]
    unclear: dict[int, int]
    """For a column whose mark could not be told: a row that reads both ways."""
    mixed: dict[int, int]
    """For a column that has both marks: a row that was read as thousands."""
    dialect: Dialect

    def table(self, name: str, rewrite: Rewrite) -> Table:
        table = Table(name, name, self.frame, self.layout.locate, rewrite, dialect=self.dialect)
        return replace(table, reread=partial(self._reread, table))

    def _reread(self, table: Table, expected: Expectations) -> Table:
        """Which cells are numbers then follows from the study, and not from what most of them are."""
        frame, findings = self.frame.copy(deep=False), list[Finding]()
        for place, label in enumerate(self.layout.names):
            if each := expected.get(name_key(label)):
                if each.numeric and place in self.unclear:
                    raise _unclear(self.layout, place, self.unclear[place])
                if each.words or not each.numeric or frame.iloc[:, place].dtype == object:
                    frame.isetitem(place, pd.Series(self._texts(place, each), dtype=object))  # type: ignore[arg-type]
                findings += self._thousands(place) if each.numeric else ()
        return replace(table, frame=frame, findings=tuple(findings))

    def _texts(self, place: int, expected: Expected) -> Texts:
        cells = self.layout.cells[:, place]
        survey = _Survey.of(cells, self.native[:, place])
        texts = _texts(cells, survey, self.marks[place])

        def known(some: Texts) -> Flags:
            distinct = Distinct.of(pd.Series(some, dtype=object))
            return np.asarray(
                distinct.by_row([canonical(each) in expected.words for each in distinct.values], 0) > 0
            )

        # A level such as "1,2" may be a list, and no number.
        rows = np.flatnonzero(texts != cells) if expected.words else np.empty(0, dtype=np.intp)
        rows = rows[known(cells[rows]) & ~known(texts[rows])]
        texts[rows] = cells[rows]
        return texts

    def _thousands(self, place: int) -> Iterator[Finding]:
        if (row := self.mixed.get(place)) is not None:
            message = (
                f"{self.layout.cells[row, place].strip()!r} is read as thousands, since the decimal mark is "
                f"{self.marks[place]!r}, but other numbers here have the other mark. "
                + (APPROVE_AGAIN if self.dialect.settled else "Check --decimal.")
            )
            yield Finding(column=self.layout.names[place], kind="decimal mark", message=message)


def read_numerals(layout: Layout, usual: str, native: Flags | None = None) -> Numerals:
    """`usual` is the mark that goes with the file's separator."""
    native = np.zeros(layout.cells.shape, dtype=bool, order="F") if native is None else native
    surveys, dialect = list(map(_Survey.of, layout.cells.T, native.T)), layout.dialect
    in_file = sum((survey.proofs for survey in surveys if survey.numeric), Counter[str]())
    columns, marks, unclear, mixed = {}, [], {}, {}
    for place, (name, survey) in enumerate(zip(layout.names, surveys, strict=True)):
        if dialect.decimal:
            mark = _OTHER[dialect.decimal] if name in dialect.other_decimal else dialect.decimal
        else:
            mark, doubts = _guess(survey, in_file, usual)
            if doubts.any():
                unclear[place] = int(doubts.argmax())
                if survey.numeric:
                    raise _unclear(layout, place, unclear[place])
        if survey.proofs[_OTHER[mark]] and (thousands := survey.doubtful(_OTHER[mark])).any():
            mixed[place] = int(thousands.argmax())
        marks.append(mark)
        columns[place] = _column(layout.cells[:, place], survey, mark)
    if not dialect.decimal:
        main = _proven(in_file) or usual
        others = tuple(name for name, mark in zip(layout.names, marks, strict=True) if mark != main)
        dialect = dialect.with_(decimal=main, other_decimal=others)
    frame = pd.DataFrame(columns, copy=False).set_axis(layout.names, axis=1)
    return Numerals(layout, native, frame, marks, unclear, mixed, dialect)


def _proven(proofs: Counter[str]) -> str | None:
    return next(iter(proofs)) if len(proofs) == 1 else None


def _guess(survey: _Survey, in_file: Counter[str], usual: str) -> tuple[str, Flags]:
    """The column's mark by its own numbers, or else the file's; and the cells for which that will not do."""
    if (mark := _proven(survey.proofs or in_file)) is None:
        return usual, survey.doubtful(".," if survey.proofs else _OTHER[usual])
    # One cell must not decide how all the others are read.
    lone = (survey.proofs or in_file).total() == 1
    without = _proven(in_file - survey.proofs) if survey.proofs else None
    if lone and (without or usual) != mark:
        return mark, survey.doubtful(".," if without else usual)
    return mark, np.zeros(1, dtype=bool)


def _unclear(layout: Layout, place: int, row: int) -> InputError:
    series = pd.Series(layout.cells[:, place], name=layout.names[place])
    complaint = "may have decimals or thousands. Give the decimal mark with --decimal, or in site.toml."
    return cell_error(series, row, layout.locate, complaint)


def _column(cells: Texts, survey: _Survey, mark: str) -> pd.Series:
    if not survey.numeric:
        return pd.Series(cells, dtype=object)
    if (survey.numerals | survey.gaps).all():
        texts = survey.with_points(mark)
        if not _flags(pc.match_substring_regex(texts, _CODE)).any():
            numbers = pc.cast(pc.if_else(survey.gaps, None, texts), pa.float64())
            return pd.Series(numbers.to_numpy(zero_copy_only=False, writable=True))
    return pd.Series(_texts(cells, survey, mark), dtype=object)


def _texts(cells: Texts, survey: _Survey, mark: str) -> Texts:
    return np.where(survey.numerals, survey.with_points(mark).to_numpy(zero_copy_only=False), cells)


def _with_point(texts: pa.Array, mark: str) -> pa.Array:
    separators = f"[{_OTHER[mark]}{_SPACERS}]"
    if pc.any(pc.match_substring_regex(texts, f"{separators}|−")).as_py():
        texts = pc.replace_substring(pc.replace_substring_regex(texts, separators, ""), "−", "-")
    return pc.replace_substring(texts, ",", ".") if mark == "," else texts


def _flags(array: pa.Array) -> Flags:
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype=bool)
