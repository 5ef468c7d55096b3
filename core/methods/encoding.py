"""From cells to the standardised matrix that the methods work on, and back."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from pydantic import Field, FiniteFloat

from ..cells.wild import Range, within
from ..records import Array
from ..schema import Cells, Column, Flags, Floats, Indices, Record, Schema
from .histogram import Histogram

SECTION_ENTRIES = 1 << 18

Fills = list[Floats]
"""For each variable of a table, its (encoded columns, gaps) imputed values."""


class Logarithm(Record):
    """The model sees log(x + shift), which has this centre and scale."""

    shift: float = Field(gt=0, allow_inf_nan=False)
    centre: FiniteFloat
    scale: float = Field(gt=0, allow_inf_nan=False)


class Profile(Record):
    """What the pooled census says about one column."""

    observed: int
    centre: Array
    """The mean, or the proportion of each kept level. Empty if the column is outside the model."""
    scale: Array
    levels: tuple[int, ...] = ()
    held: bool = False
    """Its gaps are so few that they stay still during the fit."""
    fallback: float | None = None
    """What fills the gaps of a column outside the model."""
    decimals: int | None = None
    signed: bool = True
    constant: bool = False
    """As far as is known, it only ever holds its fallback."""
    histogram: Histogram | None = None
    range: tuple[float, float] | None = None
    """Like the next two, worked out at the site: see `possible`."""
    values: tuple[float, ...] = ()
    per_group: bool = False
    log: Logarithm | None = None
    trusted: Range | None = None
    """If the site has wild values or undeclared codes: beyond this, a number is a gap to the model."""

    def logged(self, numbers: Floats) -> Floats:
        return np.log(np.maximum(numbers, 0) + self.log.shift) if self.log else numbers

    def unlogged(self, numbers: Floats) -> Floats:
        return np.exp(np.minimum(numbers, 60)) - self.log.shift if self.log else numbers


@dataclass(frozen=True)
class Variable:
    """A modelled column at one site."""

    position: int
    """In the schema."""
    span: slice
    """In the encoded columns."""
    numeric: bool
    held: bool
    gaps: Indices
    blank: Flags | None = None
    """Of the gaps, those that do not apply."""


class Encoding(Record):
    table: Schema
    profiles: tuple[Profile, ...]
    rows: int
    groups: int
    """Like `rows`, counted over all sites."""

    def modelled(self) -> Iterator[tuple[int, Column, Profile, slice]]:
        start = 0
        for position, (column, profile) in enumerate(zip(self.table.columns, self.profiles, strict=True)):
            if width := len(profile.centre):
                yield position, column, profile, slice(start, start + width)
                start += width

    @cached_property
    def labels(self) -> list[str]:
        return [
            (f"log {column.name}" if profile.log else column.name)
            if column.numeric
            else f"{column.name}={column.levels[level]}"
            for _, column, profile, _ in self.modelled()
            for level in profile.levels or [0]
        ]

    @property
    def width(self) -> int:
        return len(self.labels)

    @property
    def rank(self) -> int:
        """A column's indicators add up to one, which costs a dimension."""
        return self.width - sum(not column.numeric for _, column, _, _ in self.modelled())

    @cached_property
    def centre(self) -> Floats:
        return np.concatenate([[each.log.centre] if each.log else each.centre for each in self.profiles])

    @cached_property
    def scale(self) -> Floats:
        return np.concatenate([[each.log.scale] if each.log else each.scale for each in self.profiles])

    @cached_property
    def numeric(self) -> Flags:
        widths = [len(profile.centre) for profile in self.profiles]
        return np.repeat([column.numeric for column in self.table.columns], widths)

    @cached_property
    def observed_shares(self) -> Floats:
        shares = [each.observed / max(self.rows, 1) for each in self.profiles]
        return np.repeat(np.minimum(shares, 1), [len(each.centre) for each in self.profiles])

    @cached_property
    def damping(self) -> Floats:
        """For a fit that has stalled: from 0, to a half for a column with a fifth or more missing."""
        return np.asarray(np.minimum((1 - self.observed_shares) / 0.2, 1) ** 2 / 2)

    def with_profiles(self, profiles: Sequence[Profile]) -> "Encoding":
        """Not a copy, which would keep the cached properties."""
        return Encoding(table=self.table, profiles=tuple(profiles), rows=self.rows, groups=self.groups)

    def trusting(self, ranges: Mapping[int, Range]) -> "Encoding":
        profiles = [
            each.model_copy(update={"trusted": ranges.get(at)}) for at, each in enumerate(self.profiles)
        ]
        return self.with_profiles(profiles)

    def encode(self, cells: Cells) -> "Table":
        in_order = bool((np.diff(cells.groups) >= 0).all())
        order = None if in_order else np.argsort(cells.groups, kind="stable")
        matrix = np.empty((self.width, len(cells)))
        variables = []
        for position, column, profile, span in self.modelled():
            values = cells.values[position] if order is None else cells.values[position][order]
            values, block = within(values, profile.trusted), matrix[span]
            if column.numeric:
                np.subtract(profile.logged(values), self.centre[span], out=block[0])
                gaps = np.flatnonzero(np.isnan(block[0]))
            else:
                indicators = values == np.array(profile.levels)[:, None]
                np.subtract(indicators, profile.centre[:, None], out=block)
                gaps = np.flatnonzero(~indicators.any(axis=0))
            block /= self.scale[span, None]
            block[:, gaps] = 0
            blank = (cells.blank or {}).get(position)
            blank = None if blank is None else blank[gaps if order is None else order[gaps]]
            variables.append(Variable(position, span, column.numeric, profile.held, gaps, blank))
        groups = cells.groups if order is None else cells.groups[order]
        return Table(self, matrix, variables, groups, cells.labels, order)

    def in_units(self, variable: Variable, fill: Floats) -> Floats:
        """Numbers in their own units or their logarithms, or memberships."""
        return fill * self.scale[variable.span, None] + self.centre[variable.span, None]

    def standardised(self, variable: Variable, memberships: Floats) -> Floats:
        return (memberships - self.centre[variable.span, None]) / self.scale[variable.span, None]


