"""R's model formulas: from text to a design matrix."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Self

import numpy as np

from ..errors import InputError
from ..expressions import Node
from ..schema import Flags, Floats, Indices, Schema
from .analysis import Analysis, Family
from .arguments import arguments
from .expansion import MAX_TERMS, Term, sides, terms_of
from .response import Response
from .terms import category_of, factor_of
from .values import Condition, Values, columns_in, numbers_of, position_of

OUTSIDE = "outside the subset"


@dataclass(frozen=True)
class Design:
    x: Floats
    """(terms, rows)."""
    y: Floats
    """For Cox, the event. NaN for a row that the analysis leaves out."""
    time: Floats
    offset: Floats
    entry: Floats | None = None
    strata: Floats | None = None
    """A number for each row's stratum."""

    def complete_rows(self) -> Indices:
        return np.flatnonzero(np.isfinite(self.x.sum(axis=0) + self.y + self.time + self.offset))

    def subset(self, rows: Indices) -> "Design":
        entry, strata = (None if each is None else each[rows] for each in (self.entry, self.strata))
        return Design(self.x[:, rows], self.y[rows], self.time[rows], self.offset[rows], entry, strata)

    def without_gaps(self) -> "Design":
        return self.subset(self.complete_rows())


class Formula:
    @classmethod
    def of(cls, analysis: Analysis, schema: Schema) -> Self:
        response, right = sides(analysis.formula)
        if response is None:
            raise InputError(f"{analysis.formula!r} has no outcome; write it as y ~ a + b")
        if analysis.common_intercept and analysis.family == "cox":
            raise InputError("a common baseline hazard would need every patient's time; keep each site's own")
        formula = cls(
            response,
            terms_of(right),
            analysis.family,
            schema,
            common_intercept=analysis.common_intercept,
            subset=analysis.subset,
        )
        for name in (each.word for each in _removed(right) if each.kind == "name"):
            position_of(name, schema)  # Misspelt, it would leave its term in the model.
        return formula

    def __init__(
        self,
        response: Node,
        terms: Iterable[Term],
        family: Family,
        schema: Schema,
        *,
        common_intercept: bool = False,
        subset: str | Node | None = None,
        most: float = MAX_TERMS,
    ) -> None:
        self.family, self.common_intercept, self.schema = family, common_intercept, schema
        self.left, self.subset = Response(response, family, schema), Condition(subset, schema)
        self.terms = sorted({frozenset(each): each for each in terms}.values(), key=len)
        self._offsets = {
            each: numbers_of(arguments(each, "object")["object"], schema) for each in self._special("offset")
        }
        self._strata = {
            part: category_of(part, schema) for each in self._special("strata") for part in each.parts
        }
        self.stratified = bool(self._strata)
        if self.stratified and family != "cox":
            raise InputError("strata() is for the cox family; write the column as a term")
        slopes = [each for each in self.terms if not each[0].is_call("offset", "strata")]
        self._factors = {node: factor_of(node, schema) for each in slopes for node in each}
        self._plan: list[list[tuple[Node, int]]] = []
        """For each term: its factors, and how many of their first levels are left out."""
        self.labels = ["(Intercept)"] * common_intercept
        self.blocks: dict[str, list[int]] = {}
        """Each term's coefficients."""
        self.joint_blocks: dict[str, list[int]] = {}
        """Those of the categories, splines and interactions, which get a joint test."""
        self.references: dict[str, str] = {}
        for term in slopes:
            self._add(term, most)
        if not self.labels:
            raise InputError("the formula has no term to estimate; add one")
        self.outcomes, self.selectors = self.left.columns, self.subset.columns
        self.inputs = {at for term in self.terms for node in term for at in columns_in(node, schema)}
        if self.outcomes & self.inputs - {
            at for each in self.left.times[:-1] for at in columns_in(each, schema)
        }:
            raise InputError("the formula has its outcome on both sides; remove it from the right")
        self.design([np.ones(1)] * len(schema.columns))

    @property
    def response(self) -> Node:
        return self.left.node

    @property
    def event(self) -> str | None:
        return self.left.event

    @property
    def columns(self) -> set[int]:
        return self.outcomes | self.inputs | self.selectors

    def coded_one_and_two(self) -> Self:
        recoded = copy(self)
        recoded.left = self.left.coded_one_and_two()
        return recoded

    def design(self, values: Values) -> Design:
        left, rows = self.left, values[0].shape[-1]
        factors = {node: each.columns(values) for node, each in self._factors.items()}
        blocks = [np.ones((int(self.common_intercept), rows))]
        for term in self._plan:
            block = np.ones((1, rows))
            for node, first in term:
                crossed = factors[node][first:, None] * block
                block = crossed.reshape(len(crossed) * len(block), rows)
            blocks.append(block)
        offset = sum((each(values) for each in self._offsets.values()), np.zeros(rows))
        time = left.time(values) if left.time else np.zeros(rows)
        used, entry, strata = self.subset(values) == 1, None, None
        if left.entry:
            used &= (entry := left.entry(values)) < time
        if self.stratified:
            strata = np.zeros(rows)
            for each in self._strata.values():
                strata = strata * len(each.suffixes) + np.arange(len(each.suffixes)) @ each.columns(values)
            used &= np.isfinite(strata)
        return Design(np.vstack(blocks), np.where(used, left.y(values), np.nan), time, offset, entry, strata)

    def in_reference(self, values: Values) -> dict[str, Floats]:
        """For each category of `references`: which rows have that level."""
        factors = {str(node): each for node, each in self._factors.items()}
        return {name: factors[name].columns(values)[0] for name in self.references}

    def dropped(self, values: Values) -> dict[str, Flags]:
        """The rows that `design` leaves out, each under its first reason. All tables get the same keys."""
        unusable = np.ones(len(values[0]), dtype=bool)
        unusable[self.design(values).complete_rows()] = False
        reasons = {OUTSIDE: self.subset(values) == 0} if self.subset.node else {}
        reasons |= {
            f"{self.schema.columns[at].name!r} is empty": np.isnan(values[at]) for at in sorted(self.columns)
        }
        reasons |= {reason: rows for reason, (_, rows) in self.undefined(values).items()}
        reasons["the subset or a product has no value"] = unusable
        for reason, rows in reasons.items():
            reasons[reason], unusable = rows & unusable, unusable & ~rows
        return reasons

    def undefined(self, values: Values) -> dict[str, tuple[int, Flags]]:
        """By reason, such as log(0): a column at fault, and the rows of the subset that it rules out."""
        left, inside = self.left, self.subset(values) != 0
        pieces = {
            node: each.columns(values).sum(axis=0) for node, each in (self._factors | self._strata).items()
        }
        pieces |= {node: each(values) for node, each in self._offsets.items()}
        pieces |= {node: numbers_of(node, self.schema)(values) for node in (*left.times, left.status)}
        reasons = {}
        for node, numbers in pieces.items():
            columns = columns_in(node, self.schema)
            recorded = np.isfinite(sum(values[at] for at in columns))
            if node.parts:
                reasons[f"{node} has no value"] = min(columns), inside & recorded & np.isnan(numbers)
        if left.entry and left.time:
            early = inside & (left.time(values) <= left.entry(values))
            reasons["the exit is not after the entry"] = min(columns_in(left.times[-1], self.schema)), early
        return reasons

    def _special(self, function: str) -> list[Node]:
        found = [each for each in self.terms if any(node.is_call(function) for node in each)]
        if any(len(each) > 1 for each in found):
            raise InputError(f"{function}() is not supported in an interaction; write the bare column there")
        return [each[0] for each in found]

    def _add(self, term: Term, most: float) -> None:
        # As in R, a category keeps its reference level unless an earlier term holds the rest of this one.
        earlier = [set(), *({node for node, _ in each} for each in self._plan)]
        plan, choices = [], []
        for node in term:
            factor = self._factors[node]
            first = int(factor.categorical and any(set(term) - {node} <= each for each in earlier))
            plan.append((node, first))
            choices.append([f"{node}{each}" for each in factor.suffixes[first:]])
            if first and factor.suffixes:
                self.references[str(node)] = factor.suffixes[0]
        if len(self.labels) + (width := prod(map(len, choices))) > most:
            raise InputError(f"the formula has over {MAX_TERMS} coefficients; merge levels or drop terms")
        name = ":".join(map(str, term))
        self.blocks[name] = list(range(len(self.labels), len(self.labels) + width))
        if width > 1 or len(term) > 1 or name in self.references:
            self.joint_blocks[name] = self.blocks[name]
        self._plan.append(plan)
        self.labels += [":".join(reversed(each)) for each in product(*reversed(choices))]


def _removed(right: Node) -> list[Node]:
    """The factors of the terms that follow a minus sign."""
    if right.kind != "sign":
        return []
    removed = [node for term in terms_of(right.parts[-1]) for node in term] if right.is_sign("-") else []
    return removed + [node for part in right.parts for node in _removed(part)]
