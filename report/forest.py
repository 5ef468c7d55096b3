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
ARROW = 7


class Limits(NamedTuple):
    low: float
    estimate: float
    high: float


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
    sources = [
        ("All sites", BLUE, answer.pooled),
        ("Complete cases", GREY, answer.complete_cases),
        ("This site alone", ORANGE, own),
    ]
    drawing.text(WIDTH - 8, drawing.y, f"{measure(answer)} (95% CI)", SOFT, text_anchor="end")
    for k, row in enumerate(answer.pooled):
        drawing.y += LINE
        drawing.text(8, drawing.y, formats.label(str(row["term"])), font_weight="bold")
        known = [(name, colour, limits) for name, colour, table in sources if (limits := _limits(table, k))]
        if _limits(answer.pooled, k):
            _draw_term(drawing, answer, known)
        else:
            why = "withheld" if row["term"] in answer.withheld else "no estimate"
            drawing.text(WIDTH - 8, drawing.y, why, SOFT, text_anchor="end")
    drawing.y += 1.5 * LINE
    drawing.caption("Each term has its own axis. The line marks no effect. An arrow runs past the axis.")


def _draw_term(drawing: Drawing, answer: Answer, known: list[tuple[str, str, Limits]]) -> None:
    """The first interval is the joint one."""
    low, _, high = known[0][2]
    reach = REACH * (high - low)
    ends = [0, *(min(max(each, low - reach), high + reach) for *_, limits in known for each in limits)]
    margin = MARGIN * (max(ends) - min(ends) or 1)
    left, right = min(ends) - margin, max(ends) + margin

    def place(value: float) -> float:
        return LEFT + (RIGHT - LEFT) * min(max((value - left) / (right - left), 0), 1)

    line = [(place(0), drawing.y + LINE * rows) for rows in (0.5, len(known) + 0.5)]
    drawing.path(line, SOFT, class_="no-effect")
    for source, colour, limits in known:
        y = drawing.y = drawing.y + LINE
        drawing.text(20, y, source, SOFT)
        drawing.text(WIDTH - 8, y, _text(answer, limits), text_anchor="end")
        drawing.path([(place(limits.low), y), (place(limits.high), y)], colour, stroke_width=2, class_="span")
        if left <= limits.estimate <= right:
            drawing.add("circle", cx=place(limits.estimate), cy=y, r=4, fill=colour)
        for x, back, beyond in ((LEFT, ARROW, limits.low < left), (RIGHT, -ARROW, limits.high > right)):
            if beyond:
                drawing.path(
                    [(x + back, y - 4), (x, y), (x + back, y + 4)], colour, fill=colour, class_="arrow"
                )
    drawing.y += LINE / 3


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
