"""A regression as a table for a paper, and as a forest plot."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..core.analyses.answer import Answer, Table
from ..tasks.answers import RATIOS
from . import formats
from .drawing import BLUE, GREY, LINE, ORANGE, SOFT, WIDTH, Drawing

LEFT, RIGHT = 170, 540
REACH = 2
"""In widths of the joint interval: how far beyond it an axis goes. A small site must not squeeze it."""
MARGIN = 0.08
"""Of an axis, at each end. It keeps the line of no effect well inside."""
ARROW, TICK_WIDTH = 7, 32
MAX_LOG_RATIO = math.log(100)
TICKS = (1, 10, 0.1, 100, 0.01, 2, 0.5, 5, 0.2, 20, 0.05, 1.5, 0.7, 1.2, 0.8, 1.1, 0.9, 1.02, 0.98)
"""Each is drawn if those before it leave room."""
JOINT = "All sites"
SOURCES = {JOINT: BLUE, "Complete cases": GREY, "This site alone": ORANGE}


class Limits(NamedTuple):
    low: float
    estimate: float
    high: float


class Axis(NamedTuple):
    left: float
    right: float

    @classmethod
    def around(cls, terms: list[dict[str, Limits]], most: float = math.inf) -> "Axis":
        ends = [0.0]
        for intervals in terms:
            low, _, high = intervals[JOINT]
            reach = REACH * (high - low)
            ends += [
                min(max(each, low - reach), high + reach) for limits in intervals.values() for each in limits
            ]
        left, right = max(min(ends), -most), min(max(ends), most)
        margin = MARGIN * (right - left or 1)
        return cls(left - margin, right + margin)

    def place(self, value: float) -> float:
        return LEFT + (RIGHT - LEFT) * min(max((value - self.left) / (self.right - self.left), 0), 1)


def measure(answer: Answer) -> str:
    return RATIOS.get(answer.analysis.family, "coefficient").capitalize()


def coefficients(answer: Answer) -> list[dict[str, str]]:
    def row(k: int, joint: Mapping[str, Any]) -> dict[str, str]:
        estimate = (
            "withheld" if joint["term"] in answer.withheld else _text(answer, _limits(answer.pooled, k))
        )
        return {
            "Term": joint["term"],
            f"{measure(answer)} (95% CI)": estimate,
            "p": formats.p_value(joint["p.value"]),
            "Missing information": _percent(joint.get("fmi", math.nan)),
            "Complete cases": _text(answer, _limits(answer.complete_cases, k)),
            "I² between sites": _percent(
                answer.random_effects[k]["I2"] if answer.random_effects else math.nan
            ),
        }

    return [row(k, joint) for k, joint in enumerate(answer.pooled)]


def tests_of(answer: Answer) -> list[list[dict[str, str]]]:
    """A joint test of one coefficient would only repeat its p."""
    kinds = {
        "Joint test of": [each for each in answer.tests if each.get("df1") != 1],
        "Proportional hazards for": answer.proportional_hazards,
    }
    return [
        [{heading: str(each["term"]), "p": formats.p_value(float(each["p.value"]))} for each in tests]
        for heading, tests in kinds.items()
    ]


def draw_forest(drawing: Drawing, answer: Answer, own: Table) -> None:
    """Ratios share one axis. Other coefficients have their columns' units, so each has its own."""
    tables = dict(zip(SOURCES, (answer.pooled, answer.complete_cases, own), strict=True))
    terms = [
        {source: limits for source, table in tables.items() if (limits := _limits(table, k))}
        for k in range(len(answer.pooled))
    ]
    estimated = [each for each in terms if JOINT in each]
    shared = Axis.around(estimated, MAX_LOG_RATIO) if answer.analysis.family in RATIOS else None
    drawing.text(WIDTH - 8, drawing.y, f"{measure(answer)} (95% CI)", SOFT, text_anchor="end")
    for row, intervals in zip(answer.pooled, terms, strict=True):
        drawing.y += LINE
        drawing.text(8, drawing.y, formats.label(str(row["term"])), font_weight="bold")
        if JOINT in intervals:
            _draw_term(drawing, answer, intervals, shared or Axis.around([intervals]))
        else:
            why = "withheld" if row["term"] in answer.withheld else "no estimate"
            drawing.text(WIDTH - 8, drawing.y, why, SOFT, text_anchor="end")
        drawing.y += LINE / 3
    if shared:
        _draw_ratios(drawing, shared)
    drawing.y += 1.5 * LINE
    own_axes = "Each term has its own axis. " * (not shared)
    drawing.caption(f"{own_axes}The upright line marks no effect. An arrow means that an interval goes on.")


def _draw_term(drawing: Drawing, answer: Answer, intervals: dict[str, Limits], axis: Axis) -> None:
    line = [(axis.place(0), drawing.y + LINE * rows) for rows in (0.5, len(intervals) + 0.5)]
    drawing.path(line, SOFT, class_="no-effect")
    for source, limits in intervals.items():
        y, colour = drawing.y + LINE, SOURCES[source]
        drawing.text(20, y, source, SOFT)
        drawing.text(WIDTH - 8, y, _text(answer, limits), text_anchor="end")
        span = [(axis.place(limits.low), y), (axis.place(limits.high), y)]
        drawing.path(span, colour, stroke_width=2, class_="span")
        if axis.left <= limits.estimate <= axis.right:
            drawing.add("circle", cx=axis.place(limits.estimate), cy=y, r=3.5, fill=colour)
        for x, back, beyond in (
            (LEFT, ARROW, limits.low < axis.left),
            (RIGHT, -ARROW, limits.high > axis.right),
        ):
            if beyond:
                head = [(x + back, y - 4), (x, y), (x + back, y + 4)]
                drawing.path(head, colour, fill=colour, class_="arrow")
        drawing.y = y


def _draw_ratios(drawing: Drawing, axis: Axis) -> None:
    y, taken = drawing.y + LINE / 2, list[float]()
    drawing.path([(LEFT, y), (RIGHT, y)], SOFT)
    for ratio in (each for each in TICKS if axis.left <= math.log(each) <= axis.right):
        x = axis.place(math.log(ratio))
        if all(abs(x - each) > TICK_WIDTH for each in taken):
            taken.append(x)
            drawing.path([(x, y), (x, y + 5)], SOFT)
            drawing.text(x, y + 14, f"{ratio:g}", SOFT, text_anchor="middle", font_size=12)
    drawing.y = y + LINE / 2


def _limits(table: Table, k: int) -> Limits | None:
    limits = [float(table[k][key]) for key in ("conf.low", "estimate", "conf.high")] if table else [math.nan]
    return Limits(*limits) if all(map(math.isfinite, limits)) else None


def _text(answer: Answer, limits: Limits | None) -> str:
    if limits is None:
        return formats.NOTHING
    ratio = answer.analysis.family in RATIOS
    low, middle, high = (math.exp(min(each, 50)) if ratio else each for each in limits)
    # Enough digits to tell the estimate from its limits.
    digits = min(
        max(2 if ratio else 0, 1 - math.floor(math.log10(max(min(high - middle, middle - low), 1e-9)))), 9
    )
    texts = (f"{each:.{digits}f}" if abs(each) < 1e9 else f"{each:.2e}" for each in (middle, low, high))
    return "{} ({} to {})".format(*texts).replace("-", "−")


def _percent(share: Any) -> str:
    return f"{share:.0%}" if math.isfinite(share) else formats.NOTHING
