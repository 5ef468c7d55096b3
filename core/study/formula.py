"""R's model formulas: from text to a design matrix."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from ..errors import InputError
from ..expressions import Node, parse_expression
from ..schema import Floats, Indices, Schema
from .analysis import Analysis, Family
from .terms import Values, columns_named, factor_of, numbers_of, position_of

MAX_TERMS = 200
Term = tuple[Node, ...]


@dataclass(frozen=True)
class Design:
    x: Floats
    """(terms, rows)."""
    y: Floats
    """For Cox, the event."""
    time: Floats
    offset: Floats

    def complete_rows(self) -> Indices:
        return np.flatnonzero(np.isfinite(self.x.sum(axis=0) + self.y + self.time + self.offset))

    def subset(self, rows: Indices) -> "Design":
        return Design(self.x[:, rows], self.y[rows], self.time[rows], self.offset[rows])


class Formula:
    @classmethod
    def of(cls, analysis: Analysis, schema: Schema) -> Self:
        tree = parse_expression(analysis.formula)
        if (tree.kind, tree.word) != ("sign", "~"):
            raise InputError(f"{analysis.formula!r} is no formula; write it as y ~ a + b")
        response, right = tree.parts
        order = {node: place for place, node in reversed(list(enumerate(right.walk())))}
        terms = (tuple(sorted(each, key=order.__getitem__)) for each in _expand(right))
        common = analysis.common_intercept
        if common and analysis.family == "cox":
            raise InputError("a common baseline hazard would need every patient's time; keep each site's own")
        formula = cls(response, terms, analysis.family, schema, common_intercept=common)
        if (shift := analysis.shift) and not schema.columns[position_of(shift.column, schema)].numeric:
            raise InputError(f"only numbers can be shifted, and {shift.column!r} has levels")
        return formula

    def __init__(
        self,
        response: Node,
        terms: Iterable[Term],
        family: Family,
        schema: Schema,
        *,
        common_intercept: bool = False,
    ) -> None:
        self.response, self.family, self.common_intercept = response, family, common_intercept
        self.terms = sorted({frozenset(each): each for each in terms}.values(), key=len)
        survival = (response.kind, response.word, len(response.parts)) == ("call", "Surv", 2)
        if survival != (family == "cox"):
            raise InputError("the cox family, and no other, takes Surv(time, event) on the formula's left")
        self._time = numbers_of(response.parts[0], schema) if survival else None
        self._y = numbers_of(response.parts[1] if survival else response, schema)
        offsets = [each for each in self.terms if each[0].kind == "call" and each[0].word == "offset"]
        self._offsets = [numbers_of(each[0].parts[0], schema) for each in offsets]
        slopes = [each for each in self.terms if each not in offsets]
        self._factors = {node: factor_of(node, schema) for each in slopes for node in each}
        self._plan, self.labels = [], ["(Intercept)"] * common_intercept
        for term in slopes:
            # As in R, a category keeps its reference level where the rest of the term is not in the model.
            present = {frozenset(each) for each in [(), *slopes]}
            firsts = [
                int(self._factors[each].categorical and frozenset(term) - {each} in present) for each in term
            ]
            self._plan.append(list(zip(term, firsts, strict=True)))
            choices = [self._factors[each].labels[first:] for each, first in self._plan[-1]]
            if len(self.labels) + np.prod([float(len(each)) for each in choices]) > MAX_TERMS:
                raise InputError(f"the formula has over {MAX_TERMS} coefficients; merge levels or drop terms")
            self.labels += [":".join(reversed(each)) for each in product(*reversed(choices))]
        if not self.labels:
            raise InputError("the formula has no term to estimate; add one")
        self.outcomes = {position_of(name, schema) for name in columns_named(response)}
        self.inputs = {
            position_of(name, schema) for term in self.terms for node in term for name in columns_named(node)
        }
        if self.outcomes & self.inputs:
            raise InputError("the formula has its outcome on both sides; remove it from the right")
        self.design([np.ones(1)] * len(schema.columns))

    def design(self, values: Values) -> Design:
        y = self._y(values)
        factors = {node: each.columns(values) for node, each in self._factors.items()}
        blocks = [np.ones((int(self.common_intercept), len(y)))]
        for term in self._plan:
            block = np.ones((1, len(y)))
            for node, first in term:
                block = (factors[node][first:, None] * block).reshape(-1, len(y))
            blocks.append(block)
        offset = sum((each(values) for each in self._offsets), np.zeros(len(y)))
        return Design(np.vstack(blocks), y, self._time(values) if self._time else np.zeros(len(y)), offset)


def _expand(node: Node) -> list[frozenset[Node]]:
    if node.kind == "number" and node.word == "1":
        return []
    if node.kind in ("name", "call"):
        return [frozenset([node])]
    if node.kind == "sign" and node.word == "(":
        return _expand(node.parts[0])
    if node.kind == "sign" and node.word in ("+", "*", ":"):
        left, right = map(_expand, node.parts)
        both = [a | b for a in left for b in right]
        terms = list(dict.fromkeys({"+": left + right, ":": both, "*": left + right + both}[node.word]))
        if len(terms) <= MAX_TERMS:
            return terms
    raise InputError(
        f"{node} cannot be a term; join up to {MAX_TERMS} with + * and :, and put arithmetic in I()"
    )
