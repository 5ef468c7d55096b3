"""An analysis's answer on the console."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..core.analyses.answer import Answer
from ..report.answers import tables_for_paper
from ..report.forest import tests_of
from ..tasks.answers import basis, standing, tables_of, what_was_estimated, why_withheld
from ..tasks.delivery import ANALYSIS
from .console import complain, say, show_table, warn


def show_answer(answer: Answer, notes: Sequence[str], out: Path) -> None:
    analysis, tables = answer.analysis, tables_of({"": answer})
    if answer.error:
        complain(f"Analysis {analysis.name!r} has no result. {answer.error}")
    elif answer.waiting:
        say(f"Analysis {analysis.name!r} is waiting. {answer.waiting}")
    if not tables:
        return
    say(f"\n{analysis.formula}, on {basis(answer)}: {out / ANALYSIS / analysis.name}.csv", "bold")
    if answer.outdated:
        warn(f"Analysis {analysis.name!r}: {standing(answer)}")
    for sentence in what_was_estimated(answer):
        say(sentence)
    if answer.pooled:
        _show(tables.get("ratios", tables[""].drop(columns=["statistic", "df"], errors="ignore")))
    for rows in tests_of(answer) if answer.pooled else tables_for_paper(answer):
        show_table(rows)
    for note in (*why_withheld(answer), *notes):
        say(f"Note: {note}")


def _show(table: pd.DataFrame) -> None:
    shown = table.drop(columns="outdated", errors="ignore").dropna(axis=1, how="all")
    show_table([{str(key): _text(cell) for key, cell in row.items()} for row in shown.to_dict("records")])


def _text(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell
    return "-" if pd.isna(cell) else f"{cell:.0f}" if 1e2 <= abs(cell) < 1e9 else f"{cell:.3g}"
