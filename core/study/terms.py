"""The pieces of a formula, as columns of a design matrix. Only those written out here are allowed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..errors import InputError
from ..expressions import Node
from ..schema import Floats, Schema
from .arguments import SPLINE, arguments, listed, stated_numbers, stated_truth
from .values import Values, category_in, indicators, is_condition, level_of, numbers_of

MAX_DEGREE = 10


@dataclass(frozen=True)
class Factor:
    suffixes: Sequence[str]
    """What follows the term in its coefficients' names: levels, or a spline's numbers."""
    columns: Callable[[Values], Floats]
    """(suffixes, rows), with NaN where an input is missing."""
    categorical: bool = False
    """If so, its first level is the reference."""

    def with_levels(self, order: Sequence[int]) -> "Factor":
        """A row of any other level has no value, as in R."""

        def columns(values: Values) -> Floats:
            chosen = self.columns(values)[list(order)]
            return np.where(chosen.any(axis=0), chosen, np.nan)

        return Factor([self.suffixes[k] for k in order], columns, categorical=True)


def factor_of(node: Node, schema: Schema) -> Factor:
    if node.is_call(*_FUNCTIONS):
        return _FUNCTIONS[node.word](node, schema)
    if (at := category_in(node, schema)) is not None:
        levels = schema.columns[at].levels
        return Factor(levels, lambda values: indicators(values[at], len(levels)), categorical=True)
    numbers = numbers_of(node, schema)
    if is_condition(node):
        return Factor(["FALSE", "TRUE"], lambda values: np.array([1 - (x := numbers(values)), x]), True)
    return Factor([""], lambda values: numbers(values)[None])


def category_of(node: Node, schema: Schema) -> Factor:
    if not (factor := factor_of(node, schema)).categorical:
        raise InputError(
            f"{node} needs levels, which cannot come from the data; declare it as categorical, as with "
            f"--categorical, or write factor({node}, levels = c(1, 2, 3))"
        )
    return factor


def _factor(call: Node, schema: Schema) -> Factor:
    given = arguments(call, "x", "levels", "labels")
    if "levels" not in given:
        factor = category_of(given["x"], schema)
    elif (factor := factor_of(given["x"], schema)).categorical:
        order = [level_of(each, factor.suffixes, str(given["x"])) for each in listed(given["levels"])]
        factor = factor.with_levels(order)
    else:
        numbers = numbers_of(given["x"], schema)
        levels = np.array(stated_numbers(given["levels"], f"{call} needs stated levels, such as c(1, 2, 3)"))
        each = Factor(
            [f"{k:.15g}" for k in levels], lambda values: 1.0 * (numbers(values) == levels[:, None])
        )
        factor = each.with_levels(range(len(levels)))
    return _labelled(factor, given.get("labels"), call)


def _labelled(factor: Factor, labels: Node | None, call: Node) -> Factor:
    names = [each.word for each in listed(labels)] if labels else factor.suffixes
    if not len(set(factor.suffixes)) == len(set(names)) == len(names) == len(factor.suffixes):
        raise InputError(f"{call} needs distinct levels, with one label for each")
    return Factor(names, factor.columns, categorical=True)


def _relevel(call: Node, schema: Schema) -> Factor:
    given = arguments(call, "x", "ref")
    factor = category_of(given["x"], schema)
    first = level_of(given["ref"], factor.suffixes, str(given["x"])) if "ref" in given else 0
    return factor.with_levels([first, *(k for k in range(len(factor.suffixes)) if k != first)])


def _cut(call: Node, schema: Schema) -> Factor:
    given = arguments(call, "x", "breaks", "labels", "include.lowest", "right")
    refusal = "breaks cannot come from the data; write cut(x, c(0, 50, 70, Inf)), with distinct breaks"
    breaks, numbers = np.sort(stated_numbers(given.get("breaks"), refusal)), numbers_of(given["x"], schema)
    if len(breaks) < 3 or not (breaks[1:] > breaks[:-1]).all():
        raise InputError(refusal)
    right = stated_truth(given.get("right"), default=True)
    closed = np.tile([not right, right], (len(breaks) - 1, 1))
    if stated_truth(given.get("include.lowest"), default=False):
        closed[0, 0] = closed[-1, 1] = True

    def columns(values: Values) -> Floats:
        x, low, high = numbers(values), breaks[:-1, None], breaks[1:, None]
        inside = ((x > low) | ((x == low) & closed[:, :1])) & ((x < high) | ((x == high) & closed[:, 1:]))
        return np.where(inside.any(axis=0), inside, np.nan)

    # R shows three digits, or as many as tell the breaks apart.
    digits = next(k for k in range(3, 18) if len({f"{each:.{k}g}" for each in breaks}) == len(breaks))
    ends = [{np.inf: " Inf", -np.inf: "-Inf"}.get(each, f"{each:.{digits}g}") for each in breaks.tolist()]
    names = [
        f"{'[' if shut[0] else '('}{low},{high}{']' if shut[1] else ')'}"
        for (low, high), shut in zip(pairwise(ends), closed, strict=True)
    ]
    return _labelled(Factor(names, columns), given.get("labels"), call)


def _poly(call: Node, schema: Schema) -> Factor:
    given = arguments(call, "x", "degree", "raw")
    refusal = f"write poly(x, 2, raw = TRUE), with a degree from 1 to {MAX_DEGREE}"
    if not stated_truth(given.get("raw"), default=False):
        raise InputError(f"orthogonal poly() is not supported, as its basis comes from the data; {refusal}")
    degree, *more = stated_numbers(given.get("degree"), refusal)
    if more or degree not in range(1, MAX_DEGREE + 1):
        raise InputError(refusal)
    powers, numbers = np.arange(1, int(degree) + 1), numbers_of(given["x"], schema)
    suffixes = list(map(str, powers)) if degree > 1 else [""]
    return Factor(suffixes, lambda values: numbers(values) ** powers[:, None])


def _spline(call: Node, schema: Schema) -> Factor:
    """R's natural cubic spline, in its own basis."""
    from scipy.interpolate import BSpline

    given = arguments(call, "x", "df", "knots", "Boundary.knots")
    refusal = f"knots cannot come from the data; write {SPLINE}"
    inner, ends = (sorted(stated_numbers(given.get(each), refusal)) for each in ("knots", "Boundary.knots"))
    numbers = numbers_of(given["x"], schema)
    if len(ends) != 2 or not np.isfinite(ends).all() or not (np.diff([ends[0], *inner, ends[1]]) > 0).all():
        raise InputError(f"{call} needs distinct knots between two boundary knots")
    cubics = BSpline([ends[0]] * 4 + inner + [ends[1]] * 4, np.eye(len(inner) + 4)[:, 1:], 3)
    straight_at_the_ends = np.linalg.qr(cubics(ends, 2).T, mode="complete")[0][:, 2:]

    def columns(values: Values) -> Floats:
        inside = np.clip(x := numbers(values), ends[0], ends[1])
        return np.asarray(
            ((cubics(inside) + (x - inside)[:, None] * cubics(inside, 1)) @ straight_at_the_ends).T
        )

    return Factor([str(k + 1) for k in range(len(inner) + 1)], columns)


_FUNCTIONS = {
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "cut": _cut,
    "poly": _poly,
    "ns": _spline,
}
