"""Which stored answer belongs to which analysis, and what has changed since it was made."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..cells import fingerprints
from ..cells.fingerprints import Prints
from ..expressions import Node, parse_expression
from ..privacy.marks import sum_by_patient
from ..schema import Cells, Column, Indices, Schema, fold
from ..study import Plan
from ..study.analysis import Analysis
from ..study.changes import differences
from ..study.descriptive import DESCRIPTIVE, columns_used
from ..study.expansion import sides, terms_of
from ..study.formula import Formula
from ..study.values import Condition, columns_in
from .shared import StoredAnswer

PENDING, READY = 1, 2
"""A patient whose outcome is yet to come, and one who has it. 0 is one whom the question does not concern."""


def question_of(analysis: Analysis) -> str:
    """The same under any name, budget, spacing or order of terms."""
    left, right = sides(analysis.formula)
    terms = [sorted(map(_text, term)) for term in terms_of(right)]
    subset = _text(parse_expression(analysis.subset)) if analysis.subset else None
    options = analysis.model_dump(
        mode="json", exclude={"name", "formula", "subset", "budget", "after"}, exclude_defaults=True
    )
    return digest([left and _text(left), sorted(terms), subset, options])


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:32]


def _text(node: Node) -> str:
    return fold(str(node))


def columns_of(analysis: Analysis, schema: Schema) -> list[int]:
    descriptive = analysis.family in DESCRIPTIVE
    return sorted(columns_used(analysis, schema) if descriptive else Formula.of(analysis, schema).columns)


def outcomes_of(analysis: Analysis, schema: Schema) -> list[int]:
    left, _ = sides(analysis.formula)
    return sorted(columns_in(left, schema)) if left and analysis.family != "describe" else []


def states_of(analysis: Analysis, schema: Schema, cells: Cells, keys: Prints) -> Indices:
    """For each row, the furthest state of any of its patient's rows."""
    concerned, recorded = (
        Condition(analysis.subset, schema)(cells.values) != 0,
        np.ones(len(cells), dtype=bool),
    )
    for at in outcomes_of(analysis, schema):
        recorded &= ~np.isnan(cells.values[at])
        concerned &= ~np.asarray((cells.blank or {}).get(at, False))
    some = [sum_by_patient(keys, rows.astype(np.uint64)) > 0 for rows in (concerned & recorded, concerned)]
    return np.select(some, [READY, PENDING], 0)


def rules_of(schema: Schema) -> dict[str, str]:
    return {
        "table.group": schema.group or "",
        "table.patient": schema.patient or "",
        "table.missing": ", ".join(sorted(schema.missing)),
    }


def prints_of(columns: Sequence[Column], cells: Cells, schema: Schema, keys: Prints) -> Prints:
    """For each row, a fingerprint of its patient's values in those of `columns` that the study still has."""
    used = [at for each in columns if (at := schema.position(each.name)) is not None]
    table = schema.model_copy(update={"columns": tuple(schema.columns[at] for at in used)})
    rows = fingerprints.of_rows(replace(cells, values=[cells.values[at] for at in used]), table)
    return sum_by_patient(keys, rows)


def answers_to(plan: Plan, stored: Sequence[StoredAnswer]) -> dict[str, StoredAnswer]:
    """By the name of each analysis that has one. A new `after` asks again, and a new name does not."""
    found: dict[str, StoredAnswer] = {}
    for renamed in (False, True):
        for analysis in plan.noisy_analyses:
            question = question_of(analysis)
            for each in reversed(stored):
                asked, taken = each.answer.analysis, [other.id for other in found.values()]
                same = each.question == question and analysis.after in (None, asked.after)
                if same and (renamed or asked.name == analysis.name) and each.id not in taken:
                    found.setdefault(analysis.name, each)
    return found


def study_changes(stored: StoredAnswer, schema: Schema) -> Iterator[str]:
    for column in stored.columns:
        if (at := schema.position(column.name)) is None:
            yield f"{column.name} has left the study"
        else:
            old, new = (
                each.model_dump(mode="json", exclude={"name"}) for each in (column, schema.columns[at])
            )
            yield from differences(column.name, old, new)
    yield from differences("", stored.rules, {key: rules_of(schema).get(key) for key in stored.rules})
