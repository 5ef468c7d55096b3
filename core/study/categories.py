"""The numeric columns that analyses take for categories. Where no study declares them, that settles it."""

from collections.abc import Iterable, Iterator, Mapping

from ..expressions import Node
from ..schema import Schema
from .expansion import sides


def taken_for_categories(analyses: Iterable[Mapping[str, object]], schema: Schema) -> list[str]:
    """From analyses as users give them: `stage` in `factor(stage)`, or the groups of a table or curves."""
    names = (
        node.word
        for each in analyses
        if isinstance(each, Mapping) and isinstance(formula := each.get("formula"), str)
        for node in _categories(formula, each.get("family"))
        if node.kind == "name"
    )
    columns = (schema.columns[at] for name in names if (at := schema.position(name)) is not None)
    return [each.name for each in columns if each.numeric]


def _categories(formula: str, family: object) -> Iterator[Node]:
    left, right = sides(formula)
    if groups := right if family == "km" else left if family == "describe" else None:
        yield groups
    for node in (*(left.walk() if left else ()), *right.walk()):
        if node.is_call("strata") or (node.is_call("factor", "as.factor") and len(node.parts) == 1):
            yield from node.parts
