"""An answer as a page shows it: its standing, its sentences, its tables and its figure."""

from dataclasses import dataclass

from ..core.analyses.answer import Answer, Table
from ..tasks.answers import basis, standing, tipping_points, what_was_estimated, why_withheld
from .baseline import baseline_table, draw_missing
from .curves import draw_curves, survival_table
from .drawing import ORANGE, Drawing
from .forest import coefficients, draw_forest, tests_of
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
    tables, about = tables_for_paper(answer), [f"From {basis(answer)}.", *what_was_estimated(answer)]
    notes = [*why_withheld(answer), *answer.notes, *tipping_points(answer)]
    return Shown(
        answer, standing(answer), about, notes, tables, _figure(answer, own or [], about) if tables else ""
    )


def tables_for_paper(answer: Answer) -> list[list[dict[str, str]]]:
    if answer.table:
        tables = [(survival_table if answer.analysis.family == "km" else baseline_table)(answer)]
    else:
        tables = [coefficients(answer), *tests_of(answer)]
    return [_without_empty_columns(each) for each in tables if each]


def _figure(answer: Answer, own: Table, about: list[str]) -> str:
    drawing = Drawing(answer.analysis.formula)
    if answer.outdated:
        drawing.caption(standing(answer) or "", ORANGE)
    if answer.pooled:
        draw_forest(drawing, answer, own)
    else:
        (draw_curves if answer.analysis.family == "km" else draw_missing)(drawing, answer)
    drawing.caption(" ".join([f"{answer.analysis.formula}.", *about]))
    return drawing.svg()


def _without_empty_columns(rows: list[dict[str, str]]) -> list[dict[str, str]]:
    used = [key for key in rows[0] if any(row[key] != NOTHING for row in rows)]
    return [{key: row[key] for key in used} for row in rows]
