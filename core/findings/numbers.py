"""What a site can see in its numeric columns."""

import re
from collections.abc import Iterator

import numpy as np

from ..cells.kinds import may_be_key
from ..cells.wild import Survey, Suspects, Tally
from ..schema import Cells, Column, Finding, Floats, Remedy, Schema
from ..spelling import name_key, spell, to_number

_CODED = re.compile(
    r"(.*[ _.-])?(race|ethnic(ity)?|region|religion|marital([ _.-]?status)?|occupation|code|type|category)"
)
WILD = "wild value"
MAX_CODES = 8
MAX_QUOTED = 4
_SET_ASIDE = (
    " Analyses take it as it stands. Fills ignore it, unless they are raw or declared bounds admit it."
)


def look_at_numbers(cells: Cells, schema: Schema, found: Survey) -> Iterator[Finding]:
    for at, suspects in found.items():
        column, tally = schema.columns[at], suspects.tally
        yield from _outside_bounds(column, cells.values[at])
        if may_be_key(column.name) and not (tally.distinct % 1).any() and tally.distinct[-1] > 1:
            message = "Its name suggests a key, but it is modelled as a number."
            remedy = Remedy(
                option="If it is one, leave it out of the study, or give --id ", items=(column.name,)
            )
            yield Finding(column=column.name, kind="key as number", message=message, cause="", remedy=remedy)
        elif not suspects.codes.any():
            yield from _codes(column, tally)
        for side in np.unique(np.sign(tally.distinct[suspects.codes])):
            codes = tally.distinct[suspects.codes & (np.sign(tally.distinct) == side)]
            yield _undeclared(column, suspects, codes, everywhere=not _also_true(codes, found, cells, schema))
        if suspects.typos.any():
            yield _typos(column, suspects)


def _outside_bounds(column: Column, values: Floats) -> Iterator[Finding]:
    below = 0 if column.min is None else np.count_nonzero(values < column.min)
    above = 0 if column.max is None else np.count_nonzero(values > column.max)
    if below or above:
        sides = [f"{below:,} below {spell(column.min)}"] * bool(below) + [
            f"{above:,} above {spell(column.max)}"
        ] * bool(above)
        share = f"{below + above:,} of {np.count_nonzero(values == values):,}"
        message = (
            f"{share} values are outside its declared bounds: {' and '.join(sides)}. They stay as they are, "
            "but fills keep within the bounds, and noisy totals may count them as the bound. Correct the "
            "values, their units, or the column's min and max."
        )
        yield Finding(column=column.name, kind="outside bounds", message=message, cause="", detail=share)


def _undeclared(column: Column, suspects: Suspects, codes: Floats, *, everywhere: bool) -> Finding:
    names = tuple(map(spell, codes.tolist()))
    aside = np.isin(codes, suspects.tally.distinct[suspects.set_aside(column)]).all()
    return Finding(
        column=column.name,
        kind="undeclared code",
        message=f"{' and '.join(names)} may be a code for a missing value: {_the_others(suspects)}."
        + _SET_ASIDE * bool(aside),
        cause=spell(np.sign(codes[0])),
        detail=", ".join(names),
        remedy=Remedy(
            option="If it is a code, list it in the column's `missing` in a study, or give --missing=",
            items=tuple(f"{column.name}={name}" for name in names),
            shortcuts=names if everywhere else (),
        ),
    )


def _also_true(codes: Floats, found: Survey, cells: Cells, schema: Schema) -> bool:
    """Whether a code for all columns would blank values that are in order."""
    levels = [to_number(level) for column in schema.columns for level in column.levels]
    return bool(np.isin(codes, levels).any()) or any(
        each.others[0] <= code <= each.others[-1] and (cells.values[at] == code).any()
        for at, each in found.items()
        for code in codes
    )


def _typos(column: Column, suspects: Suspects) -> Finding:
    values, count = suspects.tally.distinct[suspects.typos], suspects.tally.counts[suspects.typos].sum()
    quoted = ", ".join(map(spell, values[:MAX_QUOTED].tolist())) + ", …" * (len(values) > MAX_QUOTED)
    subject = f"One value, {quoted}, is" if count == 1 else f"{count} values ({quoted}) are"
    message = f"{subject} far from the rest: {_the_others(suspects)}. Is it a typo?{_SET_ASIDE}"
    return Finding(column=column.name, kind=WILD, message=message, cause="", detail=quoted)


def _the_others(suspects: Suspects) -> str:
    return f"the other values run from {spell(suspects.others[0])} to {spell(suspects.others[-1])}"


def _codes(column: Column, tally: Tally) -> Iterator[Finding]:
    """A few whole numbers that recur, with holes between them or under a name such as "race"."""
    distinct, counts = tally.distinct, tally.counts
    if (
        not 2 < len(distinct) <= min(MAX_CODES, counts.sum() / 3)
        or (distinct % 1).any()
        or distinct[-1] > 999
    ):
        return
    steps = np.diff(distinct).astype(int)
    holes = steps // np.gcd.reduce(steps) - 1
    # A count's long tail has holes too, but few rows beyond them.
    beyond = np.minimum(np.cumsum(counts)[:-1], np.cumsum(counts[::-1])[::-1][1:])
    if holes[beyond >= max(3, counts.sum() / 20)].sum() >= 2 or _CODED.fullmatch(name_key(column.name)):
        yield Finding(
            column=column.name,
            kind="numbers as codes",
            message=f"Its only values are {', '.join(map(spell, distinct.tolist()))}, which look like codes. "
            "It is modelled as a number.",
            cause="",
            remedy=Remedy(option="If they are categories, give --categorical ", items=(column.name,)),
        )
