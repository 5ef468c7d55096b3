"""Columns that a formula gives, such as BMI. The formula then holds in every completed row."""

from collections.abc import Callable

import numpy as np

from ..expressions import Node, parse_expression
from ..schema import Cells, Floats, Indices, Schema

NEWTON_STEPS = 40


def derive(
    cells: Cells, schema: Schema, completed: list[Floats], tidy: Callable[[int, Floats], Floats]
) -> None:
    """`tidy` rounds a column's numbers, and keeps them within its declared bounds."""
    formulas = {at: parse_expression(each.formula) for at, each in enumerate(schema.columns) if each.formula}

    def result(tree: Node, rows: Indices, trial: dict[int | None, Floats]) -> Floats:
        def column(name: str) -> Floats:
            at = schema.position(name)
            return trial[at] if at in trial else completed[at or 0][rows]

        return np.asarray(tree.evaluate(column))

    def write(position: int, rows: Indices, numbers: Floats) -> None:
        completed[position] = completed[position].copy()
        completed[position][rows[~np.isnan(numbers)]] = tidy(position, numbers[~np.isnan(numbers)])

    # Where the result was observed, it settles one of the inputs that were not.
    for position, tree in formulas.items():
        unsettled = ~np.isnan(cells.values[position])
        for at in (schema.position(name) or 0 for name in tree.names()):
            rows = np.flatnonzero(unsettled & np.isnan(cells.values[at]) & ~np.isnan(completed[at]))
            target = cells.values[position][rows]
            solved = _solve(lambda x: result(tree, rows, {at: x}) - target, completed[at][rows])  # noqa: B023
            write(at, rows, solved)
            unsettled[rows[~np.isnan(solved)]] = False
    for position, tree in formulas.items():
        rows = np.flatnonzero(np.isnan(cells.values[position]))
        write(position, rows, result(tree, rows, {}))


def _solve(miss: Callable[[Floats], Floats], start: Floats) -> Floats:
    """By Newton's method, from the imputed value. NaN where it finds no root."""
    x, first = start, np.abs(miss(start))
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            nudge = 1e-6 * (np.abs(x) + 1e-6)
            step = miss(x) * nudge / (miss(x + nudge) - miss(x))
            # Short enough not to jump over a pole, or out of a logarithm's range.
            x = x - np.where(
                np.abs(miss(x - step)) < np.abs(miss(x)), step, np.clip(step, -np.abs(x) / 2, np.abs(x) / 2)
            )
        return np.where(np.abs(miss(x)) <= 1e-6 * first + 1e-9, x, np.nan)
