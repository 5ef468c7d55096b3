"""What a site keeps after a run: enough to fill new rows alone."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..cells.conditions import clear_inapplicable, imply_gates
from ..cells.derived import derive
from ..cells.harmonising import Own
from ..cells.wild import within
from ..schema import Cells, Column, Floats, Record
from .encoding import Encoding, Fills, Profile, Table
from .forest.donors import draw_from_donors
from .forest.fit import ForestFit
from .gaussian.fit import GaussianFit
from .possible import made_possible, one_for_each_group, rounded, without_rounding_error
from .svd.fit import SvdFit


class Model(Record):
    format: Literal[1, 2]
    encoding: Encoding
    fit: Annotated[SvdFit | GaussianFit | ForestFit, Field(discriminator="method")] | None
    """None if no column varies."""
    raw: bool
    site: tuple[str, str] | None = None
    """If a table was split into sites: the column, and this site's label in it."""
    own_columns: dict[str, Own] = Field(default_factory=dict)
    """How this site writes the study's columns."""

    def impute(self, cells: Cells) -> list[Floats]:
        table = self.encoding.encode(cells)
        return self.decode(cells, table, self.fit.fill(table) if self.fit else [])

    def draw(
        self, cells: Cells, fits: Sequence[GaussianFit], random: np.random.Generator
    ) -> list[list[Floats]]:
        """A completed table for each draw of the parameters."""
        if not fits:
            return []
        table = self.encoding.encode(cells)
        drawn = (
            fit.draw(table, random) if self.raw else draw_from_donors(fit, table, random) for fit in fits
        )
        return [self.decode(cells, table, fills, drawn=True) for fills in drawn]

    def decode(self, cells: Cells, table: Table, fills: Fills, *, drawn: bool = False) -> list[Floats]:
        """The cells' values with their gaps filled. A gap stays only by a rule, or where nothing is known."""
        columns, profiles = self.encoding.table.columns, self.encoding.profiles
        guesses = {
            position: (np.flatnonzero(np.isnan(cells.values[position])), np.array(profile.fallback))
            for position, profile in enumerate(profiles)
            if profile.fallback is not None
        }
        for each, fill in zip(table.variables, fills, strict=True):
            units = self.encoding.in_units(each, fill)
            guess = (
                profiles[each.position].unlogged(units[0])
                if each.numeric
                else np.array(profiles[each.position].levels)[units.argmax(axis=0)]
            )
            guesses[each.position] = table.places(each.gaps), guess
        completed = list(cells.values)
        for position, (rows, guess) in guesses.items():
            profile, given = profiles[position], cells.values[position]
            values = (trusted := within(given, profile.trusted)).copy()
            if columns[position].numeric and not self.raw:
                guess = made_possible(guess, columns[position], profile)
            # A rare level is a gap to the model, but it was observed.
            observed = values[rows]
            values[rows] = np.where(np.isnan(observed), guess, observed)
            if drawn and profile.decimals is None and profile.range:
                values = without_rounding_error(cells.values[position], values, profile)
            if profile.per_group:
                values = one_for_each_group(trusted, values, cells.groups)
            completed[position] = np.where(np.isnan(given), values, given) if profile.trusted else values
        return self.with_rules(cells, completed)

    def with_rules(self, cells: Cells, completed: list[Floats]) -> list[Floats]:
        schema, completed = self.encoding.table, list(completed)
        imply_gates(cells, schema, completed)
        derive(cells, schema, completed, self._tidy)
        clear_inapplicable(cells, schema, completed)
        return completed

    def _tidy(self, position: int, numbers: Floats) -> Floats:
        column, profile = self.encoding.table.columns[position], self.encoding.profiles[position]
        low, high = (
            -np.inf if column.min is None else column.min,
            np.inf if column.max is None else column.max,
        )
        return numbers if self.raw else rounded(numbers, profile, low, high)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        columns, profiles = self.encoding.table.columns, self.encoding.profiles
        fits = len(columns) == len(profiles) and all(map(_describes, profiles, columns))
        fits = fits and (not isinstance(self.fit, ForestFit) or self.fit.suits(self.encoding))
        if not fits or not (
            self.fit.has_width(self.encoding.width) if self.fit else self.encoding.width == 0
        ):
            raise ValueError("its parts do not fit together")
        return self


def _describes(profile: Profile, column: Column) -> bool:
    shapes = {(0,), (1 if column.numeric else len(profile.levels),)}
    return (
        profile.centre.shape == profile.scale.shape
        and profile.centre.shape in shapes
        and bool((profile.scale > 0).all())
        and set(profile.levels) <= set(range(len(column.levels)))
    )
