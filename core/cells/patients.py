"""Telling patients apart, which a bound on each patient needs where one may have many rows."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..schema import Cells, Finding, Flags, Schema, fold
from ..spelling import MISSING, canonical, name_key, spell
from ..study import Plan
from . import fingerprints, redcap
from .columns import read_labels
from .kinds import ID
from .parsing import Locate, find_column, parse, suggest

_PERSON = re.compile(
    r"(pat|pt|patient|subj|subject|participant|record|case|person)[ _.-]?(id|no\.?|nr\.?|num|number|code)?"
    r"|id|pid|mrn|ssn|usubjid|(nhs|insurance|social[ _.-]?security)[ _.-]?(id|no\.?|nr\.?|number)"
)
_ID_ENDING = re.compile(r"(id|no\.?|nr\.?|num|number|key|code|pseudonym)$")
_ANY_CODE, _LONG_CODE = re.compile(r"[\w/-]+"), re.compile(r"(?=.*\d)(?=.*[^\W\d]|.{6})[\w/-]+")
_DATE = re.compile(r"\d{4}[/-]\d\d?[/-]|\d\d?[/-]\w{1,3}[/-]\d|(19|20)\d\d[01]\d[0-3]\d$")
_LAST_DIGITS = re.compile(r"(.*\D)0*(\d+\D*)")
GLIMPSE = 50
MAX_ZEROS = 12
"""More would find wider padding, at the cost of one more hash for each new patient."""
# Groups that typically have no more rows than this may be patients with their visits.
VISITS = 10


def read_cells(
    frame: pd.DataFrame, plan: Plan, locate: Locate, marked: Mapping[str, Flags] | None = None
) -> Cells:
    """`parse`, with each row's patient where the plan's bound needs it."""
    schema = plan.table
    cells = parse(frame, schema, locate, marked=marked)
    cells = replace(cells, findings=(*cells.findings, *redcap.findings(frame, schema)))
    if not (plan.noisy or plan.analysis) or schema.patient == "":
        return cells
    if schema.patient is None:
        return replace(cells, findings=(*cells.findings, *_unclustered(frame, plan)))
    required = bool(plan.noisy) or any(each.cluster for each in plan.analysis)
    if (column := find_column(frame, schema.patient)) is None:
        if not required:
            return cells
        hint = suggest(schema.patient, frame.columns)
        raise InputError(f"{locate(None)} has no column {schema.patient!r} to tell patients apart by. {hint}")
    codes, labels = read_labels(frame[column], MISSING)
    patients = fingerprints.of_texts(labels)[codes]
    if len(empty := np.flatnonzero(patients == fingerprints.of_text(""))) and required:
        where = locate(int(empty[0]))
        raise InputError(f"{where}: column {schema.patient!r} is empty. Give every row its patient.")
    patients[empty] = fingerprints.told_apart(patients[empty])
    return replace(cells, patients=patients)


def _unclustered(frame: pd.DataFrame, plan: Plan) -> Iterator[Finding]:
    message = (
        "It looks like patients who have several rows, and the analyses take each row for another patient, "
        "so their intervals are too narrow. Name it with --patient, or as the study's table.patient."
    )
    for name in () if plan.noisy else repeating_ids(plan.table, frame):
        if any(name_key(each.cluster or "") != name_key(name) for each in plan.analysis):
            yield Finding(column=name, kind="repeated patients", message=message)


def with_patient(schema: Schema, frames: Sequence[pd.DataFrame], passed: Mapping[str, str]) -> Schema:
    """The schema with the column that plainly names patients, if it names none yet. For one machine."""
    if schema.patient is not None:
        return schema
    guessed = schema.model_copy(update={"patient": guess_patient(schema, frames, passed)})
    if guessed.patient is None:
        for frame in frames:
            refuse_visits(schema, frame, [name for name, kind in passed.items() if kind == ID])
    return guessed


def guess_patient(schema: Schema, frames: Sequence[pd.DataFrame], passed: Mapping[str, str]) -> str | None:
    """None unless its name says so. An id that is new in each row is no answer while another repeats."""
    ids = [name for name, kind in passed.items() if kind == ID]
    repeating = [name for frame in frames for name in repeating_ids(schema, frame, ids)]
    plain = {name for frame in frames for name in _named_for_patients(schema, frame)} | {schema.group}
    usable = (
        name
        for name in repeating or [name for name in ids if _PERSON.fullmatch(name_key(name))]
        if name in plain
        and all((at := find_column(each, name)) is not None and _is_full(each[at]) for each in frames)
    )
    return next(usable, None)


def refuse_visits(schema: Schema, frame: pd.DataFrame, ids: Iterable[str] | None = None) -> None:
    """One patient can decide this, so it is for checks before a run, and never for a site in a run."""
    for suspect in repeating_ids(schema, frame, ids) if schema.patient is None else ():
        raise InputError(
            f"{suspect!r} looks like patients who have several rows, and the bound must cover them all. "
            "Name it with --patient, or as the study's table.patient. Give an empty name there if every "
            "row is another patient."
        )


def repeating_ids(schema: Schema, frame: pd.DataFrame, ids: Iterable[str] | None = None) -> Iterator[str]:
    """The columns that may name patients with several rows.

    `ids` names the columns that are known to hold ids. Without it, they are told by their values.
    """
    named = _named_for_patients(schema, frame)
    declared = None if ids is None else set(map(name_key, ids))
    for label, series in frame.items():
        name, grouping = spell(label), name_key(label) == name_key(schema.group or "\0")
        if (at := schema.position(name)) is not None:  # Ids that repeat can pass for a category.
            suspect = schema.columns[at].width > 2 * VISITS and fold(name).endswith("id")
        else:
            suspect = _holds_ids(series) if declared is None else fold(name) in declared
        if suspect or grouping or name in named:
            codes, labels = read_labels(series, MISSING)
            sizes = np.bincount(codes, minlength=len(labels))[[key != "" for key in labels]]
            if len(sizes) > 2 and sizes.max() > 1:
                most_visits = VISITS if grouping else max(VISITS, len(sizes))
                yield from [name] * bool(name in named or np.median(sizes) <= most_visits)


def rows_of_repeated_ids(schema: Schema, frame: pd.DataFrame) -> Flags:
    """The rows that share an id, in a column named for patients. No other patient's rows have a say."""
    repeated = np.zeros(len(frame), dtype=bool)
    for name in _named_for_patients(schema, frame):
        codes, labels = read_labels(frame[find_column(frame, name)], MISSING)
        repeated |= (np.bincount(codes)[codes] > 1) & (np.array(list(labels))[codes] != "")
    return repeated


def respelt(label: str) -> set[str]:
    """An id with any number of zeros at its front, or at the front of its last digits."""
    found = _LAST_DIGITS.fullmatch(label)
    parts = [("", label.lstrip("0")), *([(found[1], found[2])] if found else [])]
    return {canonical(start + "0" * zeros + end) for start, end in parts for zeros in range(MAX_ZEROS + 1)}


def _named_for_patients(schema: Schema, frame: pd.DataFrame) -> list[str]:
    record = redcap.keys_of(frame)[:1]
    names = (spell(label) for label in frame.columns)
    return [
        name
        for name in names
        if (_PERSON.fullmatch(fold(name)) or fold(name) in record) and schema.position(name) is None
    ]


def _holds_ids(series: pd.Series) -> bool:
    """Codes with digits in them, or whole numbers under a name for an id or too long for a measurement."""
    words = [spell(each) for each in series.dropna().head(GLIMPSE)]
    shape = _ANY_CODE if _ID_ENDING.search(name_key(series.name)) else _LONG_CODE
    return 2 * sum(bool(shape.fullmatch(word)) and not _DATE.match(word) for word in words) > len(words)


def _is_full(series: pd.Series) -> bool:
    return "" not in read_labels(series, MISSING)[1]
