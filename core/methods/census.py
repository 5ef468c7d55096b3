"""The first exact rounds: counts, means, spreads and histograms, and the guards that follow from the counts.

Counts come alone and first, so that not even a sum is sent for a column that few patients have.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..cells.columns import MAX_DECIMALS, decimals_of
from ..schema import Cells, Column, Floats, Record, Schema
from ..summary import Part, Steps, Summary, scalar
from .encoding import Encoding, Profile
from .histogram import Histogram, bin_names, count_in, round_edges

# A sum of powers of this reveals its largest exponent, as there are fewer sites than this.
VOTE_BASE = 1024
# A numeric column with one value for nearly everyone singles patients out, as a rare level does. Sites
# count the exceptions to 0, to 1, and to their own usual value: the median of a sample.
FLAGS = (0, 1)
SAMPLE = 255
NOTHING = np.empty(0)


class Action(Record):
    """Something that a guard did. It never names a level: a rare one would point to its patients."""

    column: str | None
    action: str
    reason: str


@dataclass(frozen=True)
class Census:
    encoding: Encoding
    actions: list[Action]
    notices: list[str]
    noisy: list[tuple[Floats, float, Floats]] | None = None
    """If it was noisy: the counts with which a site can compare itself."""


@dataclass(frozen=True)
class _Own:
    """What a site needs of one of its columns, taken in one pass so that no copy of the column is kept."""

    tally: Floats
    typical: float | None
    total: float = 0
    negative: bool = False
    decimals: int = 0
    centre: float = 0
    drift: float = 0
    squares: float = 0

    @classmethod
    def of(cls, column: Column, values: Floats) -> "_Own":
        seen = values[np.flatnonzero(values == values)]
        if not column.numeric:
            tally = np.bincount(seen.astype(np.intp), minlength=column.width).astype(float)
            return cls(tally, float(tally.argmax()) if len(seen) else None)
        if not len(seen):
            return cls(np.zeros(len(FLAGS) + 2), None)
        usual, total = usual_value(seen), seen.sum()
        tally = np.array([len(seen), *(np.count_nonzero(seen != each) for each in (*FLAGS, usual))], float)
        # Deviations, not raw squares: a small spread around 1e12 would otherwise cancel to nothing.
        centre = total / len(seen)
        rest = seen - centre
        return cls(tally, usual, total, seen.min() < 0, decimals_of(seen), centre, rest.sum(), rest @ rest)

    def moments(self, mean: float) -> tuple[float, float]:
        """The sums of the deviations from `mean`, and of their squares."""
        count, shift = self.tally[0], self.centre - mean
        return self.drift + count * shift, self.squares + shift * (2 * self.drift + count * shift)


def usual_value(seen: Floats) -> float:
    sample = np.sort(seen[:SAMPLE])
    return float(sample[(len(sample) - 1) // 2]) if len(seen) else 0


def take_census(cells: Cells, schema: Schema, min_count: int, *, histograms: bool = False) -> Steps[Census]:
    columns = schema.columns
    own = [_Own.of(column, values) for column, values in zip(columns, cells.values, strict=True)]
    tallies = [each.tally for each in own]
    labels = [label for column in columns for label in tally_labels(column)]
    totals = yield Summary(
        "counts",
        {
            "rows": scalar(len(cells)),
            "groups": scalar(len(cells.labels)),
            "cells": Part(np.concatenate(tallies), labels),
        },
    )
    rows, groups = int(totals["rows"]), int(totals["groups"])
    counts = np.split(totals["cells"], np.cumsum([len(tally) for tally in tallies])[:-1])

    shareable = [j for j, column in enumerate(columns) if column.numeric and _shareable(counts[j], min_count)]
    measured = yield from _measure(
        [columns[j].name for j in shareable], [own[j] for j in shareable], [counts[j][0] for j in shareable]
    )
    numeric_profiles = dict(zip(shareable, measured, strict=True))
    if histograms:
        numeric_profiles |= yield from _with_histograms(cells, schema, numeric_profiles)

    profiles, actions, empty = [], [], []
    for j, column in enumerate(columns):
        if column.numeric:
            profile = numeric_profiles.get(j) or _withheld(counts[j], own[j], min_count)
            usable = profile.observed if j in numeric_profiles else 0
        else:
            profile = _categorical(counts[j], own[j], min_count)
            usable = int(counts[j][list(profile.levels)].sum())
        held = len(profile.centre) > 0 and 0 < rows - usable < min_count
        profiles.append(profile.model_copy(update={"held": held}))
        actions += _explain(column, counts[j], usable, held, min_count)
        empty += [column] * (not profile.observed)
    stay = "stays" if len(empty) == 1 else "stay"
    notices = [f"{subject_of(empty)} empty at every site, and {stay} empty."] if empty else []
    return Census(
        Encoding(table=schema, profiles=tuple(profiles), rows=rows, groups=groups), actions, notices
    )


def subject_of(columns: list[Column]) -> str:
    """For a notice that names them all: "'a' is", or "'a', 'b' are"."""
    return ", ".join(repr(each.name) for each in columns) + (" is" if len(columns) == 1 else " are")


def tally_labels(column: Column) -> list[str]:
    if column.numeric:
        return [column.name, *(f"{column.name} (not {each})" for each in (*FLAGS, "the usual value"))]
    return [f"{column.name}={level}" for level in column.levels]


def _shareable(counts: Floats, min_count: int) -> bool:
    # Among few values, few differ from their own site's usual one in any column.
    observed, *exceptions = counts if counts[0] >= 4 * min_count else counts[:-1]
    return bool(observed >= max(min_count, 1)) and not any(0 < count < min_count for count in exceptions)


def _measure(names: list[str], own: list[_Own], counts: list[float]) -> Steps[list[Profile]]:
    if not names:
        return []
    totals = yield Summary(
        "means",
        {
            "sum": Part(np.array([each.total for each in own]), names),
            "has a negative value": Part(np.array([float(each.negative) for each in own]), names),
            "vote on decimals": Part(np.array([float(VOTE_BASE**each.decimals) for each in own]), names),
        },
        wide=True,
    )
    means = totals["sum"] / counts
    moments = np.array([each.moments(mean) for each, mean in zip(own, means, strict=True)])
    spreads = yield Summary(
        "spreads",
        {"sum of deviations": Part(moments[:, 0], names), "sum of their squares": Part(moments[:, 1], names)},
        wide=True,
    )
    drifts, squares = spreads["sum of deviations"] / counts, spreads["sum of their squares"] / counts
    profiles = []
    for j, count in enumerate(counts):
        mean, variance = means[j] + drifts[j], squares[j] - drifts[j] ** 2
        constant = variance <= 1e-9 * squares[j]
        decimals = (int(totals["vote on decimals"][j]).bit_length() - 1) // int(math.log2(VOTE_BASE))
        profiles.append(
            Profile(
                observed=int(count),
                centre=NOTHING if constant else np.array([mean]),
                scale=NOTHING if constant else np.sqrt([variance]),
                fallback=mean if constant else None,
                constant=bool(constant),
                decimals=decimals if decimals <= MAX_DECIMALS else None,
                signed=bool(totals["has a negative value"][j]),
            )
        )
    return profiles


def _with_histograms(cells: Cells, schema: Schema, profiles: dict[int, Profile]) -> Steps[dict[int, Profile]]:
    """They say which values are possible, at a site that has few of its own or none."""
    grids = {
        j: round_edges(each.centre[0], each.scale[0], each.decimals, signed=each.signed)
        for j, each in profiles.items()
        if len(each.centre)
    }
    if not grids:
        return {}
    own = [count_in(cells.values[j], *grid) for j, grid in grids.items()]
    labels = [
        f"{schema.columns[j].name}={each}" for j, (edges, _) in grids.items() for each in bin_names(edges)
    ]
    totals = yield Summary("histograms", {"bins": Part(np.concatenate(own), labels)}, whole=True)
    pieces = np.split(totals["bins"], np.cumsum([len(each) for each in own])[:-1])
    return {
        j: profiles[j].model_copy(update={"histogram": Histogram(edges=edges, counts=counts, unit=unit)})
        for (j, (edges, unit)), counts in zip(grids.items(), pieces, strict=True)
    }


def _withheld(counts: Floats, own: _Own, min_count: int) -> Profile:
    """A numeric column whose sum is not shared. A site has only its own values to go by."""
    flagged = counts[0] >= 2 * min_count > 0 and counts[1:-1].min() < min_count
    constant = bool(counts[0] and not counts[-1])
    fallback = FLAGS[counts[1:-1].argmin()] if flagged else own.typical
    return Profile(
        observed=int(counts[0]), centre=NOTHING, scale=NOTHING, fallback=fallback, constant=constant
    )


def _categorical(counts: Floats, own: _Own, min_count: int) -> Profile:
    observed, kept = int(counts.sum()), np.flatnonzero(counts >= max(min_count, 1))
    levels = tuple(kept.tolist())
    if len(kept) > 1:
        shares = counts[kept] / counts[kept].sum()
        return Profile(observed=observed, centre=shares, scale=np.sqrt(shares), levels=levels)
    fallback = float(kept[0]) if len(kept) else own.typical
    return Profile(
        observed=observed,
        centre=NOTHING,
        scale=NOTHING,
        levels=levels,
        fallback=fallback,
        constant=np.count_nonzero(counts) == 1,
    )


def _explain(column: Column, counts: Floats, usable: int, held: bool, min_count: int) -> list[Action]:
    few = f"fewer than {min_count}"
    reasons = {}
    if not usable and counts.any():
        what = (
            "observed values, or exceptions to its usual value"
            if column.numeric
            else "patients in every level"
        )
        reasons["left out"] = f"It has {few} {what}, so it is filled at each site without the model."
    elif not column.numeric and usable < counts.sum():
        reasons["rare levels left out"] = (
            f"Levels with {few} patients count as gaps in the fit, and are kept."
        )
    if held:
        reasons["gaps held"] = f"It has {few} gaps, so they stay still in the fit and are filled afterwards."
    return [Action(column=column.name, action=action, reason=reason) for action, reason in reasons.items()]
