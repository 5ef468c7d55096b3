"""An analysis's first rounds: which rows it can use, and the margins of its variables in those."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...analyses.families import is_possible
from ...methods.histogram import Histogram, bin_names, bins_of
from ...privacy.queries import Counts, Lists, Query, in_one_list
from ...schema import Cells, Flags, Floats, Indices, Schema
from ...study.formula import OUTSIDE, Formula
from ...summary import Steps
from .. import shares
from .margins import CLEAR, LIKELY, OCTAVES, SURE, Levels, Margin, Search, from_octaves
from .purse import Purse

MOST_HISTOGRAMS = 7
USED, IMPOSSIBLE = "used", "the outcome is one that the family cannot have"
USES = (USED, OUTSIDE, "the outcome is empty", IMPOSSIBLE, "a term has no value")


class Unanswerable(Exception):
    """The totals show that there is no answer. The text names the remedy."""


@dataclass(frozen=True)
class Variable:
    name: str
    values: Floats
    """NaN in the rows that do not count."""
    levels: Sequence[str] = ()
    limits: tuple[float, float] = (-np.inf, np.inf)
    earlier: Histogram | None = None


@dataclass(frozen=True)
class Tally:
    """In patients. One whose rows differ is shared out."""

    patients: float
    dropped: dict[str, int]
    with_gaps: float
    """Like the next: 0 unless it stands out of the noise."""
    with_several_rows: float


def fillable(cells: Cells, schema: Schema, position: int) -> Flags:
    blank = (cells.blank or {}).get(position, np.False_)
    return np.isnan(cells.values[position]) & ~blank & (not schema.columns[position].no_fill)


def uses(cells: Cells, schema: Schema, formula: Formula) -> Indices:
    """Each row's place in `USES`."""
    design = formula.design(cells.values)
    gaps = np.array([np.isnan(cells.values[at]) for at in formula.inputs], dtype=bool)
    filled = np.array([fillable(cells, schema, at) for at in formula.inputs], dtype=bool)
    undefined = ~np.isfinite(design.x.sum(axis=0) + design.offset) & ~gaps.any(axis=0)
    reasons = [
        formula.subset(cells.values) != 1,
        ~np.isfinite(design.y + design.time),
        ~is_possible(formula.family, design.y),
        undefined | (gaps & ~filled).any(axis=0),
    ]
    return np.select(reasons, np.arange(1, len(USES)), 0)


def take_tally(cells: Cells, formula: Formula, use: Indices, purse: Purse) -> Steps[Tally]:
    gaps = np.isnan(sum((cells.values[at] for at in formula.inputs), np.zeros(len(cells))))
    several = np.zeros(len(cells), dtype=bool)
    if cells.patients is not None:
        _, which, rows = np.unique(cells.patients, return_inverse=True, return_counts=True)
        several = rows[which] > 1
    queries = {
        "rows by use": Counts(use[None], len(USES), share=shares.ROWS_BY_USE, labels=USES),
        "kinds of rows": Counts(
            np.where((use == 0) & np.array([gaps, several]), [[0], [1]], -1),
            2,
            share=shares.KINDS_OF_ROWS,
            labels=("with a gap", "one of several of a patient"),
        ),
    }
    totals = yield from purse.release(queries)
    noise, counts = purse.noise(queries["rows by use"]), dict(zip(USES, totals["rows by use"], strict=True))
    if counts[IMPOSSIBLE] > SURE * noise:
        need = "at least 0" if formula.family == "poisson" else "0 or 1; name the event, as in status == 2"
        raise Unanswerable(f"The outcome of a {formula.family} model must be {need}.")
    if (patients := float(counts.pop(USED))) < 2 * SURE * noise:
        raise Unanswerable(
            "Too few patients have an outcome and budget left for it to show through the noise. Wait for "
            "more patients, give it a larger budget, or mark it as exact."
        )
    traits = totals["kinds of rows"] * (
        totals["kinds of rows"] > LIKELY * purse.noise(queries["kinds of rows"])
    )
    dropped = {reason: round(count) for reason, count in counts.items() if count > SURE * noise}
    return Tally(patients, dropped, *np.minimum(traits, patients))


def learn_margins(variables: Sequence[Variable], purse: Purse, share: float) -> Steps[list[Margin | None]]:
    """None for a number that is lost in the noise. `share` pays for the first look."""
    found = yield from _first_look(variables, purse, share)
    looked = False
    for left in reversed(range(MOST_HISTOGRAMS)):
        if not (searches := {k: each for k, each in enumerate(found) if isinstance(each, Search)}):
            break
        # Crowded bins are cut up first, cheaply, so that one good histogram can serve all the numbers.
        crowded = {k: each for k, each in searches.items() if each.crowded and left}
        searches, share = crowded or searches, shares.CLOSER_LOOK if crowded or looked else shares.HISTOGRAM
        looked |= not crowded
        noise = purse.unit_noise(share) * math.sqrt(len(searches))
        edges = {k: each.edges(noise) for k, each in searches.items()}
        lists = {
            variables[k].name: (bins_of(variables[k].values, at), bin_names(at)) for k, at in edges.items()
        }
        totals = yield from purse.release({"histograms": in_one_list(lists, share)})
        for k, counts in zip(searches, _split(totals["histograms"], lists), strict=True):
            found[k] = searches[k].refined(edges[k], counts, noise)
    return [
        each if not isinstance(each, Search) else None if each.crowded else each.as_it_stands()
        for each in found
    ]


def _first_look(
    variables: Sequence[Variable], purse: Purse, share: float
) -> Steps[list[Margin | Search | None]]:
    lists = {
        each.name: (np.nan_to_num(each.values, nan=-1).astype(np.intp), each.levels)
        if each.levels
        else (bins_of(each.values, OCTAVES), bin_names(OCTAVES))
        for each in variables
    }
    numbers = {
        each.name: (
            np.where(np.isnan(each.values), -1, each.values != np.floor(each.values)),
            ("whole", "not"),
        )
        for each in variables
        if not each.levels
    }
    queries: dict[str, Query] = {"margins": in_one_list(lists, share)}
    if numbers:
        queries["whole numbers"] = in_one_list(numbers, shares.WHOLE_NUMBERS)
    totals = yield from purse.release(queries)
    noise, found = purse.noise(queries["margins"]), list[Margin | Search | None]()
    fractions = dict(zip(numbers, totals.get("whole numbers", np.empty(0))[1::2], strict=True))
    for each, counts in zip(variables, _split(totals["margins"], lists), strict=True):
        if each.levels:
            found.append(Levels.counted(np.arange(len(counts), dtype=float), counts, noise))
        else:
            whole = bool(fractions[each.name] < CLEAR * purse.noise(queries["whole numbers"]))
            found.append(from_octaves(counts, noise, whole, each.limits, each.earlier))
    return found


def _split(total: Floats, lists: Lists) -> list[Floats]:
    return np.split(total, np.cumsum([len(names) for _, names in lists.values()])[:-1])
