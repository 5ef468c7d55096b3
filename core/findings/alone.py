"""What a site can see in its own table, before any round."""

import re
import unicodedata
from collections.abc import Iterator
from difflib import SequenceMatcher
from itertools import combinations

import numpy as np

from ..cells.wild import Survey, find_suspects
from ..methods.census import NOTHING
from ..methods.encoding import Profile
from ..methods.possible import is_ticked
from ..schema import Cells, Column, Finding, Remedy, Schema
from .merging import by_cause
from .numbers import look_at_numbers
from .skips import GLANCE, skip_logic

_INITIALS = ({"m", "male"}, {"f", "female"}, {"y", "yes"}, {"n", "no"})
TICKS = "tick or blank"
MAX_COMPARED_LEVELS = 100


def look_alone(cells: Cells, schema: Schema) -> list[Finding]:
    return by_cause(by_itself(cells, schema, find_suspects(cells, schema)))


def by_itself(cells: Cells, schema: Schema, survey: Survey) -> list[Finding]:
    """Column by column."""
    findings = [*cells.findings, *skip_logic(cells, schema), *_label_row(cells, schema)]
    findings += look_at_numbers(cells, schema, survey)
    for column, values in zip(schema.columns, cells.values, strict=True):
        if column.numeric and len(np.unique(values[:GLANCE])) > 2:
            continue
        seen = values[values == values]
        if len(seen) and len(column.levels) < 2 and seen.min() == seen.max():
            only = Profile(observed=len(seen), centre=NOTHING, scale=NOTHING, fallback=seen[0], constant=True)
            findings += ticks(column, only, len(cells))
        if not column.numeric:
            findings += _near_levels(column, dict(enumerate(np.bincount(seen.astype(np.intp)).tolist())))
    return findings


def ticks(column: Column, profile: Profile, rows: int) -> list[Finding]:
    if column.no_fill or not is_ticked(column, profile, rows):
        return []
    message = (
        "It holds a single value and blanks, like a box that is ticked or not, so the blanks stay. If they "
        "mean no, write that in them."
    )
    remedy = Remedy(option="To leave them as they are, give --no-fill ", items=(column.name,))
    return [Finding(column=column.name, kind=TICKS, message=message, cause="", remedy=remedy)]


def _near_levels(column: Column, counts: dict[int, int]) -> Iterator[Finding]:
    levels = column.levels[:MAX_COMPARED_LEVELS]
    for (i, first), (j, second) in combinations(enumerate(map(_plain, levels)), 2):
        rare, usual = sorted([counts.get(i, 0), counts.get(j, 0)])
        if usual and (
            first == second != ""
            or {first, second} in _INITIALS
            or (rare <= usual / 4 and _is_typo(first, second))
        ):
            message = (
                f"{levels[i]!r} and {levels[j]!r} count as two levels. If they are one, correct the table, "
                "or map one to the other with `codes` in site.toml or --harmonise."
            )
            pair = f"{levels[i]!r} and {levels[j]!r}"
            yield Finding(column=column.name, kind="similar levels", message=message, cause="", detail=pair)
            return


def _plain(level: str) -> str:
    """Signs stay: "ER+" is not "ER-"."""
    text = unicodedata.normalize("NFKD", level).casefold()
    return " ".join(re.sub(r"(?<=[a-z])-(?=[a-z])|[.,;:'`\"!?*_](?!\d)|[\u0300-\u036f]", "", text).split())


def _is_typo(first: str, second: str) -> bool:
    """One letter more, less, changed or swapped, in a word long enough for that to be no other word."""
    if first.replace(" ", "") == second.replace(" ", ""):
        return True
    odd = [pair for pair in zip(first.split(), second.split(), strict=False) if pair[0] != pair[1]]
    if len(odd) != 1 or first.count(" ") != second.count(" ") or not all(map(str.isalpha, odd[0])):
        return False
    a, b = odd[0]
    same = sum(block.size for block in SequenceMatcher(None, a, b).get_matching_blocks())
    return max(len(a), len(b)) >= 5 and a[0] == b[0] and same >= max(len(a), len(b)) - 1


def _label_row(cells: Cells, schema: Schema) -> Iterator[Finding]:
    """Among numbers, such a row is an error. Among categories, it makes a level of its own in each."""
    firsts = [
        (column.name, np.sum(values == values[0]) == 1)
        for column, values in zip(schema.columns, cells.values, strict=True)
        if not column.numeric and column.width <= len(cells) / 4 and values[0] == values[0]
    ]
    if len(firsts) > 1 and all(alone for _, alone in firsts):
        message = (
            "The first row has a value of its own in every category. If it holds labels, give --header-row."
        )
        yield Finding(column=firsts[0][0], kind="label row", message=message)
