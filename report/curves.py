"""Survival at the stated times, as a table and as curves with the numbers at risk beneath."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle, groupby, product
from operator import itemgetter
from typing import Any

from ..core.analyses.answer import Answer
from .drawing import BLUE, GRID, INK, LINE, ORANGE, SOFT, WIDTH, Drawing
from .formats import NOTHING, count, label

Row = Mapping[str, Any]
LEFT, RIGHT, HEIGHT = 170, WIDTH - 30, 280
COLOURS, DASHES = (BLUE, ORANGE, "#009e73", "#cc79a7", INK), ("none", "7 4", "2 3", "10 3 2 3")
LABEL_WIDTH = 44
"""In pixels. A time that is closer to the last labelled one gets no label and no number at risk."""


def survival_table(answer: Answer) -> list[dict[str, str]]:
    def line(row: Row) -> dict[str, str]:
        limits = "" if math.isnan(row["conf.low"]) else f" ({row['conf.low']:.1%} to {row['conf.high']:.1%})"
        return {
            "Group": row["group"],
            "Time": f"{row['time']:g}",
            "At risk": _count(row, "n.risk", with_noise=True),
            "New events": _count(row, "n.event", with_noise=True),
            "Survival (95% CI)": NOTHING if math.isnan(row["estimate"]) else f"{row['estimate']:.1%}{limits}",
        }

    return list(map(line, answer.table))


def _count(row: Row, name: str, *, with_noise: bool = False) -> str:
    high, about = (row.get(f"{name}.{each}", math.nan) for each in ("high", "about"))
    if math.isnan(row[name]):
        return f"≤ {count(high)}" if high >= 0 else f"≈ {count(about)}" if about > 0 else NOTHING
    return count(row[name]) + (f" ± {count(high - row[name])}" if with_noise and high >= 0 else "")


def draw_curves(drawing: Drawing, answer: Answer) -> None:
    groups: dict[str, Sequence[Row]] = {
        str(name): list(rows) for name, rows in groupby(answer.table, key=itemgetter("group"))
    }
    times, top = answer.analysis.times, drawing.y
    lowest = min(
        [1, *(row[key] for rows in groups.values() for row in rows for key in ("estimate", "conf.low"))]
    )
    # The axis starts at zero, unless the curves would then be too close to tell apart.
    floor = 0 if lowest < 0.5 else 0.5 if lowest < 0.75 else 0.75

    def place(time: float, survival: float) -> tuple[float, float]:
        return LEFT + (RIGHT - LEFT) * time / (times[-1] or 1), top + HEIGHT * (1 - survival) / (1 - floor)

    drawing.text(8, top, "Survival", SOFT)
    for level in (floor + (1 - floor) * k / 5 for k in range(6)):
        drawing.path([place(0, level), (RIGHT, y := place(0, level)[1])], GRID)
        drawing.text(LEFT - 8, y, f"{level:.0%}", SOFT, text_anchor="end")
    styles = dict(zip(groups, cycle(product(DASHES, COLOURS))))
    for name, rows in groups.items():
        _draw_curve(drawing, rows, place, *styles[name])

    drawing.y = top + HEIGHT + LINE
    labelled = _spaced([place(each, 1)[0] for each in times])
    drawing.text(8, drawing.y, "Time", SOFT)
    for k, x in labelled.items():
        drawing.path([(x, top + HEIGHT), (x, top + HEIGHT + 5)], SOFT)
        drawing.text(x, drawing.y, f"{times[k]:g}", SOFT, text_anchor="middle")
    drawing.y += 1.5 * LINE
    drawing.text(8, drawing.y, "At risk, with noise" if answer.noisy else "At risk", SOFT)
    for name, rows in groups.items():
        y, (dashes, colour) = drawing.y + LINE, styles[name]
        drawing.path([(8, y), (32, y)], colour, stroke_width=2, stroke_dasharray=dashes)
        drawing.text(38, y, label(name, 15))
        for k, x in labelled.items():
            drawing.text(x, y, _count(rows[k], "n.risk"), text_anchor="middle", font_size=11)
        drawing.y = y
    drawing.y += 1.5 * LINE
    drawing.caption("Survival is estimated at the dots, and lines only join them. Bands are 95% intervals.")


def _draw_curve(
    drawing: Drawing,
    rows: Sequence[Row],
    place: Callable[[float, float], tuple[float, float]],
    dashes: str,
    colour: str,
) -> None:
    def points(key: str) -> list[tuple[float, float]]:
        return [place(0, 1), *(place(row["time"], row[key]) for row in rows if not math.isnan(row[key]))]

    drawing.path(points("conf.low") + points("conf.high")[::-1], "none", fill=colour, fill_opacity=0.15)
    drawing.path(points("estimate"), colour, stroke_width=2, stroke_dasharray=dashes, class_="curve")
    for x, y in points("estimate")[1:]:
        drawing.add("circle", cx=x, cy=y, r=3, fill=colour)


def _spaced(places: list[float]) -> dict[int, float]:
    chosen: dict[int, float] = {}
    for k, x in enumerate(places):
        if x >= max(chosen.values(), default=-math.inf) + LABEL_WIDTH:
            chosen[k] = x
    return chosen