@dataclass(frozen=True)
class Table:
    """One site's encoded rows, sorted by group."""

    encoding: Encoding
    matrix: Floats
    """(encoded columns, rows). A gap starts at 0, the pooled mean."""
    variables: Sequence[Variable]
    groups: Indices
    labels: tuple[str, ...]
    order: Indices | None
    """Each row's place in the user's table; None if no row has moved."""

    def __len__(self) -> int:
        return len(self.groups)

    @cached_property
    def sizes(self) -> Indices:
        return np.bincount(self.groups)

    @cached_property
    def _edges(self) -> Indices:
        return np.concatenate([[0], np.cumsum(self.sizes)])

    def places(self, rows: Indices) -> Indices:
        return rows if self.order is None else self.order[rows]

    def group_sums(self, matrix: Floats) -> Floats:
        """(columns, rows) to (columns, groups)."""
        return np.add.reduceat(matrix, self._edges[:-1], axis=1)

    def by_row(self, by_group: Floats) -> Floats:
        return np.repeat(by_group, self.sizes, axis=1)

    def at_gaps(self, variable: Variable, by_group: Floats) -> Floats:
        """(columns, groups) to (the variable's columns, its gaps)."""
        ends = np.searchsorted(variable.gaps, self._edges)
        return np.repeat(by_group[variable.span], ends[1:] - ends[:-1], axis=1)

    def missing(self) -> Flags:
        """(variables, rows)."""
        flags = np.zeros((len(self.variables), len(self)), dtype=bool)
        for row, variable in zip(flags, self.variables, strict=True):
            row[variable.gaps] = True
        return flags

    def write(self, fills: Fills) -> None:
        for variable, fill in zip(self.variables, fills, strict=True):
            self.matrix[variable.span, variable.gaps] = fill

    def copy(self) -> "Table":
        return replace(self, matrix=self.matrix.copy())

    def section(self, first: int, end: int) -> "Table":
        """A view of the groups from `first` up to `end`."""
        start, stop = self._edges[[first, end]]
        variables = [
            replace(
                each, gaps=each.gaps[slice(*np.searchsorted(each.gaps, [start, stop]))] - start, blank=None
            )
            for each in self.variables
        ]
        groups, places = self.groups[start:stop] - first, self.places(np.arange(start, stop))
        return Table(
            self.encoding, self.matrix[:, start:stop], variables, groups, self.labels[first:end], places
        )

    def subset(self, rows: Indices) -> "Table":
        """A copy of these rows, which must keep the order of their groups."""
        present, groups = np.unique(self.groups[rows], return_inverse=True)
        pairs = zip(self.variables, self.missing()[:, rows], strict=True)
        variables = [replace(each, gaps=np.flatnonzero(gaps), blank=None) for each, gaps in pairs]
        labels = tuple(self.labels[k] for k in present)
        return Table(self.encoding, self.matrix[:, rows], variables, groups, labels, self.places(rows))

    def sections(self, alone: Sequence[int] = ()) -> list["Table"]:
        """Runs of whole groups, small enough to work on at once. The groups `alone` share none."""
        firsts = np.flatnonzero(np.diff(self._edges[:-1] * len(self.matrix) // SECTION_ENTRIES)) + 1
        edges = sorted({0, *firsts.tolist(), *alone, *(k + 1 for k in alone), len(self.labels)})
        return [self.section(first, end) for first, end in pairwise(edges)]

    def for_fitting(self) -> "Table":
        """The same matrix, with held gaps set to a typical value and counted as observed.

        The value was observed in the row's group. One off the column's grid would leave remainders in
        the totals that spell out the patient's row.
        """
        for each in self.variables:
            for row in each.gaps if each.held else ():
                self.matrix[each.span, row] = self._typical(each, self.groups[row])
        variables = [
            replace(each, gaps=each.gaps[:0], blank=None) if each.held else each for each in self.variables
        ]
        return replace(self, variables=variables)

    def without_blanks(self) -> "Table":
        """The same matrix, with the cells that do not apply counted as observed at the mean."""
        variables = [
            each if each.blank is None else replace(each, gaps=each.gaps[~each.blank], blank=None)
            for each in self.variables
        ]
        return replace(self, variables=variables)

    def _typical(self, variable: Variable, group: int) -> Floats:
        profile = self.encoding.profiles[variable.position]
        if not variable.numeric:
            units = (np.arange(len(profile.centre)) == profile.centre.argmax()).astype(float)
        elif len(seen := np.delete(self.matrix[variable.span.start], variable.gaps)):
            alike = seen[np.delete(self.groups, variable.gaps) == group]
            seen = alike if len(alike) else seen
            return seen[[np.abs(seen).argmin()]]
        else:
            units = profile.centre if profile.decimals is None else profile.centre.round(profile.decimals)
        return self.encoding.standardised(variable, profile.logged(units)[:, None])[:, 0]
