"""Telling patients apart, which a bound on each patient needs where one may have many rows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..schema import Cells, Flags, Schema
from ..spelling import MISSING, name_key, spell
from ..study import Plan
from . import fingerprints, redcap
from .columns import read_labels
from .kinds import ID
from .parsing import Locate, find_column, parse, suggest

_PERSON = re.compile(
    r"(pat|pt|patient|subj|subject|participant|record|case|person)[ _.-]?(id|no\.?|nr\.?|num|number|code)?"
    r"|id|pid|mrn|ssn|usubjid|(nhs|insurance|social[ _.-]?security)[ _.-]?(id|no\.?|nr\.?|number)"
)
# Groups that typically have no more rows than this may be patients with their visits.
VISITS = 10


def read_cells(
    frame: pd.DataFrame, plan: Plan, locate: Locate, marked: Mapping[str, Flags] | None = None
) -> Cells:
    """`parse`, with each row's patient where the plan's bound needs it."""
    schema = plan.table
    cells = parse(frame, schema, locate, marked=marked)
    cells = replace(cells, findings=(*cells.findings, *redcap.findings(frame, schema)))
    if (
        not (plan.noisy or (schema.patient and any(each.cluster for each in plan.analysis)))
        or schema.patient == ""
    ):
        return cells
    if schema.patient is None:
        if (suspect := _repeating(frame, schema.group)) is not None:
            raise InputError(
                f"{locate(None)}: {suspect!r} looks like patients who have several rows, and the bound "
                "must cover them all. Name it with --patient, or as the study's table.patient. "
                "Give an empty name there if every row is another patient."
            )
        return cells
    if (column := find_column(frame, schema.patient)) is None:
        hint = suggest(schema.patient, frame.columns)
        raise InputError(f"{locate(None)} has no column {schema.patient!r} to tell patients apart by. {hint}")
    codes, labels = read_labels(frame[column], MISSING)
    if "" in labels:
        row = int(np.argmax(codes == list(labels).index("")))
        raise InputError(f"{locate(row)}: column {schema.patient!r} is empty. Give every row its patient.")
    return replace(cells, patients=np.array([fingerprints.of_text(each) for each in labels])[codes])


def with_patient(schema: Schema, frames: Sequence[pd.DataFrame], passed: Mapping[str, str]) -> Schema:
    """The schema with the column that seems to name patients, if it names none yet."""
    if schema.patient is not None:
        return schema
    repeating = [name for frame in frames if (name := _repeating(frame, schema.group)) is not None]
    named = [name for name, kind in passed.items() if kind == ID and _PERSON.fullmatch(name_key(name))]
    usable = (
        name
        for name in [*repeating, *named]
        if all(name_key(name) != name_key(each.name) for each in schema.columns)
        and all((at := find_column(each, name)) is not None and _is_full(each[at]) for each in frames)
    )
    return schema.model_copy(update={"patient": next(usable, None)})


def _is_full(series: pd.Series) -> bool:
    return "" not in read_labels(series, MISSING)[1]


def _repeating(frame: pd.DataFrame, group: str | None) -> str | None:
    record = redcap.keys_of(frame)[:1]
    for label, series in frame.items():
        named = _PERSON.fullmatch(name_key(label)) or name_key(label) in record
        grouping = name_key(label) == name_key(group or "\0")
        if named or grouping:
            codes, labels = read_labels(series, MISSING)
            sizes = np.bincount(codes)[[key != "" for key in labels]]
            if len(sizes) > 2 and sizes.max() > 1 and (named or np.median(sizes) <= VISITS):
                return spell(label)
    return None
