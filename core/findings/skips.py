"""Skip logic: a column that is recorded for some levels of another, and all but never for the rest."""

from collections.abc import Iterator

import numpy as np
from scipy.special import xlogy
from scipy.stats import hypergeom

from ..schema import Cells, Finding, Flags, Floats, Indices, Remedy, Schema
from ..spelling import spell

MAX_ROWS = 20_000
MAX_GATES = 300
# So many rows show that a measurement has too many values to be a gate, without sorting it all.
GLANCE = 200
MAX_GATE_LEVELS = 12
# A level is skipped if it is recorded this rarely, beside the level that is recorded most.
SKIPPED = 0.04
# The chance that a site with nothing wrong gets any such finding.
RISK = 0.01


def skip_logic(cells: Cells, schema: Schema) -> Iterator[Finding]:
    rows = slice(None, None, len(cells) // MAX_ROWS + 1)
    gates = list(_gates(cells, schema, rows))[:MAX_GATES]
    if not gates:
        return
    suspects = [
        at
        for at, column in enumerate(schema.columns)
        if not column.no_fill and np.isnan(cells.values[at][rows]).sum() > 3
    ]
    for position in suspects:
        column, seen = schema.columns[position], ~np.isnan(cells.values[position][rows])
        applies = ~blank[rows] if (blank := (cells.blank or {}).get(position)) is not None else slice(None)
        found = []
        for gate, values, places in gates:
            counts = np.bincount((places + seen)[applies], minlength=2 * len(values) + 2)[: 2 * len(values)]
            if gate != position and (
                split := _split(counts.reshape(-1, 2), RISK / len(suspects) / len(gates))
            ):
                found.append((split[0], gate, values[split[1]], split[2]))
        if found:
            _, gate, values, rate = max(found, key=lambda each: each[0])
            other = schema.columns[gate]
            levels = [spell(each) if other.numeric else other.levels[int(each)] for each in values.tolist()]
            rule = f":{other.name}={','.join(levels)}"
            where = " or ".join(levels)
            if other.numeric and len(levels) > 1 and (start := _threshold(cells.values[gate][rows], values)):
                rule, where = f":{other.name}>{start}", f"above {start}"
            yield Finding(
                column=column.name,
                kind="does not apply",
                message=f"It is recorded in {rate:.0%} of the rows where {other.name!r} is "
                f"{where}, and hardly ever elsewhere.",
                cause=rule,
                remedy=Remedy(
                    option="If it applies to those rows alone, give --only-if ",
                    items=(column.name,),
                    ending=rule,
                ),
            )


def _threshold(gate: Floats, applying: Floats) -> str | None:
    """The value above which a column applies, if there is one. Unlike a list, it admits new values."""
    highest = np.nanmax(gate[~np.isin(gate, applying)])
    return spell(highest) if highest < applying.min() else None


def _gates(cells: Cells, schema: Schema, rows: slice) -> Iterator[tuple[int, Floats, Indices]]:
    """Columns of a few values: the position, those values, and twice each row's place. Gaps come last."""
    for position, values in enumerate(each[rows] for each in cells.values):
        if len(np.unique(values[:GLANCE])) > MAX_GATE_LEVELS + 1:
            continue
        if 1 < len(distinct := np.unique(values[values == values])) <= MAX_GATE_LEVELS:
            yield position, distinct, 2 * np.searchsorted(distinct, values)


def _split(counts: Indices, risk: float) -> tuple[float, Flags, float] | None:
    """From (levels, missing or recorded): how much a split explains, the levels that apply, their rate."""
    sizes, recorded = counts.sum(axis=1), counts[:, 1]
    rates = recorded / np.maximum(sizes, 1)
    applies = rates > SKIPPED * rates[sizes >= min(5, sizes.max())].max()
    inside, outside = counts[applies].sum(axis=0), counts[~applies].sum(axis=0)
    if not outside.any() or inside[1] < 0.4 * inside.sum() or not inside.any():
        return None
    # Any subset of the levels could have come out empty.
    chance = hypergeom.cdf(outside[1], sizes.sum(), recorded.sum(), outside.sum()) * (
        2 ** np.sum(sizes > 0) - 2
    )
    if chance > risk:
        return None
    explained = sum(xlogy(each, each / each.sum()).sum() for each in (inside, outside))
    explained -= xlogy(inside + outside, (inside + outside) / sizes.sum()).sum()
    return float(explained), applies, float(inside[1] / inside.sum())
