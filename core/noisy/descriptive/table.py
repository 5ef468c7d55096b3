"""A baseline table under noise: the columns share the budget, and go in one round."""

import numpy as np

from ...analyses.answer import Answer
from ...analyses.baseline import Statistics
from ...analyses.descriptive import UNKNOWN, baseline_rows
from ...methods.histogram import Histogram
from ...privacy.mechanism import Mechanism
from ...privacy.queries import Query
from ...schema import Cells, Column, Floats
from ...study.descriptive import OVERALL, Baseline
from ...summary import Steps
from ..census import encoding_of
from ..shared import SharedModel
from ..shares import TABLE_GROUPS
from .columns import Grouping, Levels, Numbers
from .uncertain import DIVISOR, Uncertain

KIND = "noisy table"
NUMERIC = 3
"""A numeric column gets this many times a category's share, for its mean, its spread and its quartiles."""
LONG_TAIL = (
    "Its mean and standard deviation rest on a few extreme values, which noise must hide. Report "
    "its quartiles, or declare its min and max."
)
TOO_FEW = (
    "What is left empty would be mostly noise. Merge levels or groups, describe fewer columns, or give the "
    "analysis a larger budget, more patients, or exact totals."
)
NO_RANGE = "The range of its values is not known. Declare its min and max."
NOTE = (
    "Every number carries noise. The ± and ≤, and the file's .low and .high, are 95% limits for what exact "
    "totals would give. Each patient counts once, whatever the number of rows."
)


def table_noisily(
    question: Baseline, cells: Cells, model: SharedModel, mechanism: Mechanism, share: float
) -> Steps[Answer]:
    census = encoding_of(question.schema, model.margins, mechanism.sites)
    columns, inside = question.schema.columns, question.in_subset(cells.values)
    groups = Grouping(np.where(inside, question.group_of(cells.values), -1), len(question.groups) + 1)
    ranges = {at: census.profiles[at].histogram or _declared(columns[at]) for at in question.columns}
    unit = share * (1 - TABLE_GROUPS) / sum(NUMERIC if each else 1 for each in ranges.values())
    signal = census.rows / len(question.groups) / mechanism.noise(unit)
    asked: list[dict[str, Query]] = [{"groups": groups.counts(0 * cells.groups, 1, share * TABLE_GROUPS)}]
    parts = [
        Numbers(columns[at], each, signal) if each else Levels(columns[at]) for at, each in ranges.items()
    ]
    for (at, pooled), part in zip(ranges.items(), parts, strict=True):
        blank = (cells.blank or {}).get(at, np.zeros(len(cells), dtype=bool))
        queries = part.queries(cells.values[at], blank, groups, unit * (NUMERIC if pooled else 1))
        asked.append({f"{part.column.name}, {name}": each for name, each in queries.items()})
    sizes, *totals = yield from _release(question.analysis.name, asked, groups.count, mechanism)
    return _answer(question, sizes, dict(zip(parts, totals, strict=True)))


def _declared(column: Column) -> Histogram | None:
    if column.min is None or column.max is None or column.min == column.max:
        return None
    return Histogram(edges=np.array([column.min, column.max]), counts=np.ones(1))


def _release(
    name: str, asked: list[dict[str, Query]], groups: int, mechanism: Mechanism
) -> Steps[list[Uncertain]]:
    """For each set of queries, their totals side by side: (groups, totals)."""
    named = [{f"analysis {name}: {key}": query for key, query in each.items()} for each in asked]
    totals = yield from mechanism.release(KIND, {key: query for each in named for key, query in each.items()})

    def noise(key: str, query: Query) -> Floats:
        return np.full(len(totals[key]) // groups, mechanism.noise(query.share) * query.sensitivity)

    return [
        Uncertain(
            np.hstack([totals[key].reshape(groups, -1) for key in each]),
            np.concatenate([noise(*pair) for pair in each.items()]),
        )
        for each in named
    ]


def _answer(question: Baseline, sizes: Uncertain, totals: dict[Levels, Uncertain]) -> Answer:
    # Where no patient is seen to lack a group, that group would only add noise.
    names = [*question.groups, *[UNKNOWN] * bool(question.grouped and sizes.exceeds(DIVISOR)[-1, 0])]

    def by_group(each: Uncertain) -> list[Uncertain]:
        overall = Uncertain(each.value[: len(names)].sum(axis=0), each.noise * len(names) ** 0.5)
        return [overall, *(Uncertain(row, each.noise) for row in each.value[: len(names) * question.grouped])]

    found: dict[Column, Statistics] = {}
    for part, each in totals.items():
        groups = [
            size.as_count("rows") | part.statistics(own)
            for size, own in zip(by_group(sizes), by_group(each), strict=True)
        ]
        found[part.column] = {key: np.array([group[key] for group in groups]) for key in groups[0]}
    shown = [OVERALL, *names * question.grouped]
    caps = [
        f"{each.column.name!r} at {each.caps[0]:.4g} and {each.caps[1]:.4g}"
        for each in totals
        if isinstance(each, Numbers) and not each.long_tailed
    ]
    return Answer(
        analysis=question.analysis,
        noisy=True,
        notes=(
            NOTE,
            *[f"For means and standard deviations, values are capped: {', '.join(caps)}."] * bool(caps),
        ),
        rows=max(round(by_group(sizes)[0].value[0]), 0),
        withheld={
            each.column.name: why for each in totals if (why := _why_withheld(each, found[each.column]))
        },
        table=[row for column, each in found.items() for row in baseline_rows(column, shown, each)],
    )


def _why_withheld(part: Levels, found: Statistics) -> str:
    def too_few(*names: str) -> list[str]:
        return [TOO_FEW] * any(np.isnan(found[each]).any() for each in names)

    if not isinstance(part, Numbers):
        return NO_RANGE if part.column.numeric else " ".join(too_few("percent"))
    return " ".join([LONG_TAIL, *too_few("median")] if part.long_tailed else too_few("mean", "sd", "median"))
