"""Columns that a formula gives, such as BMI. The formula then holds in every completed row."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..expressions import parse_expression
from ..schema import Cells, Floats, Indices, Schema

NEWTON_STEPS = 40


def derive(
    cells: Cells, schema: Schema, completed: list[Floats], tidy: Callable[[int, Floats], Floats]
) -> None:
    """`tidy` rounds a column's numbers, and keeps them within its declared bounds."""
    formulas = {at: parse_expression(schema.columns[at].formula or "") for at in schema.inputs_first()}
    sources: dict[int, list[int]] = {}
    for position, tree in formulas.items():
        inputs = [schema.position(name) or 0 for name in tree.names()]
        sources[position] = list(dict.fromkeys(each for at in inputs for each in (*sources.get(at, ()), at)))

    def result(position: int, rows: Indices, trial: dict[int, Floats]) -> Floats:
        def column(name: str) -> Floats:
            at = schema.position(name) or 0
            return trial[at] if at in trial else completed[at][rows]

        return np.asarray(formulas[position].evaluate(column))

    def miss(position: int, source: int, rows: Indices, guess: Floats) -> Floats:
        """With the guess carried through the derived columns in between, where those were not observed."""
        trial = {source: guess}
        for at in (at for at in sources[position] if at in formulas):
            observed = cells.values[at][rows]
            trial[at] = np.where(np.isnan(observed), result(at, rows, trial), observed)
        return np.asarray(result(position, rows, trial) - cells.values[position][rows])

    def write(position: int, rows: Indices, numbers: Floats) -> None:
        completed[position] = completed[position].copy()
        completed[position][rows[~np.isnan(numbers)]] = tidy(position, numbers[~np.isnan(numbers)])

    # Where a result was observed, it settles one of the inputs that neither were observed nor are settled.
    free = {at: np.isnan(cells.values[at]) for each in sources.values() for at in each if at not in formulas}
    for position in formulas:
        unsettled = ~np.isnan(cells.values[position])
        for at in (at for at in sources[position] if at in free):
            rows = np.flatnonzero(unsettled & free[at] & ~np.isnan(completed[at]))
            solved = _solve(partial(miss, position, at, rows), completed[at][rows])
            write(at, rows, solved)
            unsettled[rows[~np.isnan(solved)]] = free[at][rows[~np.isnan(solved)]] = False
    for position in formulas:
        rows = np.flatnonzero(np.isnan(cells.values[position]))
        write(position, rows, result(position, rows, {}))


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
