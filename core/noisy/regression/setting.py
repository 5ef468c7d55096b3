"""What an analysis's census says of its patients, and synthetic rows that are like them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ...randomness import shared_stream
from ...schema import Floats, Indices, Schema
from ...study.formula import Design, Formula
from .census import Tally
from .copula import Copula
from .margins import Numbers
from .outcomes import Cox, Outcome

SYNTHETIC_ROWS = 5000
# The alternative to a wrong model: a number's effect stops beyond this share of patients at either end.
TAIL = 0.05


@dataclass(frozen=True)
class Setting:
    formula: Formula
    schema: Schema
    tally: Tally
    copula: Copula
    outcome: Outcome
    count_noise: float
    """The standard deviation of the count of a level."""
    model_rows: float
    """The effective sample size behind the shared model's correlations."""

    @cached_property
    def synthetic(self) -> Design:
        design = self._design(self._values)
        return Design(
            *(each[..., self._defined] for each in (design.x, design.y, design.time, design.offset))
        )

    def missing(self, position: int) -> float:
        """The share of patients who lack a column."""
        absent = self.tally.patients - self.copula.margins[position].count
        return float(np.clip(absent, 0, self.tally.with_gaps) / self.tally.patients)

    def shuffled(self, position: int) -> Floats:
        """The synthetic terms, with one column taken from other rows."""
        return self._changed(position, np.roll(self._values[position], 1))

    def without_tails(self) -> dict[int, Floats]:
        """For each number: the synthetic terms, with its tails cut off."""
        ends = ndtri([TAIL, 1 - TAIL])
        return {
            at: self._changed(at, np.clip(self._values[at], *margin.quantiles(ends)))
            for at, margin in self.copula.margins.items()
            if isinstance(margin, Numbers)
        }

    def _changed(self, position: int, values: Floats) -> Floats:
        terms = self._design(self._values | {position: values}).x[:, self._defined]
        return np.where(np.isfinite(terms), terms, self.synthetic.x)

    @cached_property
    def _values(self) -> dict[int, Floats]:
        copula = self.copula
        uniforms = np.array([_evenly(at) for at in copula.margins])
        return copula.draw(np.full((copula.width, SYNTHETIC_ROWS), np.nan), uniforms, np.zeros(copula.width))

    @cached_property
    def _defined(self) -> Indices:
        return self._design(self._values).complete_rows()

    def _design(self, values: Mapping[int, Floats]) -> Design:
        zeros = np.zeros(SYNTHETIC_ROWS)
        design = self.formula.design([values.get(at, zeros) for at in range(len(self.schema.columns))])
        time = self.outcome.follow_up(_evenly(-1)) if isinstance(self.outcome, Cox) else zeros
        return Design(np.clip(design.x, -1e100, 1e100), zeros, time, design.offset)


def _evenly(position: int) -> Floats:
    return (shared_stream("synthetic rows", position).permutation(SYNTHETIC_ROWS) + 0.5) / SYNTHETIC_ROWS
