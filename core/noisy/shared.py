"""All that noisy totals have told the sites, over all runs. Every site holds the same."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..methods.census import NOTHING
from ..methods.encoding import Encoding
from ..records import Array
from ..schema import Floats, Record
from .census import OCTAVES, Margin

# Where nothing is known: the share of a column's variance that lies between groups.
BETWEEN = 0.2


@dataclass(frozen=True)
class Moments:
    """In the standardised units of some encoding."""

    mean: Floats
    between: Floats
    """The variances of group means. Their covariances are never released."""
    within: Floats
    """The covariance within groups, (P, P); or from the power method, a (P, rank) factor of it."""
    worth: float
    """The number of rows that would give `within` as precisely, with no noise."""


class Coefficients(Record):
    """Of a noisy regression."""

    beta: Array
    covariance: Array
    patients: float

    def joined(self, earlier: "Coefficients | None") -> "Coefficients":
        """With those from other patients, each by its precision."""
        if earlier is None or earlier.covariance.shape != self.covariance.shape:
            return self
        gain = np.linalg.solve(self.covariance + earlier.covariance, earlier.covariance).T
        return Coefficients(
            beta=earlier.beta + gain @ (self.beta - earlier.beta),
            covariance=gain @ self.covariance,
            patients=self.patients + earlier.patients,
        )


class SharedModel(Record):
    format: Literal[1] = 1
    changed: str = ""
    """The run and the round."""
    rho: float = 0
    """The budget under which patients were last summed."""
    waiting: float = 0
    """About how many patients have been counted, and not yet summed."""
    margins: tuple[Margin, ...] = ()
    labels: tuple[str, ...] = ()
    mean: Array = NOTHING
    """Like the next two, in the columns' own units."""
    between: Array = NOTHING
    within: Array = NOTHING
    factored: bool = False
    worth: float = 0
    regressions: dict[str, Coefficients] = Field(default_factory=dict)
    """By family and formula."""

    def moments(self, encoding: Encoding, rank: int | None = None) -> Moments:
        """For any encoding of the study's columns. With `rank`, `within` is a factor."""
        places = {label: j for j, label in enumerate(self.labels)}
        ours = np.array([j for j, label in enumerate(encoding.labels) if label in places], dtype=np.intp)
        theirs, scale = [places[encoding.labels[j]] for j in ours], encoding.scale[ours]
        mean, between = np.zeros(encoding.width), np.full(encoding.width, BETWEEN)
        mean[ours] = (self.mean[theirs] - encoding.centre[ours]) / scale
        between[ours] = self.between[theirs] / scale**2
        if rank is None:
            within = np.diag((1 - BETWEEN) * np.where(encoding.numeric, 1, 1 - encoding.centre))
        else:
            within = np.zeros((encoding.width, rank))
        if not len(ours) or self.factored != (rank is not None):
            return Moments(mean, between, within, 0)
        if rank is None:
            within[np.ix_(ours, ours)] = self.within[np.ix_(theirs, theirs)] / np.outer(scale, scale)
        else:
            within[ours, : self.within.shape[1]] = self.within[theirs, :rank] / scale[:, None]
        return Moments(mean, between, within, self.worth)

    def with_moments(self, encoding: Encoding, moments: Moments, *, factored: bool = False) -> Self:
        scale = encoding.scale
        return self.model_copy(
            update={
                "labels": tuple(encoding.labels),
                "mean": encoding.centre + scale * moments.mean,
                "between": scale**2 * moments.between,
                "within": moments.within * scale[:, None] * (1 if factored else scale),
                "factored": factored,
                "worth": moments.worth,
            }
        )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        """It may come from another site."""
        width = len(self.labels)
        fits = self.mean.shape == self.between.shape == (width,) and len(self.within) == width
        fits &= not width or (self.within.ndim == 2 and (self.factored or self.within.shape[1] == width))
        for each in self.margins:
            fits &= each.counts.shape == (len(OCTAVES) - 1 if each.column.numeric else each.column.width,)
            fits &= each.noise > 0
        fits &= all(each.covariance.shape == each.beta.shape * 2 for each in self.regressions.values())
        if not fits or not 0 <= self.worth < 1e12 or (self.between < 0).any():
            raise ValueError("its parts do not fit together")
        return self
