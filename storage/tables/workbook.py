"""Excel workbooks."""

import io
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, time
from pathlib import PurePath
from typing import Any

import numpy as np
import openpyxl
import xlrd  # type: ignore[import-untyped]

from ...core.cells.frames import Fill
from ...core.cells.parsing import suggest
from ...core.errors import InputError
from ...core.schema import Flags
from ...core.spelling import name_key, spell, to_number
from . import sheet_xml
from .dialect import Dialect
from .layout import Layout, lay_out
from .numerals import read_numerals
from .table import Table

Grid = list[list[Any]]


def read_workbook(content: bytes, name: str, dialect: Dialect) -> Table:
    dialect.require("sheet", name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About parts that openpyxl would drop, and we keep.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        chosen, grid = _choose(book.worksheets, name, dialect)
    part = chosen._worksheet_path
    xml = sheet_xml.read_part(content, part)
    for row, column, formula in sheet_xml.uncomputed(xml):
        grid[row - 1][column - 1] = formula
    for column, first, last in sheet_xml.merged(xml):
        # A label merged down over several rows belongs to each.
        spanned = [cells for cells in grid[first - 1 : last] if len(cells) >= column]
        for cells in spanned[1:]:
            if any(cell is not None for cell in cells):
                cells[column - 1] = spanned[0][column - 1]

    where = name if len(book.sheetnames) == 1 else f"{name}, sheet {chosen.title!r}"
    dialect = dialect.with_(sheet=dialect.sheet or chosen.title, encoding=None, separator=None)
    layout = lay_out([_texts(row) for row in grid], where, range(1, len(grid) + 1), dialect)
    numerals = read_numerals(layout, usual=".", native=_native(grid, layout))
    return numerals.table(name, _Source(content, part, grid, layout).rewrite)


def read_old_workbook(content: bytes, name: str, dialect: Dialect) -> Table:
    """The .xls format has no maintained writer, so its values move to an .xlsx workbook."""
    old = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    readers = {
        xlrd.XL_CELL_DATE: lambda value: xlrd.xldate_as_datetime(value, old.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }
    book = openpyxl.Workbook()
    book.remove(book.active)
    for source in old.sheets():
        target = book.create_sheet(source.name)
        for row, cells in enumerate(source.get_rows(), start=1):
            for column, cell in enumerate(cells, start=1):
                value = readers[cell.ctype](cell.value) if cell.ctype in readers else cell.value
                if value != "":
                    copy = target.cell(row, column, value)
                    if copy.data_type == "f":
                        copy.data_type = "s"  # It was text, though it starts with "=".
    book.save(converted := io.BytesIO())
    table = read_workbook(converted.getvalue(), name, dialect)
    return replace(table, output_name=f"{PurePath(name).stem}.xlsx")


def _choose(sheets: list[Any], name: str, dialect: Dialect) -> tuple[Any, Grid]:
    titles, wanted = [sheet.title for sheet in sheets], dialect.sheet
    # An export may name its only sheet after the day.
    if wanted is not None and not (dialect.settled and len(sheets) == 1):
        by_name = {name_key(sheet.title): sheet for sheet in sheets}
        by_number = {str(number): sheet for number, sheet in enumerate(sheets, start=1)}
        if (chosen := (by_number | by_name).get(name_key(wanted))) is None:
            raise InputError(f"{name} has no sheet {wanted!r}. {suggest(wanted, titles)}")
        return chosen, _grid(chosen)
    visible = [(sheet, _grid(sheet)) for sheet in sheets if sheet.sheet_state == "visible"]
    sizes = [sum(cell is not None for row in grid for cell in row) for _, grid in visible]
    # Notes and codebooks are far smaller than the data.
    large = [each for each, size in zip(visible, sizes, strict=True) if 2 * size > max(sizes)] or visible[:1]
    if len(large) != 1:
        raise InputError(
            f"{name} has several tables. Choose one with --sheet: {', '.join(map(repr, titles))}."
        )
    return large[0]


def _grid(sheet: Any) -> Grid:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    return [list(row) for row in sheet.iter_rows(values_only=True)]


def _texts(row: Iterable[Any]) -> list[str]:
    texts = [cell if isinstance(cell, str) else _text(cell) for cell in row]
    while texts and not texts[-1]:
        texts.pop()
    return texts


def _text(cell: object) -> str:
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    return "" if cell is None else spell(cell)


def _native(grid: Grid, layout: Layout) -> Flags:
    rows = (grid[at] for at in layout.rows.tolist())
    return np.array(
        [[at < len(row) and not isinstance(row[at], str) for at in layout.places] for row in rows]
    )


@dataclass(frozen=True)
class _Source:
    content: bytes
    part: str
    grid: Grid
    layout: Layout

    def rewrite(self, fills: list[Fill]) -> bytes:
        edits: sheet_xml.Edits = {}
        for fill in fills:
            place, values = self.layout.places[fill.place], fill.values.tolist()
            if not fill.column.numeric:
                levels = self._levels(fill, place)
                values = [levels[int(value)] for value in values]
            for row, value in zip(self.layout.rows[fill.rows].tolist(), values, strict=True):
                edits.setdefault(row + 1, {})[place + 1] = value
        return sheet_xml.edited(self.content, self.part, edits) if edits else self.content

    def _levels(self, fill: Fill, place: int) -> list[sheet_xml.Value]:
        levels: list[sheet_xml.Value] = [
            number if np.isfinite(number := to_number(level)) and spell(number) == level else level
            for level in fill.column.levels
        ]
        for at, row in fill.examples().items():
            if isinstance(own := self.grid[self.layout.rows[row]][place], str | int | float):
                levels[at] = own
        return levels
