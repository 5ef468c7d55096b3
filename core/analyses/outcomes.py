"""The models of the outcomes that the draws must agree with."""

from collections.abc import Sequence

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
            each for each in formulas if each.outcomes & first.outcomes and not each.inputs & first.outcomes
        ]
        terms: list[Term] = [
            term for each in alike for term in each.terms if each is first or term[0].word != "offset"
        ]
        others = [] if within is None else goes_with_the_outcome(first, encoding, within, encoding.rows)
        room = MAX_EXTRA_TERMS
        for at in others:
            column = schema.columns[at]
            if (
                at not in later
                and not (column.only_if or column.no_fill)
                and (room := room - column.width) >= 0
            ):
                terms.append((Node("name", column.name),))
        models.append(Formula(first.response, terms, first.family, schema))
        later -= first.outcomes
    return models
