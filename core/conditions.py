"""How a column's `only_if` is written: other columns, each with the levels or comparisons that admit it."""

import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator

from .expressions import Node, parse_expression

Condition = tuple[str, tuple[str, ...]]
Comparison = tuple[Callable[[Any, Any], Any], str]

_SIGNS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt, "!=": operator.ne}
_COMPARISON = re.compile(rf"\s*({'|'.join(_SIGNS)})\s*(.*?)\s*")
_BY_LEVELS = re.compile(r"([^=]*[^=<>!])=(?!=)(.*)", re.DOTALL)


def comparisons(level: str) -> list[Comparison]:
    """Those in ">0" or ">=18 & <65", all of which must hold. None if it is a plain level."""
    found = [_COMPARISON.fullmatch(part) for part in re.split(r"&(?=\s*[<>!])", level)]
    return [(_SIGNS[each[1]], each[2]) for each in found if each] if all(found) else []


def _read(text: str) -> Iterator[Condition]:
    """From "sex=F,X", or from R's notation, as in 'falls > 0 & sex == "F"'."""
    if (found := _BY_LEVELS.fullmatch(text)) and found[1].strip():
        yield found[1].strip(), tuple(level.strip() for level in found[2].split(","))
    else:
        yield from _all_of(parse_expression(text))


def _all_of(tree: Node) -> Iterator[Condition]:
    if tree.is_sign("&", "("):
        for part in tree.parts:
            yield from _all_of(part)
    elif tree.is_sign("|"):
        (name, first), *others = (each for part in tree.parts for each in _joined(list(_all_of(part))))
        if [other for other, _ in others] != [name]:
            raise ValueError(
                f"{tree} joins two columns with |, which only & can do here; make a column for it"
            )
        yield name, first + others[0][1]
    elif tree.is_sign("==", "%in%", *_SIGNS) and tree.parts[0].kind == "name":
        column, right = tree.parts
        values = right.parts if right.is_call("c") and tree.word == "%in%" else [right]
        yield column.word, tuple(tree.word * (tree.word in _SIGNS) + _constant(each) for each in values)
    else:
        raise ValueError(f"{tree} is not a condition; write OTHER=LEVEL, OTHER=LEVEL,LEVEL or OTHER>NUMBER")


def _constant(node: Node) -> str:
    if node.parts and not (node.is_sign("-") and [each.kind for each in node.parts] == ["number"]):
        raise ValueError(f"{node} is neither a level nor a number; give one of those")
    return str(node) if node.parts else node.word


def _joined(conditions: list[Condition]) -> list[Condition]:
    """Two comparisons on one column become one range."""
    joined: list[Condition] = []
    for name, levels in conditions:
        same = [
            at for at, (other, earlier) in enumerate(joined) if other == name and _compares(*earlier, *levels)
        ]
        if not same:
            joined.append((name, levels))
        elif all(map(comparisons, (*joined[same[0]][1], *levels))):
            joined[same[0]] = (
                name,
                tuple(f"{first} & {second}" for first in joined[same[0]][1] for second in levels),
            )
        else:
            raise ValueError(f"{name!r} has both levels and a comparison; keep one")
    return joined


def _compares(*levels: str) -> bool:
    return any(map(comparisons, levels))


def _as_conditions(given: Any) -> Any:
    """From text, a list of such, or {"sex": ["F"], "falls": ">0"}."""
    if isinstance(given, Mapping):
        given = [
            (name, each if isinstance(each, list | tuple | set) else [each]) for name, each in given.items()
        ]
        return [(str(name), sorted(map(str, levels))) for name, levels in given]
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, list):
        return given
    written = _joined([condition for each in given if isinstance(each, str) for condition in _read(each)])
    return [*written, *(each for each in given if not isinstance(each, str))]


Conditions = Annotated[tuple[Condition, ...], BeforeValidator(_as_conditions)]
"""The level "" is a gap."""
