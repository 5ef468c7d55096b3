"""How single cells are spelled, and when two spellings mean the same."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from .schema import fold

# "None" and "-" are not here: both are real levels in clinical data.
MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n", "?", "."})

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TIDY = _INVISIBLE | _FULL_WIDTH
_WHOLE = re.compile(r"([+-]?[0-9]{1,100})(?:\.0*)?")
# These read as numbers, but "007" is not "7", and ward "2E1" is not ward "20".
_CODE = re.compile(r"0[0-9].*|[0-9]+e[0-9]+")
# A comma before three digits may be for thousands, and is left to the user.
_LIMIT = re.compile(r"([<≤>≥])=? ?(-?[0-9]{0,20}(?:[0-9]|\.[0-9]+|,[0-9]{1,2}|(?<=\b0),[0-9]+))")


def spell(value: object) -> str:
    """A value as tidy text. A number gets the shortest form that reads back the same."""
    if isinstance(value, float | np.floating):
        return "0" if value == 0 else str(value).removesuffix(".0")
    text = str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_TIDY))
    return " ".join(text.split())


def to_number(value: object) -> float:
    """NaN for anything that is not a number."""
    if isinstance(value, str):
        if not value.isascii():
            value = spell(value).replace("−", "-")
        if "_" in value:
            return math.nan
    elif isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating | Decimal):
        return math.nan
    try:
        return float(value)
    except ValueError:
        return math.nan
    except OverflowError:
        return math.inf


def limit_of(value: object) -> tuple[str, float] | None:
    """For a laboratory's "<5" or ">1000": the side, and the limit."""
    found = _LIMIT.fullmatch(spell(value))
    return (("<" if found[1] in "<≤" else ">"), float(found[2].replace(",", "."))) if found else None


def level_name(value: object) -> str:
    """The spelling of a level, with 1.0 and 1.50 written as 1 and 1.5."""
    text = spell(value)
    number = to_number(text)
    if not math.isfinite(number) or _CODE.fullmatch(text.lower()):
        return text
    whole = _WHOLE.fullmatch(text)
    return str(int(whole[1])) if whole else spell(number)


def canonical(value: object) -> str:
    """The form in which levels, group labels and missing codes are compared."""
    return fold(level_name(value))


def name_key(label: object) -> str:
    """The form in which column names are compared."""
    return fold(spell(label))


def missing_keys(codes: Iterable[str] = ()) -> frozenset[str]:
    """Tables arrive with decimal points, but a code may be declared with the comma that its file has."""
    return MISSING | {canonical(each) for code in codes for each in (code, code.replace(",", "."))}


def in_order(keys: Iterable[str]) -> list[str]:
    """Numbers by value, then text."""

    def rank(key: str) -> tuple[float, str]:
        number = to_number(key)
        return (math.inf if math.isnan(number) else number), key

    return sorted(keys, key=rank)
