"""Survival curves under noise: a life table from one histogram, in which each patient counts once."""

import math
from itertools import pairwise

import numpy as np

from ...analyses.answer import Answer
from ...analyses.descriptive import curve_rows
from ...analyses.survival import Z
from ...privacy.mechanism import Mechanism
from ...privacy.queries import Counts
from ...schema import Cells, Floats, Indices
from ...study.descriptive import Survival
from ...summary import Steps
from ..shares import CURVE_GROUPS
from .uncertain import DIVISOR, Uncertain, derived, falling

KIND = "noisy survival"
INTERVALS, CENSORING_BINS = 4, 16
"""Up to the last time, at least. More follow the hazard and the censoring more closely, and add noise."""
MAX_NOISE = 0.1
"""The standard deviation of the noise in a survival beyond which it is withheld."""
IMPOSSIBLE = (
    "Many patients have a negative time, or a status other than 0 and 1. Correct the times, or name the "
    "event, as in Surv(time, status == 2)."
)
TOO_FEW = (
    "Where it is left empty, too few patients are at risk to stand out of the noise. State fewer or earlier "
    "times, merge groups, or give the analysis a larger budget, more patients, or exact totals."
)
NOTE = (
    "The intervals allow for sampling and for the noise. The counts carry noise too, and those at risk are "
    "counted after that time's events. Each patient counts once, whatever the number of rows."
)


class LifeTable:
    """A group's totals are its events by interval, its censorings by bin, those who outlast, and its size."""

    def __init__(self, times: Floats) -> None:
        longest = times[-1] / INTERVALS or 1
        parts = [
            np.linspace(a, b, max(math.ceil((b - a) / longest), 1) + 1)[1:] for a, b in pairwise([0, *times])
        ]
        self._ends, self._stated = np.concatenate(parts), np.cumsum([len(each) for each in parts]) - 1
        self._bins = math.ceil(CENSORING_BINS / len(self._ends))
        self.cells = len(self._ends) * (1 + self._bins) + 1

    def place(self, time: Floats, status: Floats) -> Indices:
        cuts = np.concatenate([np.linspace(a, b, self._bins + 1)[1:] for a, b in pairwise([0, *self._ends])])
        events = np.where(time > self._ends[-1], self.cells - 1, np.searchsorted(self._ends, time))
        return np.where(status == 1, events, len(self._ends) + np.searchsorted(cuts, time, side="right"))

    def columns(self, totals: Uncertain) -> dict[str, Floats]:
        exposed = derived(lambda each: self._intervals(each)[1], totals)
        sound = np.logical_and.accumulate(exposed.exceeds(DIVISOR), axis=-1)[:, self._stated]
        survival = derived(self._survival, totals)
        shown = np.logical_and.accumulate(sound & (survival.noise < MAX_NOISE), axis=-1)
        down, up = self._sampling(totals.value)
        curves = {
            "estimate": survival.value,
            "conf.low": survival.value - np.hypot(down, Z * survival.noise),
            "conf.high": survival.value + np.hypot(up, Z * survival.noise),
        }
        at_risk = derived(lambda each: self._intervals(each)[2][..., self._stated], totals)
        return (
            {name: falling(np.where(shown, each, np.nan)).clip(0, 1) for name, each in curves.items()}
            | Uncertain(falling(at_risk.value), at_risk.noise).as_count("n.risk")
            | derived(self._events, totals).as_count("n.event")
        )

    def _intervals(self, totals: Floats) -> tuple[Floats, Floats, Floats]:
        """For each: the events, the patients exposed to them, and those who are left at its end."""
        cells, size, count = totals[..., :-1], totals[..., -1:], len(self._ends)
        # Least squares: the cells and the size share their disagreement by the variance of their noise.
        cells = cells + (size - cells.sum(axis=-1, keepdims=True)) / (
            self.cells + (1 - CURVE_GROUPS) / CURVE_GROUPS
        )
        events, censored = cells[..., :count], cells[..., count:-1].reshape(*size.shape[:-1], count, -1)
        left = cells.sum(axis=-1, keepdims=True) - np.cumsum(events + censored.sum(axis=-1), axis=-1)
        exposed = left + events + censored @ ((np.arange(self._bins) + 0.5) / self._bins)
        return events, np.maximum(exposed, 1), left

    def _events(self, totals: Floats) -> Floats:
        return np.diff(np.cumsum(self._intervals(totals)[0], axis=-1)[..., self._stated], prepend=0)

    def _survival(self, totals: Floats) -> Floats:
        """Negative counts stay in until the end: to raise them to zero here would pull every curve down."""
        events, exposed, _ = self._intervals(totals)
        return np.asarray(np.cumprod(1 - events / exposed, axis=-1)[..., self._stated])

    def _sampling(self, totals: Floats) -> tuple[Floats, Floats]:
        """How far Wilson's interval reaches down and up, for the sample size that Greenwood's sum implies."""
        events, exposed, _ = self._intervals(totals)
        risk = np.clip(events, 0.25, exposed - 0.25) / exposed
        survival = np.cumprod(1 - risk, axis=-1)
        pull = Z**2 * survival / (1 - survival) * np.cumsum(risk / (1 - risk) / exposed, axis=-1)
        shift = pull * (0.5 - survival) / (1 + pull)
        reach = np.sqrt(pull * survival * (1 - survival) + pull**2 / 4) / (1 + pull)
        return (reach - shift)[:, self._stated], (reach + shift)[:, self._stated]


def survival_noisily(question: Survival, cells: Cells, mechanism: Mechanism, share: float) -> Steps[Answer]:
    analysis, names, table = question.analysis, question.groups, LifeTable(question.times)
    (time, status), group = question.outcome(cells.values), question.group_of(cells.values)
    counted, possible = question.counted(cells.values), (time >= 0) & np.isin(status, (0, 1))
    exits = np.where(counted & possible, group * table.cells + table.place(time, status), -1)
    sizes = np.where(counted, np.where(possible, group, len(names)), -1)
    queries = {
        "exits": Counts(exits[None], len(names) * table.cells, share=share * (1 - CURVE_GROUPS)),
        "groups": Counts(
            sizes[None], len(names) + 1, share=share * CURVE_GROUPS, labels=[*names, "impossible"]
        ),
    }
    named = {f"analysis {analysis.name}: {name}": each for name, each in queries.items()}
    histogram, totals = (yield from mechanism.release(KIND, named)).values()
    noise = np.repeat([mechanism.noise(each.share) for each in queries.values()], [table.cells, 1])
    if totals[-1] > DIVISOR * noise[-1]:
        return Answer(analysis=analysis, noisy=True, error=IMPOSSIBLE)
    found = table.columns(Uncertain(np.column_stack([histogram.reshape(len(names), -1), totals[:-1]]), noise))
    curves = {name: {key: each[k] for key, each in found.items()} for k, name in enumerate(names)}
    return Answer(
        analysis=analysis,
        noisy=True,
        notes=(NOTE,),
        rows=max(round(totals[:-1].sum()), 0),
        event=question.response.event,
        withheld={name: TOO_FEW for name, each in curves.items() if np.isnan(each["estimate"]).any()},
        table=[row for name, each in curves.items() for row in curve_rows(name, question, each)],
    )
