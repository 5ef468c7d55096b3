"""Cells that do not apply: a column's `only_if`, in the table as read and as completed."""

import operator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..conditions import Comparison, comparisons
from ..errors import InputError
from ..schema import Cells, Column, Flags, Floats, Schema
from ..spelling import canonical, to_number


def label_meets(label: str, levels: tuple[str, ...]) -> bool:
    """For a canonical label. A gap, which is "", meets no comparison."""

    def compares(level: str) -> bool:
        tests = [
            sign(label, canonical(other)) if sign is operator.ne else sign(to_number(label), to_number(other))
            for sign, other in comparisons(level)
        ]
        return bool(label and tests) and all(tests)

    return any(canonical(level) == label or compares(level) for level in levels)


def allowed_values(gate: Column, levels: tuple[str, ...]) -> Floats:
    """As they stand among the gate's cells. NaN stands for a gap. Comparisons of numbers are only checked."""
    places = {canonical(level): float(at) for at, level in enumerate(gate.levels)}
    values = []
    for level in levels:
        named = [other for _, other in comparisons(level)] or [level]
        if not level or canonical(level) in places:
            values.append(places.get(canonical(level), np.nan))
        elif gate.numeric and not np.isnan([to_number(each) for each in named]).any():
            values += [] if comparisons(level) else [to_number(level)]
        elif (met := [at for key, at in places.items() if label_meets(key, (level,))]) and all(
            canonical(each) in places or np.isfinite(to_number(each)) for each in named
        ):
            values += met
        else:
            remedy = (
                "Give numbers" if gate.numeric else f"Choose from {', '.join(map(repr, gate.levels[:20]))}"
            )
            raise InputError(f"An only-if rule names {level!r}, which {gate.name!r} cannot hold. {remedy}.")
    return np.array(values)


@dataclass(frozen=True)
class _Gate:
    position: int
    allowed: Floats
    ranges: list[list[Comparison]]

    @classmethod
    def of(cls, schema: Schema, position: int, levels: tuple[str, ...]) -> Self:
        column = schema.columns[position]
        ranges = [each for each in map(comparisons, levels) if each and column.numeric]
        return cls(position, allowed_values(column, levels), ranges)

    @property
    def takes_gaps(self) -> bool:
        return bool(np.isnan(self.allowed).any())

    def admits(self, values: Floats) -> Flags:
        admitted = np.isin(values, self.allowed)
        for tests in self.ranges:
            admitted |= np.all([sign(values, to_number(other)) for sign, other in tests], axis=0)
        return np.asarray(admitted & ~np.isnan(values))

    def instead_of(self, values: Floats, observed: Floats) -> Floats:
        """A value that it admits: the first that is listed, or the nearest in a range."""
        if not self.ranges:
            return np.full(len(values), self.allowed[0])
        ends = np.array([to_number(other) for tests in self.ranges for _, other in tests])
        choices = np.unique(np.concatenate([observed, self.allowed, ends, ends + 1, ends - 1]))
        if not len(choices := choices[self.admits(choices)]):
            return values
        return np.asarray(choices[np.searchsorted((choices[1:] + choices[:-1]) / 2, values)])


def with_conditions(cells: Cells, schema: Schema) -> Cells:
    """Blank the cells that an observed value of a modelled column rules out."""
    values, blank = list(cells.values), dict(cells.blank or {})
    for position in schema.gates_first():
        for gate in _gates(schema, position):
            known = ~np.isnan(values[gate.position]) | (
                not gate.takes_gaps and blank.get(gate.position, False)
            )
            out = known & ~gate.admits(values[gate.position])
            blank[position] = blank.get(position, False) | out
    for position, flags in blank.items():
        values[position] = np.where(flags, np.nan, values[position])
    return replace(cells, values=values, blank=blank)


def imply_gates(cells: Cells, schema: Schema, completed: list[Floats]) -> None:
    """Whoever has a day of death has died: a filled gate must admit the cells that were observed."""
    known = {position: ~np.isnan(cells.values[position]) for position in schema.gates_first()}
    for position in reversed(schema.gates_first()):
        for gate in _gates(schema, position):
            if not gate.takes_gaps:
                at, observed = gate.position, cells.values[gate.position]
                wrong = known[position] & np.isnan(observed) & ~gate.admits(completed[at])
                completed[at] = np.where(wrong, gate.instead_of(completed[at], observed), completed[at])
                known[at] = known.get(at, False) | known[position]


def clear_inapplicable(cells: Cells, schema: Schema, completed: list[Floats]) -> None:
    """Undo the fills that the rules forbid. A filled gate counts, so this may differ from draw to draw."""

    def clear(position: int, rows: Flags | bool) -> None:
        completed[position] = np.where(rows, cells.values[position], completed[position])

    for position, column in enumerate(schema.columns):
        if column.no_fill or position in (cells.blank or {}):
            clear(position, column.no_fill or (cells.blank or {})[position])
    for position in schema.gates_first():
        for gate in _gates(schema, position):
            as_gap = gate.takes_gaps & np.isnan(cells.values[gate.position])
            clear(position, ~(gate.admits(completed[gate.position]) | as_gap))


def _gates(schema: Schema, position: int) -> list[_Gate]:
    named = ((schema.position(name), levels) for name, levels in schema.columns[position].only_if)
    return [_Gate.of(schema, at, levels) for at, levels in named if at is not None]
