"""All that noisy totals have told the sites, over all runs. Every site holds the same."""

from dataclasses import dataclass
from datetime import date
from typing import Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, FiniteFloat, model_validator

from ..analyses.answer import Answer
from ..methods.census import NOTHING
from ..methods.encoding import Encoding
from ..records import Array
from ..schema import Column, Floats, Name, Record, Schema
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
    effective_rows: float
    """The number of rows that would give `within` as precisely, with no noise."""


class Coefficients(Record):
    """Of a noisy regression, as release 0.2 stored them."""

    beta: Array
    covariance: Array
    patients: float


class StoredAnswer(Record):
    """An answer with all that it was made under. An edit of the study never changes or removes it."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    id: Name
    """The run and the round. Sites file their notes on its patients under it."""
    question: str
    answer: Answer
    columns: tuple[Column, ...]
    """Those that it used."""
    rules: dict[str, str] = Field(default_factory=dict)
    """The study's other settings that shaped its rows."""
    corrected: date | None = None
    """The day on which a noisy count showed that many of its patients' rows had changed."""


class Tally(Record):
    """About how many patients can pay for a question that is waiting."""

    ready: FiniteFloat = 0
    pending: FiniteFloat = 0
    """Those who have no outcome yet."""
    needed: FiniteFloat = 0


class Trial(Record):
    """A census that is not yet part of the model."""

    table: Schema
    margins: tuple[Margin, ...]
    patients: FiniteFloat
    spent: float = Field(ge=0, le=1)
    """By all trials since the last batch, as a share of the whole budget."""


class SharedModel(Record):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    format: Literal[1, 2] = 2
    changed: str = ""
    """The run, and the number of the change in it."""
    rho: FiniteFloat = 0
    """The model's purse when patients were last summed."""
    waiting: FiniteFloat = 0
    """About how many patients have been counted, and not yet summed."""
    margins: tuple[Margin, ...] = ()
    labels: tuple[str, ...] = ()
    mean: Array = NOTHING
    """Like the next two, in the columns' own units."""
    between: Array = NOTHING
    within: Array = NOTHING
    factored: bool = False
    worth: float = 0
    """The stored name of `effective_rows`."""
    regressions: dict[str, Coefficients] = Field(default_factory=dict)
    """By family and formula. They are in `answers` too."""
    answers: tuple[StoredAnswer, ...] = ()
    """Oldest first."""
    tallies: dict[Name, Tally] = Field(default_factory=dict)
    trial: Trial | None = None
    relearnt: date | None = None
    """The study's privacy.relearn when the model was last learnt anew."""

    @property
    def effective_rows(self) -> float:
        return self.worth

    def with_trial(self) -> Self:
        """With a trial's census, if there is one, so that sites can compare themselves with it."""
        return self.model_copy(update={"margins": self.trial.margins}) if self.trial else self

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
        return Moments(mean, between, within, self.effective_rows)

    def with_moments(self, encoding: Encoding, moments: Moments, *, factored: bool = False) -> Self:
        scale = encoding.scale
        return self.model_copy(
            update={
                "labels": tuple(encoding.labels),
                "mean": encoding.centre + scale * moments.mean,
                "between": scale**2 * moments.between,
                "within": moments.within * scale[:, None] * (1 if factored else scale),
                "factored": factored,
                "worth": moments.effective_rows,
            }
        )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        """It may come from another site."""
        width = len(self.labels)
        fits = self.mean.shape == self.between.shape == (width,) and len(self.within) == width
        fits &= not width or (self.within.ndim == 2 and (self.factored or self.within.shape[1] == width))
        for each in self.margins + (self.trial.margins if self.trial else ()):
            fits &= each.counts.shape == (len(OCTAVES) - 1 if each.column.numeric else each.column.width,)
            fits &= each.noise > 0
        fits &= all(each.covariance.shape == each.beta.shape * 2 for each in self.regressions.values())
        if not fits or not 0 <= self.effective_rows < 1e12 or (self.between < 0).any():
            raise ValueError("its parts do not fit together")
        if width and not self.factored and not _is_a_covariance(self.within):
            raise ValueError("its covariance is impossible")
        return self


def _is_a_covariance(matrix: Floats) -> bool:
    """Up to rounding, in any units."""
    if (variances := np.diag(matrix)).min() < 0:
        return False
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    correlations = matrix / np.outer(scale, scale)
    return bool(
        np.allclose(correlations, correlations.T, atol=1e-4) and np.linalg.eigvalsh(correlations)[0] > -1e-4
    )
