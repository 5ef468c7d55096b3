"""What a site can see in its own table, before any round."""

import re
import shlex
import unicodedata
from collections.abc import Iterator
from difflib import SequenceMatcher
from itertools import combinations

import numpy as np

from ..methods.census import NOTHING
from ..methods.encoding import Profile
from ..methods.possible import is_ticked
from ..schema import Cells, Column, Finding, Floats, Indices, Schema
from ..spelling import name_key, spell
from .skips import skip_logic

_SENTINEL = re.compile(r"-?(9+[6-9]|9+\.9+|8{2,}|7{2,}|6{3,})|-[1789]|9")
_CODED = re.compile(
    r"(.*[ _.-])?(race|ethnic(ity)?|region|religion|marital([ _.-]?status)?|occupation|code|type|category)"
)
_INITIALS = ({"m", "male"}, {"f", "female"}, {"y", "yes"}, {"n", "no"})
TICKS = "tick or blank"
MAX_CODES = 8
MAX_COMPARED_LEVELS = 100


def look_alone(cells: Cells, schema: Schema) -> list[Finding]:
    findings = [*cells.findings, *skip_logic(cells, schema), *_label_row(cells, schema)]
    for column, values in zip(schema.columns, cells.values, strict=True):
        distinct, counts = np.unique(values[values == values], return_counts=True)
        if len(distinct) == 1:
            only = Profile(
                observed=counts[0], centre=NOTHING, scale=NOTHING, fallback=distinct[0], constant=True
            )
            if len(column.levels) < 2:
                findings += ticks(column, only, len(cells))
        elif column.numeric and len(distinct):
            findings += _sentinels(column, distinct, counts) or _codes(column, distinct, counts)
        if not column.numeric:
            findings += _near_levels(
                column, dict(zip(distinct.astype(int).tolist(), counts.tolist(), strict=True))
            )
    return findings


def ticks(column: Column, profile: Profile, rows: int) -> list[Finding]:
    if column.no_fill or not is_ticked(column, profile, rows):
        return []
    message = (
        "It holds a single value and blanks, like a box that is ticked or not, so the blanks stay. If they "
        f"mean no, write that in them. To leave them as they are, give --no-fill {shlex.quote(column.name)}"
    )
    return [Finding(column=column.name, kind=TICKS, message=message)]


def _sentinels(column: Column, distinct: Floats, counts: Indices) -> list[Finding]:
    """Codes such as 999, well clear of all other values. Also zeros where nothing else comes near zero."""
    outer = np.zeros(len(distinct), dtype=bool)
    for ends in (range(len(distinct))[:3], range(len(distinct))[::-1][:3]):
        for at in ends:
            if not (_SENTINEL.fullmatch(spell(distinct[at])) or distinct[at] == 0 == at):
                break
            outer[at] = True
    if not outer.any():
        return []
    if len(rest := distinct[~outer]) < 2:
        rest = distinct[~outer | (distinct == 0)]
    if len(rest) < 2:
        return []
    span, apart = rest[-1] - rest[0], np.maximum(distinct - rest[-1], rest[0] - distinct)
    far = (distinct != 0) & (apart > span * np.where(counts > 1, 1, 3))
    negative = (distinct < 0) & (rest[0] >= 0) & (counts > 2) & (len(rest) > 10)
    body = np.repeat(rest, counts[np.isin(distinct, rest)])
    zero = (distinct == 0) & (len(rest) > 10) & (body.mean() > 3.5 * body.std()) & (apart > body.std())
    if not (codes := list(map(spell, distinct[outer & (far | negative | zero)].tolist()))):
        return []
    message = (
        f"{' and '.join(codes)} may be a code for a missing value: the other values run from "
        f"{spell(rest[0])} to {spell(rest[-1])}. If so, list it in the column's `missing` in a study, or "
        f"give --missing={','.join(codes)}"
    )
    return [Finding(column=column.name, kind="undeclared code", message=message)]


def _codes(column: Column, distinct: Floats, counts: Indices) -> list[Finding]:
    """A few whole numbers that recur, with holes between them or under a name such as "race"."""
    if (
        not 2 < len(distinct) <= min(MAX_CODES, counts.sum() / 3)
        or (distinct % 1).any()
        or distinct[-1] > 999
    ):
        return []
    steps = np.diff(distinct).astype(int)
    holes = steps // np.gcd.reduce(steps) - 1
    # A count's long tail has holes too, but few rows beyond them.
    beyond = np.minimum(np.cumsum(counts)[:-1], np.cumsum(counts[::-1])[::-1][1:])
    if holes[beyond >= max(3, counts.sum() / 20)].sum() < 2 and not _CODED.fullmatch(name_key(column.name)):
        return []
    message = (
        f"Its only values are {', '.join(map(spell, distinct.tolist()))}, which look like codes. It is "
        f"modelled as a number. If they are categories, give --categorical {shlex.quote(column.name)}"
    )
    return [Finding(column=column.name, kind="numbers as codes", message=message)]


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
            yield Finding(column=column.name, kind="similar levels", message=message)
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
