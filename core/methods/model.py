"""What a site keeps after a run: enough to fill new rows alone."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..schema import Cells, Column, Floats, Record
from .encoding import Encoding, Fills, Profile, Table
from .gaussian.fit import GaussianFit
from .svd.fit import SvdFit


class Model(Record):
    format: Literal[1, 2]
    encoding: Encoding
    fit: Annotated[SvdFit | GaussianFit, Field(discriminator="method")] | None
    """None if no column varies."""
    raw: bool
    site: tuple[str, str] | None = None
    """If a table was split into sites: the column, and this site's label in it."""

    def impute(self, cells: Cells) -> list[Floats]:
        table = self.encoding.encode(cells)
        return self.decode(cells, table, self.fit.fill(table) if self.fit else [])

    def decode(self, cells: Cells, table: Table, fills: Fills) -> list[Floats]:
        """The cells' values with their gaps filled. A gap stays only where nothing is known."""
        columns, profiles = self.encoding.table.columns, self.encoding.profiles
        guesses = {
            position: (np.flatnonzero(np.isnan(cells.values[position])), np.array(profile.fallback))
            for position, profile in enumerate(profiles)
            if profile.fallback is not None
        }
        for each, fill in zip(table.variables, fills, strict=True):
            units = self.encoding.in_units(each, fill)
            guess = (
                units[0] if each.numeric else np.array(profiles[each.position].levels)[units.argmax(axis=0)]
            )
            guesses[each.position] = table.places(each.gaps), guess
        completed = list(cells.values)
        for position, (rows, guess) in guesses.items():
            if columns[position].numeric and not self.raw:
                guess = _plausible(guess, columns[position], profiles[position])
            values = completed[position] = cells.values[position].copy()
            # A rare level is a gap to the model, but it was observed.
            observed = values[rows]
            values[rows] = np.where(np.isnan(observed), guess, observed)
        return completed

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        columns, profiles = self.encoding.table.columns, self.encoding.profiles
        fits = len(columns) == len(profiles) and all(map(_describes, profiles, columns))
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


def _plausible(numbers: Floats, column: Column, profile: Profile) -> Floats:
    low = -np.inf if column.min is None else column.min
    high = np.inf if column.max is None else column.max
    if not profile.signed:
        low = max(low, 0)
    if (decimals := profile.decimals) is not None:
        # Bounds move inward to the column's precision, so that clipping and rounding agree.
        inner_low, inner_high, unit = np.round(low, decimals), np.round(high, decimals), 10.0**-decimals
        low = inner_low if inner_low >= low else inner_low + unit
        high = inner_high if inner_high <= high else inner_high - unit
        # Adding zero turns -0 into 0.
        return np.asarray(np.round(np.clip(numbers, low, high), decimals) + 0.0, dtype=float)
    return np.clip(numbers, low, high)
