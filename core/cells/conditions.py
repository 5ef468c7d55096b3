"""Cells that do not apply: a column's `only_if`, in the table as read and as completed."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..schema import Cells, Column, Flags, Floats, Schema
from ..spelling import canonical, to_number


def allowed_values(gate: Column, levels: tuple[str, ...]) -> Floats:
    """As they stand among the gate's cells. NaN stands for a gap."""
    places = {canonical(level): float(at) for at, level in enumerate(gate.levels)}
    values = [to_number(each) if gate.numeric else places.get(canonical(each), np.nan) for each in levels]
    for level, value in zip(levels, values, strict=True):
        if level and value != value:
            remedy = (
                "Give numbers" if gate.numeric else f"Choose from {', '.join(map(repr, gate.levels[:20]))}"
            )
            raise InputError(f"An only-if rule names {level!r}, which {gate.name!r} cannot hold. {remedy}.")
    return np.array(values)


def with_conditions(cells: Cells, schema: Schema) -> Cells:
    """Blank the cells that an observed value of a modelled column rules out."""
    values, blank = list(cells.values), dict(cells.blank or {})
    for position in schema.gates_first():
        for gate, allowed in _gates(schema, position):
            if np.isnan(allowed).any():
                out = ~np.isin(values[gate], allowed) & ~np.isnan(values[gate])
            else:
                out = ~np.isin(values[gate], allowed) & (~np.isnan(values[gate]) | blank.get(gate, False))
            blank[position] = blank.get(position, False) | out
    for position, flags in blank.items():
        values[position] = np.where(flags, np.nan, values[position])
    return replace(cells, values=values, blank=blank)


def imply_gates(cells: Cells, schema: Schema, completed: list[Floats]) -> None:
    """Whoever has a day of death has died: a filled gate must admit the cells that were observed."""
    known = {position: ~np.isnan(cells.values[position]) for position in schema.gates_first()}
    for position in reversed(schema.gates_first()):
        for gate, allowed in _gates(schema, position):
            if not np.isnan(allowed).any():
                wrong = known[position] & np.isnan(cells.values[gate]) & ~np.isin(completed[gate], allowed)
                completed[gate] = np.where(wrong, allowed[0], completed[gate])
                known[gate] = known.get(gate, False) | known[position]


def clear_inapplicable(cells: Cells, schema: Schema, completed: list[Floats]) -> None:
    """Undo the fills that the rules forbid. A filled gate counts, so this may differ from draw to draw."""

    def clear(position: int, rows: Flags | bool) -> None:
        completed[position] = np.where(rows, cells.values[position], completed[position])

    for position, column in enumerate(schema.columns):
        if column.no_fill or position in (cells.blank or {}):
            clear(position, column.no_fill or (cells.blank or {})[position])
    for position in schema.gates_first():
        for gate, allowed in _gates(schema, position):
            admitted = np.isin(completed[gate], allowed) | np.isnan(allowed).any() & np.isnan(
                cells.values[gate]
            )
            clear(position, ~admitted)


def _gates(schema: Schema, position: int) -> list[tuple[int, Floats]]:
    named = ((schema.position(name), levels) for name, levels in schema.columns[position].only_if)
    return [(at, allowed_values(schema.columns[at], levels)) for at, levels in named if at is not None]
