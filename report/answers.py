"""An answer as a page shows it: its standing, its sentences, its tables and its figure."""

from dataclasses import dataclass

from ..core.analyses.answer import Answer, Table
from ..tasks.answers import basis, standing, tipping_points, what_was_estimated, why_withheld
from .drawing import ORANGE, Drawing
from .forest import coefficients, draw_forest, p_values
from .formats import NOTHING


@dataclass(frozen=True)
class Shown:
    answer: Answer
    standing: str | None
    about: list[str]
    notes: list[str]
    tables: list[list[dict[str, str]]]
    figure: str


def show(answer: Answer, own: Table | None = None) -> Shown:
    """`own` has the estimates of the one site that the page is for."""
    tables = [
        coefficients(answer),
        p_values("Joint test of", answer.tests),
        p_values("Test of proportional hazards for", answer.proportional_hazards),
    ]
    return Shown(
        answer,
        standing(answer),
        [f"From {basis(answer)}.", *what_was_estimated(answer)],
        [*why_withheld(answer), *answer.notes, *tipping_points(answer)],
        [_without_empty_columns(each) for each in tables if each],
        _figure(answer, own or []) if answer.pooled else "",
    )


def _figure(answer: Answer, own: Table) -> str:
    drawing = Drawing(answer.analysis.formula)
    if answer.outdated:
        drawing.caption(standing(answer) or "", ORANGE)
    draw_forest(drawing, answer, own)
    drawing.caption(" ".join([f"From {basis(answer)}.", *what_was_estimated(answer)]))
    return drawing.svg()


def _without_empty_columns(rows: list[dict[str, str]]) -> list[dict[str, str]]:
    used = [key for key in rows[0] if any(row[key] != NOTHING for row in rows)]
    return [{key: row[key] for key in used} for row in rows]
