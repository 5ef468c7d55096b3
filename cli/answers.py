"""An analysis's answer on the console."""

from collections.abc import Sequence
from pathlib import Path

from ..core.analyses.answer import Answer
from ..tasks.answers import tables_of
from ..tasks.delivery import ANALYSIS
from .console import complain, say, show_table


def show_answer(answer: Answer, notes: Sequence[str], out: Path) -> None:
    analysis = answer.analysis
    if answer.error:
        complain(f"Analysis {analysis.name!r} has no result. {answer.error}")
        return
    say(f"\n{analysis.formula}, on {answer.rows:,} rows: {out / ANALYSIS / analysis.name}.csv", "bold")
    table = tables_of({"": answer})
    shown = table.get("ratios", table[""].drop(columns=["statistic", "df"])).dropna(axis=1, how="all")
    show_table(
        [
            {str(key): cell if key == "term" else f"{cell:.3g}" for key, cell in row.items()}
            for row in shown.to_dict("records")
        ]
    )
    for note in notes:
        say(f"Note: {note}")
