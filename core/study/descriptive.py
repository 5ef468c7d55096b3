"""The analyses that are no regression: a baseline table, and survival curves."""

from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from ..expressions import Node
from ..schema import Flags, Floats, Indices, Schema
from .analysis import Analysis
from .expansion import sides
from .response import Response
from .terms import category_of
from .values import Condition, Values, columns_in, position_of

DESCRIPTIVE = ("describe", "km")
OVERALL = "Overall"
MAX_GROUPS, MAX_TIMES = 20, 100
"""More would make a table that nobody reads, and rounds that are mostly empty cells."""


class Question:
    """Which rows a table or a curve is about, and the group of each."""

    def __init__(self, analysis: Analysis, schema: Schema, by: Node | None) -> None:
        for key in ("cluster", "shift", "robust", "common_intercept"):
            if getattr(analysis, key):
                raise InputError(f"the {analysis.family} family is no regression, so `{key}` does not apply")
        if by and by.is_sign("+", "*", ":"):
            raise InputError(f"the {analysis.family} family takes one column of groups, and {by} has more")
        self.analysis, self.schema = analysis, schema
        self._subset = Condition(analysis.subset, schema)
        self._by = category_of(by, schema) if by else None
        self.grouped = by is not None
        self.groups = list(self._by.suffixes) if self._by else [OVERALL]
        self.used = self._subset.columns | (columns_in(by, schema) if by else set())
        if len(self.groups) > MAX_GROUPS:
            raise InputError(f"{by} has over {MAX_GROUPS} groups; merge levels")
        if by and OVERALL in self.groups:
            raise InputError(f"{by} has a level {OVERALL!r}, which is the name for all groups; rename it")

    def in_subset(self, values: Values) -> Flags:
        """As in R, a row is outside if a gap leaves the condition open."""
        return np.asarray(self._subset(values) == 1)

    def group_of(self, values: Values) -> Indices:
        """`len(groups)` where it is not recorded."""
        if not self._by:
            return np.zeros(len(values[0]), dtype=np.intp)
        columns = self._by.columns(values)
        return np.where(np.isnan(columns).any(axis=0), len(self.groups), columns.argmax(axis=0))

    def counted(self, values: Values) -> Flags:
        return self.in_subset(values)


class Baseline(Question):
    """`arm ~ age + sex`, or `~ age + sex`."""

    def __init__(self, analysis: Analysis, schema: Schema) -> None:
        by, right = sides(analysis.formula)
        super().__init__(analysis, schema, by)
        if analysis.times:
            raise InputError("the describe family has no times; remove them, or choose the km family")
        self.columns = list(dict.fromkeys(position_of(name, schema) for name in _summands(right)))
        self.used |= set(self.columns)


class Survival(Question):
    """`Surv(time, status) ~ arm`, or `~ 1`."""

    def __init__(self, analysis: Analysis, schema: Schema) -> None:
        left, by = sides(analysis.formula)
        if left is None or (response := Response(left, "km", schema)).entry:
            raise InputError("the km family takes Surv(time, status) ~ arm, or ~ 1, with no delayed entry")
        super().__init__(analysis, schema, None if by == Node("number", "1") else by)
        self.response, self.times = response, np.array(analysis.times)
        if not 0 < len(self.times) <= MAX_TIMES or self.times[0] < 0 or (np.diff(self.times) <= 0).any():
            raise InputError(
                f"the km family needs up to {MAX_TIMES} rising times from 0 up, in the unit of "
                f"{response.times[0]}; state them in `times`, as with --times 30,90,180"
            )
        self.used |= response.columns

    def outcome(self, values: Values) -> tuple[Floats, Floats]:
        """Each row's time and status."""
        assert self.response.time
        return self.response.time(values), self.response.y(values)

    def counted(self, values: Values) -> Flags:
        time, status = self.outcome(values)
        known = (self.group_of(values) < len(self.groups)) & np.isfinite(time + status)
        return self.in_subset(values) & known


def question_of(analysis: Analysis, schema: Schema) -> Baseline | Survival:
    return (Survival if analysis.family == "km" else Baseline)(analysis, schema)


def check_descriptive(analysis: Analysis, schema: Schema) -> None:
    has_outcome(analysis, schema, [np.ones(1)] * len(schema.columns))


def columns_used(analysis: Analysis, schema: Schema) -> set[int]:
    return question_of(analysis, schema).used


def has_outcome(analysis: Analysis, schema: Schema, values: Values) -> Flags:
    """The rows that the analysis would count. A baseline table needs no outcome."""
    return question_of(analysis, schema).counted(values)


def _summands(node: Node) -> Iterator[str]:
    if node.kind == "name":
        yield node.word
    elif node.is_sign("+"):
        for part in node.parts:
            yield from _summands(part)
    else:
        raise InputError(f"{node} cannot be described; name columns, and join them with +")
