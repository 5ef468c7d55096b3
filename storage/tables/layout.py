"""Find the table in a grid of text: its header, its rows, and what merely surrounds them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
import pandas as pd

from ...core.cells.detection import check_width
from ...core.cells.kinds import ID, Sample, kind_of
from ...core.cells.parsing import Locate
from ...core.errors import InputError
from ...core.schema import Indices
from ...core.spelling import MISSING, canonical, limit_of, spell, to_number
from .plain import Texts

Row = Sequence[str]

_DIGIT = re.compile(r"\d")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average")


@dataclass(frozen=True)
class Layout:
    rows: Indices
    places: list[int]
    """The grid's rows and columns that make up the table."""
    names: list[str]
    cells: Texts
    """(rows, places)."""
    locate: Locate


def lay_out(
    grid: Sequence[Row], name: str, line_numbers: Sequence[int], header_row: int | None = None
) -> Layout:
    used = [at for at, row in enumerate(grid) if any(map(str.strip, row))]
    if not used:
        raise InputError(f"{name} is empty. Give a table with a header and at least one row.")
    above = 0
    if header_row is None:
        header, *rows = used[_header([grid[at] for at in used[:200]]) :]
    elif found := [k for k, at in enumerate(used) if line_numbers[at] == header_row]:
        header, *rows = used[found[0] :]
    else:
        raise InputError(f"{name} has nothing in row {header_row}. Give --header-row the row of the names.")
    while _holds_labels([grid[at] for at in rows[:50]], least=1 if header_row else 2):
        if header_row is None:
            raise InputError(
                f"{name}, row {line_numbers[rows[0]]} holds labels or units, like a second header row. Give "
                f"--header-row {line_numbers[header]} to take the names from row {line_numbers[header]}, and "
                "keep this one as it is."
            )
        above = rows.pop(0)
    labels = [spell(cell) for cell in grid[header]]
    check_width(len(labels), name)
    _check_header(labels, f"{name}, row {line_numbers[header]}")
    if _filled(labels) > 1:
        _drop_footer(grid, rows, first=next(place for place, label in enumerate(labels) if label))
    if not rows:
        raise InputError(f"{name} has no rows below its header. Give a table with at least one row.")
    for at in rows:
        if len(grid[at]) > len(labels) and _reach(grid[at]) > len(labels):
            raise InputError(
                f"{name}, row {line_numbers[at]} has {_reach(grid[at])} cells, but the header (row "
                f"{line_numbers[header]}) has {len(labels)}. Quote cells that hold the separator, or name "
                "every column."
            )

    rows = sorted(rows + _empty_records(grid, max(header, above), rows, labels))
    cells = _rectangle([grid[at] for at in rows], len(labels))
    places = [place for place, label in enumerate(labels) if label or any(map(str.strip, cells[:, place]))]
    return Layout(
        np.array(rows),
        places,
        [labels[place] or f"Unnamed: {place}" for place in places],
        cells if len(places) == len(labels) else cells[:, places],
        lambda row: name if row is None else f"{name}, row {line_numbers[rows[row]]}",
    )


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _reach(row: Row) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell.strip()), default=0)


def _header(rows: list[Row]) -> int:
    """The first row about as full as the data. Titles are shorter."""
    shapes = [(_filled(row), _reach(row)) for row in rows]
    full, wide = np.quantile(shapes, 0.9, axis=0, method="lower" if len(rows) > 2 else "higher")
    first = next(
        at
        for at, (filled, reach) in enumerate(shapes)
        if filled >= 0.75 * full or (reach >= wide and 2 * filled >= full)
    )
    # Unless that row is data itself, under a header that lacks a name.
    recurs = any(a == b != "" for row in rows[first + 1 :] for a, b in zip(rows[first], row, strict=False))
    is_data = recurs or any(np.isfinite(to_number(cell)) for cell in rows[first])
    return first - 1 if first and is_data and shapes[first - 1][0] >= max(2, shapes[first][0] / 2) else first


def _holds_labels(rows: list[Row], least: int) -> bool:
    """Whether the first row has no number, and words above at least `least` columns of numbers."""
    if len(rows) < 2:
        return False
    words = 0
    for place, cell in enumerate(map(spell, rows[0])):
        below = [spell(row[place]).casefold() for row in rows[1:] if place < len(row)]
        below = [each for each in below if each not in MISSING]
        if cell.casefold() not in MISSING and not _is_word(cell):
            return False
        numeric = below and sum(map(_is_word, below)) <= len(below) / 10 and cell.casefold() not in below
        words += bool(numeric and _is_word(cell.casefold()) and not limit_of(cell))
    return words >= least


def _check_header(labels: list[str], where: str) -> None:
    names = [label for label in labels if canonical(label) not in MISSING]
    numbers = [number for name in names if np.isfinite(number := to_number(name.replace(",", ".")))]
    # Years, visits and positions do name columns, and they rise in even steps.
    steps = {after - before for before, after in pairwise(numbers)}
    if 2 * len(numbers) > len(names) and not (len(steps) == 1 and min(steps) > 0) and numbers != [0]:
        raise InputError(f"{where} holds numbers where the columns' names should be. Add a header row.")


def _drop_footer(grid: Sequence[Row], rows: list[int], first: int) -> None:
    """Notes and totals below the table are told from patients by their first cell."""
    upper = rows[: min(100, len(rows) // 2 + 1)]
    leads = [spell(cell).casefold() for at in upper for cell in grid[at][first : first + 1]]
    words = [lead for lead in leads if _is_word(lead)]
    # Below ids or numbers, other text stands out. Below names of wards, it may be one more ward.
    plain = len(set(words)) == len(words) and all(_DIGIT.search(word) and " " not in word for word in words)
    while len(rows) > 1:
        row = grid[rows[-1]]
        lead = spell(next(cell for cell in row if cell.strip())).casefold()
        set_apart = rows[-1] - rows[-2] > 1
        is_note = (plain or set_apart) if " " in lead else plain and not _DIGIT.search(lead)
        is_footer = (_filled(row) == 1 and is_note) or (plain and _SUMMARY.fullmatch(lead))
        if not (is_footer and _is_word(lead) and lead not in leads and _filled(row[: first + 1])):
            break
        rows.pop()


def _is_word(text: str) -> bool:
    return bool(np.isnan(to_number(text.replace(",", ".")))) and text not in MISSING


def _empty_records(grid: Sequence[Row], header: int, rows: list[int], labels: list[str]) -> list[int]:
    """Rows without any text that stand for a patient with nothing recorded, and are not for layout."""
    blank = sorted(set(range(header + 1, len(grid))).difference(rows))
    if len(labels) == 1:
        return [at for at in blank if grid[at] == [""] or rows[0] < at < rows[-1]]
    between = [at for at in blank if at < rows[-1] and len(grid[at]) >= len(labels)]
    if not between:
        return []
    columns = _rectangle([grid[at] for at in islice(rows, 1000)], len(labels)).T
    return [] if any(map(_is_id, labels, columns)) else between


def _is_id(label: str, cells: Texts) -> bool:
    sample = Sample(pd.Series(cells, dtype=object), str, MISSING)
    try:
        return not sample.empty and kind_of(label, [sample]) == ID
    except InputError:
        return False


def _rectangle(rows: list[Row], width: int) -> Texts:
    """Spreadsheets leave out the empty cells at the end of a row."""
    even = [row if len(row) == width else [*row, *[""] * width][:width] for row in rows]
    return np.array(even, dtype=object)
