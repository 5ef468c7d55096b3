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
from .dialect import Dialect
from .plain import Texts

Row = Sequence[str]

_DIGIT = re.compile(r"\d+")
_GROUPED = re.compile(r"-?\d{1,3}([., ']\d{3})+([.,]\d+)?")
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
    dialect: Dialect


def lay_out(grid: Sequence[Row], name: str, line_numbers: Sequence[int], dialect: Dialect) -> Layout:
    """With a settled dialect, whether a row is a patient follows from that row alone."""
    dialect.require("header_row", name)
    header, *rows = _from_header(grid, name, line_numbers, dialect.header_row)
    labels = [spell(cell) for cell in grid[header]]
    check_width(len(labels), name)
    _check_header(labels, f"{name}, row {line_numbers[header]}")
    first = next((place for place, label in enumerate(labels) if label), 0)
    if dialect.settled:
        rows = [at for at in rows if not _is_note(grid[at], first, dialect)]
    else:
        skipped = _drop_labels(grid, rows, least=1 if dialect.header_row else 2)
        if skipped and not dialect.header_row:
            raise InputError(
                f"{name}, row {line_numbers[skipped[0]]} holds labels or units, like a second header row. "
                f"Give --header-row {line_numbers[header]} to take the names from row "
                f"{line_numbers[header]}, and keep this one as it is."
            )
        numbered, footer = _drop_footer(grid, rows, first) if _filled(labels) > 1 else (False, [])
        notes = tuple(_form(grid[at]) for at in skipped + footer)
        dialect = dialect.with_(header_row=line_numbers[header], numbered=numbered, notes=notes)
    if not rows:
        raise InputError(f"{name} has no rows below its header. Give a table with at least one row.")
    for at in rows:
        if len(grid[at]) > len(labels) and _reach(grid[at]) > len(labels):
            raise InputError(
                f"{name}, row {line_numbers[at]} has {_reach(grid[at])} cells, but the header (row "
                f"{line_numbers[header]}) has {len(labels)}. Quote cells that hold the separator, or name "
                "every column."
            )

    empty, all_count = _empty_records(grid, header, rows, labels, dialect.empty_rows)
    rows = sorted(rows + empty)
    cells = _rectangle([grid[at] for at in rows], len(labels))
    places = [place for place, label in enumerate(labels) if label or any(map(str.strip, cells[:, place]))]
    return Layout(
        np.array(rows),
        places,
        [labels[place] or f"Unnamed: {place}" for place in places],
        cells if len(places) == len(labels) else cells[:, places],
        lambda row: name if row is None else f"{name}, row {line_numbers[rows[row]]}",
        dialect.with_(empty_rows=all_count),
    )


def _from_header(
    grid: Sequence[Row], name: str, line_numbers: Sequence[int], stated: int | None
) -> list[int]:
    """The header, and the rows below it that hold anything."""
    used = [at for at, row in enumerate(grid) if any(map(str.strip, row))]
    if not used:
        raise InputError(f"{name} is empty. Give a table with a header and at least one row.")
    if stated is None:
        return used[_header([grid[at] for at in used[:200]]) :]
    if found := [k for k, at in enumerate(used) if line_numbers[at] == stated]:
        return used[found[0] :]
    raise InputError(f"{name} has nothing in row {stated}. Give --header-row the row of the names.")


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


def _drop_labels(grid: Sequence[Row], rows: list[int], least: int) -> list[int]:
    dropped = []
    while _holds_labels([grid[at] for at in rows[:50]], least):
        dropped.append(rows.pop(0))
    return dropped


def _holds_labels(rows: list[Row], least: int) -> bool:
    """Whether the first row has no number, and words above at least `least` columns of numbers."""
    if len(rows) < 2:
        return False
    words = 0
    for place, cell in enumerate(map(spell, rows[0])):
        below = [spell(row[place]).casefold() for row in rows[1:] if place < len(row)]
        below = [each for each in below if each not in MISSING]
        like_an_id = _DIGIT.search(cell) and _form([cell]) in (_form([each]) for each in below)
        if like_an_id or (cell.casefold() not in MISSING and not _is_word(cell)):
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


def _drop_footer(grid: Sequence[Row], rows: list[int], first: int) -> tuple[bool, list[int]]:
    """Notes and totals below the table are told from patients by their first cell.

    Returns whether the rows are numbered, and the notes that only their place gave away.
    """
    upper = rows[: min(100, len(rows) // 2 + 1)]
    leads = [spell(cell).casefold() for at in upper for cell in grid[at][first : first + 1]]
    words = [lead for lead in leads if _is_word(lead)]
    # Below ids or numbers, other text stands out. Below names of wards, it may be one more ward.
    numbered = len(set(words)) == len(words) and all(
        _DIGIT.search(each) and " " not in each for each in words
    )
    apart = []
    while len(rows) > 1 and (lead := _lead(row := grid[rows[-1]], first)) and lead not in leads:
        if not (numbered and _stands_out(row, lead)):
            if not (" " in lead and _filled(row) == 1 and rows[-1] - rows[-2] > 1):
                break
            apart.append(rows[-1])
        rows.pop()
    return numbered, apart


def _lead(row: Row, first: int) -> str:
    """The words with which a row starts, at or before the table's first column."""
    lead = next((spell(cell).casefold() for cell in row[: first + 1] if cell.strip()), "")
    return lead if _is_word(lead) and not limit_of(lead) else ""


def _stands_out(row: Row, lead: str) -> bool:
    return bool(_SUMMARY.fullmatch(lead)) or ((" " in lead or not _DIGIT.search(lead)) and _filled(row) == 1)


def _is_note(row: Row, first: int, dialect: Dialect) -> bool:
    if dialect.numbered and (lead := _lead(row, first)) and _stands_out(row, lead):
        return True
    return bool(dialect.notes) and _form(row) in dialect.notes


def _form(row: Row) -> str:
    """By which a row is known again. The dates and counts in a note change from one export to the next."""
    cells = [cell for cell in map(str.strip, row) if cell]
    return (_DIGIT.sub("#", cells[0]) if len(cells) == 1 else " | ".join(cells)).casefold()


def _is_word(text: str) -> bool:
    return (
        bool(np.isnan(to_number(text.replace(",", "."))))
        and text not in MISSING
        and not _GROUPED.fullmatch(text)
    )


def _empty_records(
    grid: Sequence[Row], header: int, rows: list[int], labels: list[str], stated: bool | None
) -> tuple[list[int], bool]:
    """Rows without any text that stand for a patient with nothing recorded; and whether all such rows do."""
    blank = sorted(set(range(header + 1, len(grid))).difference(rows))
    blank = [at for at in blank if not _filled(grid[at])]
    bare = [at for at in blank if len(grid[at]) >= len(labels)]
    if stated is not None:
        return (blank if len(labels) == 1 else bare) * stated, stated
    if len(labels) == 1:
        found = [at for at in blank if grid[at] == [""] or rows[0] < at < rows[-1]]
        return found, bool(found) and found == blank
    if not (between := [at for at in bare if at < rows[-1]]):
        return [], False
    columns = _rectangle([grid[at] for at in islice(rows, 1000)], len(labels)).T
    return ([], False) if any(map(_is_id, labels, columns)) else (between, between == bare)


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
