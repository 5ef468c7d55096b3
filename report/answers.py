"""An analysis as a table for a paper, and as a forest plot."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..core.analyses.answer import Answer, Table
from ..tasks.answers import RATIOS, tipping_points


@dataclass(frozen=True)
class Interval:
    source: str
    kind: str
    text: str
    places: tuple[float, ...]
    """Of the lower limit, the estimate and the upper limit, from 0 to 1."""


@dataclass(frozen=True)
class Row:
    term: str
    text: str
    p: str
    fmi: str
    complete_cases: str
    heterogeneity: str
    zero: float
    intervals: list[Interval]


@dataclass(frozen=True)
class Shown:
    answer: Answer
    measure: str
    rows: list[Row]
    notes: list[str]


def show(answer: Answer, own: Mapping[str, Table]) -> Shown:
    """`own` has the estimates of the sites that the page may show."""
    ratio = answer.analysis.family in RATIOS
    sources = [("All sites", "model", answer.pooled), ("Complete cases", "muted", answer.complete_cases)]
    sources += [(site, "filled", table) for site, table in own.items()]
    rows = [_row(k, sources, answer, ratio) for k in range(len(answer.pooled))]
    measure = RATIOS.get(answer.analysis.family, "coefficient").capitalize()
    return Shown(answer, measure, rows, [*answer.notes, *tipping_points(answer)])


def _row(k: int, sources: list[tuple[str, str, Table]], answer: Answer, ratio: bool) -> Row:
    joint: dict[str, Any] = answer.pooled[k]
    known = [(name, kind, limits) for name, kind, table in sources if table and (limits := _limits(table[k]))]
    # Each term has its own axis. One small site's wide interval must not squeeze the rest.
    low, _, high = _limits(joint) or (0, 0, 0)
    ends = [
        min(max(each, low - 4 * (high - low)), high + 4 * (high - low))
        for *_, limits in known
        for each in limits
    ]
    left, right = min([0, *ends]), max([0, *ends])

    def place(value: float) -> float:
        return 0.02 + 0.96 * min(max((value - left) / (right - left or 1), 0), 1)

    random: dict[str, Any] = answer.random_effects[k] if answer.random_effects else {"I2": math.nan}
    return Row(
        term=joint["term"],
        text=_text(_limits(joint), ratio),
        p="–" if math.isnan(p := joint["p.value"]) else "<0.001" if p < 0.001 else f"{p:.3f}",
        fmi=_percent(joint["fmi"]),
        complete_cases=_text(_limits(answer.complete_cases[k]) if answer.complete_cases else None, ratio),
        heterogeneity=_percent(random["I2"]),
        zero=place(0),
        intervals=[
            Interval(name, kind, _text(limits, ratio), tuple(map(place, limits)))
            for name, kind, limits in known
        ],
    )


def _limits(row: Mapping[str, Any]) -> tuple[float, float, float] | None:
    limits = row["conf.low"], row["estimate"], row["conf.high"]
    return limits if all(map(math.isfinite, limits)) else None


def _text(limits: tuple[float, float, float] | None, ratio: bool) -> str:
    if limits is None:
        return "–"
    low, middle, high = (math.exp(min(each, 50)) if ratio else each for each in limits)
    # Enough digits to tell the estimate from its limits.
    digits = min(
        max(2 if ratio else 0, 1 - math.floor(math.log10(max(min(high - middle, middle - low), 1e-9)))), 9
    )
    return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})".replace("-", "−")


def _percent(share: float) -> str:
    return f"{share:.0%}" if math.isfinite(share) else "–"
