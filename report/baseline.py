"""A baseline table as a paper prints it, and a chart of what was missing."""

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import groupby
from operator import itemgetter
from typing import Any

from ..core.analyses.answer import Answer
from ..core.study.descriptive import OVERALL
from .drawing import GRID, LINE, ORANGE, SOFT, WIDTH, Drawing
from .formats import NOTHING, count, label, measure, percent

Row = Mapping[str, Any]
IMPUTED = "Imputed values"
DETAIL = 30
"""Numbers are shown to this part of their spread. All of a mean's digits would betray its denominator."""
LEFT, RIGHT = 200, 620


def baseline_table(answer: Answer) -> list[dict[str, str]]:
    """A column for each group. The imputed values of all groups together come last."""
    lines = []
    for column, rows in groupby(answer.table, key=itemgetter("column")):
        cells, missing = defaultdict[str, dict[str, str]](dict), {}
        for row in rows:
            heading = f"{row['group']} (n = {_count(row, 'rows')})"
            missing[heading] = _count(row, "missing")
            for name, text in _cells(row, "").items():
                cells[name][heading] = text
            for name, text in _cells(row, "imputed.").items() if row["group"] == OVERALL else ():
                cells[name][IMPUTED] = text
        if set(missing.values()) != {"0"}:
            cells[", missing"] = missing
        lines += [
            {"": f"{column}{name}"} | {key: each.get(key, NOTHING) for key in (*missing, IMPUTED)}
            for name, each in cells.items()
        ]
    return lines


def _cells(row: Row, prefix: str) -> dict[str, str]:
    """By what follows the column's name in a line's heading."""

    def text(name: str, step: float, unit: str = "") -> str:
        value = row.get(name := prefix + name, math.nan)
        return NOTHING if math.isnan(value) else measure(value, step) + _noise(row, name, step) + unit

    if row["level"]:
        share = text("percent", 0.1, "%")
        return {
            f": {row['level']}": share if prefix else _count(row, "n") + f" ({share})" * (share != NOTHING)
        }
    sd, low, median, high = (row.get(prefix + name, math.nan) for name in ("sd", "q1", "median", "q3"))
    coarse, fine = (
        next(each / DETAIL for each in (spread, abs(median), 1) if each > 0) for spread in (sd, high - low)
    )
    fine = max(fine, 1) if low % 1 == median % 1 == high % 1 == 0 else fine
    mean, middle = text("mean", coarse), text("median", fine)
    return {
        ", mean (SD)": mean + f" ({text('sd', coarse)})" * (mean != NOTHING),
        ", median (quartiles)": middle + f" ({text('q1', fine)} to {text('q3', fine)})" * (middle != NOTHING),
    }


def _noise(row: Row, name: str, step: float) -> str:
    """The further of its limits. A quartile's are in the CSV file alone, as a cell has no room for six."""
    if f"{name}.low" not in row or name in ("q1", "q3"):
        return ""
    reach = max(row[name] - row[f"{name}.low"], row[f"{name}.high"] - row[name])
    return f" ± {measure(max(reach, step), step)}" if reach > 0 else ""


def _count(row: Row, name: str) -> str:
    if math.isnan(row[name]):
        return f"≤ {count(row[f'{name}.high'])}" if f"{name}.high" in row else NOTHING
    return count(row[name]) + _noise(row, name, 1)


def draw_missing(drawing: Drawing, answer: Answer) -> None:
    overall: dict[str, Row] = {str(row["column"]): row for row in answer.table if row["group"] == OVERALL}
    drawing.text(WIDTH - 8, drawing.y, "Missing values", SOFT, text_anchor="end")
    for name, row in overall.items():
        y = drawing.y = drawing.y + LINE
        share, text = min(row["missing"] / max(answer.rows, 1), 1), _count(row, "missing")
        drawing.text(8, y, label(name, 26))
        drawing.add("rect", x=LEFT, y=y - 6, width=RIGHT - LEFT, height=12, fill=GRID)
        if not math.isnan(share):
            drawing.add("rect", x=LEFT, y=y - 6, width=(RIGHT - LEFT) * share, height=12, fill=ORANGE)
            text += f" ({percent(share)})"
        drawing.text(WIDTH - 8, y, "withheld" if text == NOTHING else text, text_anchor="end")
    drawing.y += 1.5 * LINE
