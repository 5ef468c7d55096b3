"""The models of the outcomes that the draws must agree with."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..expressions import Node
from ..methods.encoding import Encoding
from ..schema import Floats
from ..study.expansion import Term
from ..study.formula import Formula

MAX_EXTRA_TERMS = 30


def goes_with_the_outcome(formula: Formula, encoding: Encoding, within: Floats, rows: float) -> list[int]:
    """Other columns that predict the outcome, given all the rest. The strongest come first."""
    precision, spans = (
        np.linalg.inv(within + 0.01 * np.eye(len(within))),
        {at: span for at, _, _, span in encoding.modelled()},
    )
    partial = np.abs(precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision))))
    outcomes = [j for at in formula.outcomes & spans.keys() for j in range(spans[at].start, spans[at].stop)]
    others = spans.keys() - formula.inputs - formula.outcomes
    strength = {at: round(partial[spans[at]][:, outcomes].max(initial=0), 6) for at in sorted(others)}
    return sorted((at for at in strength if strength[at] > 2 / rows**0.5), key=lambda at: -strength[at])


def outcome_models(formulas: Sequence[Formula], encoding: Encoding, within: Floats | None) -> list[Formula]:
    """One for each outcome, with the terms of all its analyses. Together they form a chain, so that no
    evidence counts twice: each also has the earlier outcomes, and the other columns that go with its own."""
    schema, firsts = encoding.table, list[Formula]()
    for each in sorted(formulas, key=lambda each: each.family != "cox"):
        if not any(each.outcomes & other.outcomes for other in firsts):
            firsts.append(each)
    models, later = [], {at for each in firsts for at in each.outcomes}
    for first in firsts:
        alike = [
            each
            for each in formulas
            if each is first or (each.outcomes & first.outcomes and not each.inputs & first.outcomes)
        ]
        terms, subset = _merged(first, alike)
        others = [] if within is None else goes_with_the_outcome(first, encoding, within, encoding.rows)
        room = MAX_EXTRA_TERMS
        for at in others:
            column = schema.columns[at]
            if (
                at not in later
                and not (column.only_if or column.no_fill or encoding.profiles[at].held)
                and (room := room - column.width) >= 0
            ):
                terms.append((Node("name", column.name),))
        models.append(Formula(first.response, terms, first.family, schema, subset=subset, most=np.inf))
        later -= first.outcomes
    return models


def _merged(first: Formula, alike: list[Formula]) -> tuple[list[Term], Node | None]:
    """The terms and the rows of them all. Where subsets differ, each subset gets slopes of its own."""
    subsets, terms = list(dict.fromkeys(each.subset.node for each in alike)), list[Term]()
    for each in alike:
        terms += [term for term in each.terms if each is first or not term[0].is_call("offset")]
        if len(subsets) > 1 and each.subset.node and not each.selectors & first.outcomes:
            inside = Node("call", "I", (each.subset.node,))
            slopes = [term for term in each.terms if not term[0].is_call("offset", "strata")]
            terms += [tuple(dict.fromkeys((*term, inside))) for term in [(), *slopes]]
    return terms, reduce(lambda a, b: a and b and Node("sign", "|", (a, b)), subsets)
