"""What a site's own table shows of an analysis before any round.

A run never refuses on these grounds at one site: under noise, that would tell of a single row.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..errors import Errors, InputError
from ..schema import Cells, Finding, Floats, Schema
from ..study import Plan
from ..study.analysis import Analysis, Family
from ..study.expansion import sides
from ..study.formula import Formula
from ..study.response import SURVIVAL, Response
from ..study.values import Condition, columns_in
from .families import is_possible

# Times are taken to be recorded for one status alone if they are this many times rarer for the other, among
# at least so many rows.
RARER, ENOUGH_ROWS = 5, 5
OUTCOME_COUNTS = (
    "sites with an impossible outcome",
    "sites with a 0",
    "sites with a 2",
    "sites with no times",
)


def check_tables(plan: Plan, tables: Mapping[str, Cells]) -> None:
    """Raises what can be refused of the analyses from these tables, each by itself and then together."""
    errors = Errors()
    for analysis, response in _responses(plan):
        subset, exact = Condition(analysis.subset, plan.table), analysis in plan.exact_analyses
        counts = {
            name: outcome_counts(analysis.family, response, subset, cells, plan.table)
            for name, cells in tables.items()
        }
        faults = {name: objection(analysis.family, response, each, exact) for name, each in counts.items()}
        where = [name for name, fault in faults.items() if fault]
        if fault := objection(analysis.family, response, np.sum(list(counts.values()), axis=0), exact):
            errors.add(InputError(f"Analysis {analysis.name!r}, in {', '.join(where or tables)}: {fault}"))
    errors.raise_any()


def outcome_counts(
    family: Family, response: Response, subset: Condition, cells: Cells, schema: Schema
) -> Floats:
    """0 or 1 for each of `OUTCOME_COUNTS`. They add up over sites."""
    y = np.where(subset(cells.values) == 0, np.nan, response.y(cells.values))
    recorded, survival = y[~np.isnan(y)], family in SURVIVAL
    impossible = ~is_possible(family, recorded) & ~(survival & (recorded == 2))
    no_times = False
    if response.time:
        timed = np.all([~np.isnan(cells.values[at]) for at in columns_in(response.times[-1], schema)], axis=0)
        shares = [timed[y == code].mean() for code in (0, 1, 2) if np.sum(y == code) >= ENOUGH_ROWS]
        gates = {
            schema.position(name)
            for at in columns_in(response.times[-1], schema)
            for name, _ in schema.columns[at].only_if
        }
        no_times = RARER * min(shares, default=1) < max(shares, default=1) or bool(
            gates & columns_in(response.status, schema)
        )
    return np.array(
        [impossible.any(), survival and 0 in recorded, survival and 2 in recorded, no_times], float
    )


def objection(family: Family, response: Response, counts: Floats, exact: bool) -> str | None:
    impossible, zeros, twos, no_times = counts
    if impossible and family == "poisson":
        return (
            "The outcome of a poisson model must be at least 0. Correct it, or declare its code as missing."
        )
    if impossible or (twos and (zeros or not exact)):
        other = ", or 1 and 2 at all sites" if family in SURVIVAL and exact else ""
        return (
            f"The outcome of a {family} analysis must be 0 or 1{other}. Name the event, as in "
            f"{response.status} == 2, and declare any code for an unknown outcome as missing."
        )
    if no_times:
        return (
            f"{response.times[-1]} is recorded for one status alone, but censored rows need a time as "
            "events do. Give each the time at which it was last seen, with no only_if rule."
        )
    return None


def findings_of(plan: Plan, cells: Cells) -> list[Finding]:
    """What changes the meaning of an analysis, and does not stop it."""
    findings = []
    for analysis, response in _responses(plan):
        if response.time and (count := int(np.sum(response.time(cells.values) < 0))) and not response.entry:
            message = (
                f"{count:,} follow-up times are negative, and are analysed as they are. Check the dates."
            )
            findings.append(Finding(column=str(response.times[-1]), kind="negative time", message=message))
        if analysis.family != "km":
            findings += _undefined(analysis, Formula.of(analysis, plan.table), cells.values)
    return list(dict.fromkeys(findings))


def _undefined(analysis: Analysis, formula: Formula, values: Sequence[Floats]) -> Iterator[Finding]:
    for reason, (at, rows) in formula.undefined(values).items():
        if rows.any():
            yield Finding(
                column=formula.schema.columns[at].name,
                kind="rows left out",
                message=f"Analysis {analysis.name!r} leaves out {int(rows.sum()):,} rows, where {reason}. "
                "If they belong in it, correct them or change the formula: log1p(x) takes a zero.",
            )


def _responses(plan: Plan) -> Iterator[tuple[Analysis, Response]]:
    for analysis in plan.analysis:
        if analysis.family != "describe" and (left := sides(analysis.formula)[0]):
            yield analysis, Response(left, analysis.family, plan.table)
