"""A baseline table or survival curves, over exact totals."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..schema import Cells, Column, Floats, Schema
from ..study.analysis import Analysis
from ..study.descriptive import OVERALL, Baseline, Survival, question_of
from ..summary import Steps, both, together
from . import baseline
from .answer import Answer, Table
from .small_counts import KIND, Guard, add_up, to_merge
from .survival import Curve

Draws = Sequence[Sequence[Floats]]

BASELINE = ("n", "missing", "percent", "mean", "sd", "median", "q1", "q3")
CURVE = ("n.risk", "n.event", "estimate", "conf.low", "conf.high")
UNKNOWN = "(not recorded)"
OUTSIDE, INCOMPLETE = "outside the subset", "no time, no status, or in no group that is shown"
BAD_TIME = "Some times are negative. Correct them, or leave them out with a subset."
BAD_STATUS = "The status must be 0 or 1. Name the event, as in Surv(time, status == 2)."


def answer_descriptively(
    analysis: Analysis,
    cells: Cells,
    schema: Schema,
    draws: Draws,
    min_count: int,
    random: np.random.Generator,
) -> Steps[Answer]:
    """`random` must be known to this site alone."""
    question, guard = question_of(analysis, schema), Guard(min_count, random)
    inside = question.in_subset(cells.values)
    patients = np.arange(len(cells)) if cells.patients is None else cells.patients
    counts = [inside.sum(), np.sum(~inside), inside.sum() - len(np.unique(patients[inside]))]
    sizes = yield from guard.sizes(
        "rows inside and outside the subset, repeats", np.array(counts, dtype=float)
    )
    if not sizes.enough[0] or sizes.small[1]:
        error = f"Too few rows are {'outside the subset' if sizes.enough[0] else 'in the analysis'}"
        return Answer(
            analysis=analysis, error=f"{error}, and the totals would single them out. Change `subset`."
        )
    if isinstance(question, Survival):
        answer = yield from _curves(question, [each[inside] for each in cells.values], guard)
    else:
        drawn = [[each[inside] for each in draw] for draw in draws]
        answer = yield from _table(question, cells.subset(np.flatnonzero(inside)), drawn, guard)
    (outside,) = (
        (yield from add_up("rows outside", np.array([np.sum(~inside)], float))) if sizes.some[1] else [0]
    )
    repeats = "Some patients have several rows. Each row counts by itself, as if it were another patient."
    return answer.model_copy(
        update={
            "dropped": ({OUTSIDE: round(outside)} if outside else {}) | answer.dropped,
            "notes": (*answer.notes, *[repeats] * bool(sizes.some[2])),
        }
    )


def table_of(keys: Table, columns: Mapping[str, Floats], order: Sequence[str]) -> Table:
    """A row for each key. A column of `order` that is not given is empty."""
    return [
        key | dict.fromkeys(order, np.nan) | {name: float(each.flat[k]) for name, each in columns.items()}
        for k, key in enumerate(keys)
    ]


def _too_few(guard: Guard) -> str:
    return f"The exact numbers could give away a count under {guard.min_count}, directly or by subtraction."


def _curves(question: Survival, values: list[Floats], guard: Guard) -> Steps[Answer]:
    analysis, counted, names = question.analysis, question.counted(values), question.groups
    (time, status), group = question.outcome(values), np.where(counted, question.group_of(values), len(names))
    odd = np.array([time < 0, ~np.isin(status, (0, 1, 2)), status == 0, status == 2]) & counted
    checks, sizes = yield from both(
        KIND,
        guard.sizes("negative times and codes of the status", odd.sum(axis=1) * 1.0),
        guard.sizes("groups", np.bincount(group, minlength=len(names) + 1).astype(float)),
    )
    (negative, other, zeros, twos), drawn = checks.some, np.append(sizes.enough[:-1], False)
    if negative or other or (zeros and twos):
        return Answer(analysis=analysis, error=BAD_TIME if negative else BAD_STATUS)
    if not drawn.any():
        return Answer(
            analysis=analysis, error="No group has enough rows with a time and a status. Merge groups."
        )
    used, event, notes = drawn[group], drawn[group] & (status == 1 + twos), []
    if sizes[~drawn].sum().small:
        # Their number would follow by subtraction. As censored before the start, they are never at risk.
        stated = question.group_of(values)
        time, group = np.where(used, time, -1), np.where(drawn[stated], stated, drawn.argmax())
        notes.append("The number of rows includes a few that are in no curve, so as not to count them.")
    curves = {
        name: Curve(time[group == k], event[group == k], question.times, guard).estimate()
        for k, name in enumerate(names)
        if drawn[k]
    }
    counts = np.array([np.sum(drawn[group]), np.sum(~drawn[group])], dtype=float)
    found, (rows, left_out) = yield from both(
        KIND, together(KIND, curves), add_up("rows used, and not", counts)
    )
    partial = {name for name, each in found.items() if np.isnan(each["n.risk"]).any()}
    return Answer(
        analysis=analysis,
        notes=tuple(notes),
        rows=round(rows),
        event=(question.response.coded_one_and_two() if twos else question.response).event,
        dropped={INCOMPLETE: round(left_out)} if left_out else {},
        withheld={
            name: f"{_too_few(guard)} State fewer or earlier times, or merge groups."
            for name, small in zip(names, sizes.small, strict=False)
            if small or name in partial
        },
        table=[row for name in names for row in curve_rows(name, question, found.get(name, {}))],
    )


def curve_rows(group: str, question: Survival, columns: Mapping[str, Floats]) -> Table:
    return table_of([{"group": group, "time": each} for each in question.analysis.times], columns, CURVE)


def _table(question: Baseline, cells: Cells, draws: Draws, guard: Guard) -> Steps[Answer]:
    names, groups = yield from _groups(question, cells, guard)
    columns = {question.schema.columns[at]: at for at in question.columns}
    own = np.bincount(groups.of_row, minlength=groups.count)
    sizes = yield from add_up("rows", np.append(own.sum(), own) * 1.0)
    steps = {
        each.name: _column(each, cells, at, draws, groups, sizes[:, None]) for each, at in columns.items()
    }
    found = yield from together(KIND, steps)
    shown = [OVERALL, *names] if question.grouped else [OVERALL]
    merged = f"A group that is too small to show by itself is joined with another: {names[-1]}."
    return Answer(
        analysis=question.analysis,
        notes=(merged,) * (names[-1] not in (*question.groups, UNKNOWN)),
        rows=round(sizes[0]),
        withheld={
            each.name: f"{_too_few(guard)} Merge levels or groups."
            for each in columns
            if np.isnan(found[each.name]["n"] + found[each.name]["missing"]).any()
            or (each.numeric and (np.isnan(found[each.name]["median"]) & (found[each.name]["n"] > 0)).any())
        },
        table=[row for each in columns for row in baseline_rows(each, shown, found[each.name])],
    )


def baseline_rows(column: Column, groups: Sequence[str], statistics: Mapping[str, Floats]) -> Table:
    """Each of the statistics is (groups, levels), or the same for all levels."""
    levels = column.levels or ("",)
    keys: Table = [
        {"group": group, "column": column.name, "level": each} for group in groups for each in levels
    ]
    shape = len(groups), len(levels)
    columns = {name: np.broadcast_to(each[: len(groups)], shape) for name, each in statistics.items()}
    return table_of(keys, columns, BASELINE)


def _groups(question: Baseline, cells: Cells, guard: Guard) -> Steps[tuple[list[str], baseline.Groups]]:
    """Without the empty ones. Small ones come last, joined with the next in size."""
    names, of_row = np.array([*question.groups, UNKNOWN]), question.group_of(cells.values)
    sizes = yield from guard.sizes("groups", np.bincount(of_row, minlength=len(names)).astype(float))
    merged = to_merge(sizes[:, None])
    alone = sizes.some & ~merged
    shown = [*names[alone].tolist(), *[" or ".join(names[merged])] * bool(merged.any())]
    places = np.where(alone, np.cumsum(alone) - 1, len(shown) - 1)
    return shown, baseline.Groups(places[of_row], len(shown), guard)


def _column(
    column: Column, cells: Cells, at: int, draws: Draws, groups: baseline.Groups, rows: Floats
) -> Steps[baseline.Statistics]:
    values, width = cells.values[at], column.width
    blank = (cells.blank or {}).get(at, np.zeros(len(cells), dtype=bool))
    levels = np.where(np.isnan(values), width + blank, 0 if column.numeric else values).astype(np.intp)
    imputed = np.where(np.isnan(values), [each[at] for each in draws or [cells.values]], np.nan)
    steps = {"counts": baseline.cross_table(groups, levels, rows, width)}
    if column.numeric:
        steps["recorded"] = baseline.summaries(groups, values[None], recorded=True)
        steps["imputed"] = baseline.summaries(groups, imputed, recorded=False)
    else:
        steps["imputed"] = baseline.shares(groups, imputed, width)
    found = yield from together(KIND, steps)
    beside = {f"imputed.{name}": each for name, each in found["imputed"].items()}
    counts = {
        name: each for name, each in found["counts"].items() if not (column.numeric and "percent" in name)
    }
    return {"rows": rows} | counts | found.get("recorded", {}) | beside
