"""The pieces of a formula, as columns of a design matrix. Only those written out here are allowed."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..expressions import Node
from ..schema import Floats, Schema
from ..spelling import canonical

Values = Sequence[Floats]
"""By position in the schema. A category may also come as (levels, rows) memberships."""

_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}


@dataclass(frozen=True)
class Factor:
    labels: list[str]
    columns: Callable[[Values], Floats]
    """(labels, rows), with NaN where an input is missing."""
    categorical: bool = False
    """If so, its first label is the reference."""


def position_of(name: str, schema: Schema) -> int:
    if (position := schema.position(name)) is None:
        names = ", ".join(repr(each.name) for each in schema.columns[:20])
        raise InputError(f"the formula names {name!r}, which is not a modelled column; choose from {names}")
    return position


def columns_named(node: Node) -> list[str]:
    """Not the names of arguments, as in `ref = "a"`."""
    if node.kind == "sign" and node.word == "=":
        return columns_named(node.parts[1])
    return (
        [node.word] if node.kind == "name" else [name for part in node.parts for name in columns_named(part)]
    )


def factor_of(node: Node, schema: Schema) -> Factor:
    if node.kind == "call" and node.word == "ns":
        return _spline(node, schema)
    if node.kind == "call" and node.word in ("relevel", "factor"):
        inner = node.parts[0]
        inner = inner.parts[0] if inner.kind == "call" and inner.word == "factor" else inner
        reference = _argument(node, "ref") or (node.parts[1] if node.parts[1:] else None)
        return _levels(str(node), inner, reference.word if reference else None, schema)
    if node.kind == "name" and not schema.columns[position_of(node.word, schema)].numeric:
        return _levels(node.word, node, None, schema)
    numbers = numbers_of(node, schema)
    return Factor(
        [f"{node}{'TRUE' * (_bare(node).word in _COMPARISONS)}"], lambda values: numbers(values)[None]
    )


def numbers_of(node: Node, schema: Schema) -> Callable[[Values], Floats]:
    """For arithmetic, a comparison, or a category of two levels, of which the second is 1."""
    node = _bare(node)
    left = node.parts[0] if node.kind == "sign" and node.word in _COMPARISONS else node
    if left.kind == "name" and not (column := schema.columns[at := position_of(left.word, schema)]).numeric:
        if left is node and column.width == 2:
            return lambda values: _indicators(values[at], 2)[1]
        if node.word not in ("==", "!=") or left is node:
            raise InputError(
                f'{column.name!r} has {column.width} levels; name one, as in {column.name} == "level"'
            )
        level = _level(node.parts[1].word, at, schema)
        return lambda values: np.abs((node.word == "!=") - _indicators(values[at], column.width)[level])
    if not columns_named(node) or not all(
        schema.columns[position_of(each, schema)].numeric for each in node.names()
    ):
        raise InputError(f"{node} must be made from numeric columns")

    def evaluate(values: Values) -> Floats:
        def side(part: Node) -> Floats:
            return np.asarray(part.evaluate(lambda name: values[position_of(name, schema)]))

        if left is node:
            return side(node)
        first, second = map(side, node.parts)
        return np.where(np.isnan(first + second), np.nan, _COMPARISONS[node.word](first, second))

    return evaluate


def _bare(node: Node) -> Node:
    return _bare(node.parts[0]) if node.word in ("I", "(") and len(node.parts) == 1 else node


def _argument(call: Node, name: str) -> Node | None:
    return next(
        (each.parts[1] for each in call.parts if each.word == "=" and each.parts[0].word == name), None
    )


def _level(text: str, position: int, schema: Schema) -> int:
    column = schema.columns[position]
    if canonical(text) not in (levels := list(map(canonical, column.levels))):
        raise InputError(
            f"{column.name!r} has no level {text!r}; choose from {', '.join(column.levels[:20])}"
        )
    return levels.index(canonical(text))


def _indicators(cells: Floats, count: int) -> Floats:
    return cells if cells.ndim == 2 else np.where(np.isnan(cells), np.nan, cells == np.arange(count)[:, None])


def _levels(label: str, name: Node, reference: str | None, schema: Schema) -> Factor:
    if name.kind != "name" or (column := schema.columns[at := position_of(name.word, schema)]).numeric:
        raise InputError(f"{label} needs a categorical column; declare it as one, as with --categorical")
    first = 0 if reference is None else _level(reference, at, schema)
    order = [first, *(k for k in range(column.width) if k != first)]
    labels = [label + column.levels[k] for k in order]
    return Factor(labels, lambda values: _indicators(values[at], column.width)[order], categorical=True)


def _spline(call: Node, schema: Schema) -> Factor:
    """R's natural cubic spline, in its own basis."""
    from scipy.interpolate import BSpline

    def stated(name: str) -> list[float]:
        found = _argument(call, name)
        if found is None or columns_named(found):
            raise InputError(
                "knots cannot come from the data; write ns(x, knots = c(50, 70), Boundary.knots = c(20, 95))"
            )
        return sorted(float(each.evaluate(str)) for each in (found.parts if found.word == "c" else [found]))

    inner, ends, numbers = stated("knots"), stated("Boundary.knots"), numbers_of(call.parts[0], schema)
    if len(ends) != 2 or not (np.diff([ends[0], *inner, ends[1]]) > 0).all():
        raise InputError(f"{call} needs distinct knots between two boundary knots")
    cubics = BSpline([ends[0]] * 4 + inner + [ends[1]] * 4, np.eye(len(inner) + 4)[:, 1:], 3)
    straight_at_the_ends = np.linalg.qr(cubics(ends, 2).T, mode="complete")[0][:, 2:]

    def columns(values: Values) -> Floats:
        inside = np.clip(x := numbers(values), ends[0], ends[1])
        return np.asarray(
            ((cubics(inside) + (x - inside)[:, None] * cubics(inside, 1)) @ straight_at_the_ends).T
        )

    return Factor([f"{call}{k + 1}" for k in range(len(inner) + 1)], columns)
