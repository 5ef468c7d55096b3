"""Arithmetic and conditions in R's notation, as functions of a table. Each row is worked out by itself."""

import operator
from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError
from ..expressions import Node, parse_expression
from ..schema import Floats, Schema, fold
from ..spelling import canonical
from .analysis import SITE
from .arguments import listed, refuse_unsupported

Values = Sequence[Floats]
"""By position in the schema. A category may also come as (levels, rows) memberships."""
Numbers = Callable[[Values], Floats]
"""One for each row, with NaN where there is none. A condition gives 0 or 1."""

_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}
# As in R, one side can settle it although the other has a gap.
_CONNECTIVES: dict[str, Callable[..., Floats]] = {
    "!": lambda a: 1 - a,
    "&": lambda a, b: np.where((a == 0) | (b == 0), 0, a * b),
    "|": lambda a, b: np.where((a == 1) | (b == 1), 1, a + b - a * b),
}
_TRUTHS = {"TRUE": 1.0, "FALSE": 0.0}


def position_of(name: str, schema: Schema) -> int:
    if (position := schema.position(name)) is not None:
        return position
    if fold(name) == SITE:
        why = "each site already has its own intercept or baseline hazard, so leave it out"
    elif fold(name) in (fold(schema.group or ""), fold(schema.patient or "")):
        why = "it names groups of rows, so give it as the analysis's `cluster`"
    else:
        names = ", ".join(repr(each.name) for each in schema.columns[:20])
        why = f"ids, free text and dates are not, so turn a date into a number of days; choose from {names}"
    raise InputError(f"the analysis names {name!r}, which is not a modelled column; {why}")


def columns_in(node: Node, schema: Schema) -> set[int]:
    """Not the names of arguments, as in `ref = "a"`, nor constants such as TRUE."""
    if node.kind == "name":
        return {at for at in [schema.position(node.word)] if at is not None}
    parts = node.parts[1:] if node.is_sign("=") else () if node.is_call("c") else node.parts
    return {at for part in parts for at in columns_in(part, schema)}


def bare(node: Node) -> Node:
    return bare(node.parts[0]) if node.word in ("I", "(") and len(node.parts) == 1 else node


def is_condition(node: Node) -> bool:
    return bare(node).is_sign(*_COMPARISONS, *_CONNECTIVES, "%in%")


def category_in(node: Node, schema: Schema) -> int | None:
    """Its position, if this is just the name of a categorical column."""
    at = schema.position(node.word) if (node := bare(node)).kind == "name" else None
    return None if at is None or schema.columns[at].numeric else at


def indicators(cells: Floats, count: int) -> Floats:
    return cells if cells.ndim == 2 else np.where(np.isnan(cells), np.nan, cells == np.arange(count)[:, None])


def level_of(node: Node, levels: Sequence[str], name: str) -> int:
    text, known = str(node) if node.parts else node.word, list(map(canonical, levels))
    if canonical(text) not in known:
        raise InputError(f"{name!r} has no level {text!r}; choose from {', '.join(levels[:20])}")
    return known.index(canonical(text))


class Condition:
    """Such as `age >= 65 & sex == "female"`. Without a text, every row meets it."""

    def __init__(self, text: str | Node | None, schema: Schema) -> None:
        self.node = parse_expression(text) if isinstance(text, str) else text
        if self.node and not is_condition(self.node):
            raise InputError(f'{self.node} is no condition; write one such as age >= 65 & sex == "female"')
        self._numbers = numbers_of(self.node, schema) if self.node else None
        self.columns = columns_in(self.node, schema) if self.node else set()

    def __call__(self, values: Values) -> Floats:
        """1 where it holds, 0 where it does not, and NaN where a gap leaves that open."""
        return self._numbers(values) if self._numbers else np.ones(values[0].shape[-1])


def numbers_of(node: Node, schema: Schema) -> Numbers:
    """For arithmetic, a condition, or a category of two levels, of which the second is 1."""
    if (at := category_in(node, schema)) is not None and schema.columns[at].width == 2:
        return lambda values: indicators(values[at], 2)[1]
    refuse_unsupported(node)
    if not node.names():
        raise InputError(f"{node} must be made from numeric columns")
    numbers = _compiled(node, schema)
    if not columns_in(node, schema):
        raise InputError(f"{node} must be made from numeric columns")
    return numbers


def _compiled(node: Node, schema: Schema) -> Numbers:
    node = bare(node)
    if node.kind == "number" or (node.word in _TRUTHS and schema.position(node.word) is None):
        constant = np.array(_TRUTHS.get(node.word, node.word), dtype=float)
        return lambda values: constant
    if node.kind == "name":
        if not (column := schema.columns[at := position_of(node.word, schema)]).numeric:
            example = f'{column.name} == "{column.levels[-1] if column.levels else "level"}"'
            raise InputError(f"{column.name!r} has {column.width} levels; name one, as in {example}")
        return lambda values: values[at]
    if node.is_sign("=", "~"):
        raise InputError(f"{node} is not allowed; compare with ==")
    if node.is_sign("==", "!=", "%in%"):
        for subject, others in [node.parts] if node.word == "%in%" else [node.parts, node.parts[::-1]]:
            if (category := category_in(subject, schema)) is not None:
                return _has_level(category, node.word, others, schema)
    if node.is_sign("%in%"):
        left = _compiled(node.parts[0], schema)
        wanted = [float(each.evaluate(_no_column)) for each in listed(node.parts[1])]
        return lambda values: np.isin(x := left(values), wanted) + 0 * x
    parts = [_compiled(each, schema) for each in node.parts]
    if node.is_sign(*_COMPARISONS):
        return lambda values: _compared(node.word, *(each(values) for each in parts))
    if node.is_sign(*_CONNECTIVES):
        return lambda values: _CONNECTIVES[node.word](*(np.sign(each(values)) ** 2 for each in parts))
    if node.kind == "text":
        raise InputError(f"{node} is text, and is used with numbers; write a number, or a category's name")
    operation = node.operation()
    return lambda values: np.asarray(operation(*(each(values) for each in parts)))


def _no_column(name: str) -> float:
    raise InputError(f"%in% takes stated values, as in c(1, 2), and {name!r} is none")


def _compared(sign: str, first: Floats, second: Floats) -> Floats:
    return np.where(np.isnan(first) | np.isnan(second), np.nan, _COMPARISONS[sign](first, second))


def _has_level(at: int, sign: str, wanted: Node, schema: Schema) -> Numbers:
    column, stated = schema.columns[at], listed(wanted) if sign == "%in%" else [wanted]
    if wanted.is_call("c") and sign != "%in%":
        raise InputError(f"{sign} takes one level; for several, write {column.name} %in% {wanted}")
    levels = sorted({level_of(each, column.levels, column.name) for each in stated})
    return lambda values: np.abs((sign == "!=") - indicators(values[at], column.width)[levels].sum(axis=0))
