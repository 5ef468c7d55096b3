"""Work out a schema from the tables themselves."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from ..conditions import Conditions
from ..errors import Errors, InputError
from ..records import validating
from ..schema import MAX_LEVELS, MAX_WIDTH, Column, Schema
from ..spelling import limit_of, missing_keys, name_key, spell, to_number
from . import redcap
from .kinds import CATEGORICAL, ID, NUMERIC, Sample, kind_of, levels_of
from .parsing import Locate, check_shape, repeated_names, suggest

_GROUP = "group"
_UNNAMED = re.compile(r"(unnamed: \d+)?")


def detect_schema(
    frames: Sequence[tuple[pd.DataFrame, Locate]],
    *,
    ids: Iterable[str] = (),
    categorical: Iterable[str] = (),
    numeric: Iterable[str] = (),
    group: str | None = None,
    missing: Iterable[str] = (),
    patient: str | None = None,
    by_dtype: bool = False,
) -> tuple[Schema, dict[str, str]]:
    """The schema over all the frames' columns, and the reason for each column that passes through.

    With `by_dtype`, numeric dtypes are always numeric, and digits held as text are levels.
    """
    # A detection limit is an observation: filled as a gap, it would get a value above itself.
    tables = [frame for frame, _ in frames]
    codes, own_codes = _gap_codes([code for code in missing if not limit_of(code)], tables)
    names, samples = _gather(frames, codes, own_codes)
    groups = [] if group is None else [group]
    ids = [*ids, patient] if patient else ids
    given = _given_kinds(names, {ID: ids, CATEGORICAL: categorical, NUMERIC: numeric, _GROUP: groups})
    given = {key: ID for frame in tables for key in redcap.keys_of(frame)} | given
    given = {key: "its name repeats" for frame in tables for key in repeated_names(frame)} | given
    columns, passed, errors, width = list[Column](), {}, Errors(), 0
    for key, name in names.items():
        # Popped, so that what was read of one column is freed before the next.
        parts = samples.pop(key)
        kind = given.get(key) or ("no name" if _UNNAMED.fullmatch(key) else None)
        with errors.gathering():
            if kind in (None, CATEGORICAL):
                parts = [part for part in parts if not part.empty]
                kind = kind if kind and parts else kind_of(name, parts, by_dtype=by_dtype)
            if kind in (NUMERIC, CATEGORICAL):
                levels = () if kind == NUMERIC else _levels(name, parts)
                column = {"name": name, "type": kind, "levels": levels, "missing": own_codes.get(key, ())}
                columns.append(Column.model_validate(column))
                width += columns[-1].width
            elif kind != _GROUP:
                passed[name] = str(kind)
        if width > MAX_WIDTH:
            break
    errors.raise_any()
    with validating(frames[0][1](None) if len(frames) == 1 else "The tables"):
        group = None if group is None else names[name_key(group)]
        schema = Schema(columns=tuple(columns), group=group, missing=codes, patient=patient)
    if any(map(redcap.keys_of, tables)):
        rules = {each.name: dict(redcap.instruments(each, schema, tables)) for each in columns}
        schema = with_rules(schema, only_if=rules)
    return schema, passed


def with_rules(
    schema: Schema,
    *,
    only_if: Mapping[Any, Any] | None = None,
    no_fill: Iterable[Hashable] | None = None,
    bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
    derived: Mapping[Any, str] | None = None,
) -> Schema:
    """Each is by column. A condition replaces an earlier one on the same other column."""
    columns = [each.model_dump() for each in schema.columns]

    def named(name: object) -> dict[str, Any]:
        if (position := schema.position(spell(name))) is None:
            hint = suggest(spell(name), (each.name for each in schema.columns))
            raise InputError(f"A rule names {spell(name)!r}, which is not a column to impute. {hint}")
        return columns[position]

    with validating("A column's rule is wrong"):
        for names, conditions in (only_if or {}).items():
            added = TypeAdapter(Conditions).validate_python(conditions)
            for name in spell(names).split(",") if schema.position(spell(names)) is None else [names]:
                named(name)["only_if"] = tuple((dict(named(name)["only_if"]) | dict(added)).items())
        for name in [no_fill] if isinstance(no_fill, str) else () if no_fill is None else no_fill:
            named(name)["no_fill"] = True
        for name, pair in (bounds or {}).items():
            low, high = TypeAdapter(tuple[float | None, float | None]).validate_python(pair)
            named(name).update(
                {side: each for side, each in (("min", low), ("max", high)) if each is not None}
            )
        for name, formula in (derived or {}).items():
            named(name)["formula"] = formula
        return Schema.model_validate(dict(schema) | {"columns": columns})


def _gap_codes(
    given: list[str], tables: Sequence[pd.DataFrame]
) -> tuple[tuple[str, ...], dict[str, list[str]]]:
    """Those for every column; and by column, those written as COLUMN=CODE."""
    keys = {name_key(label) for frame in tables for label in frame.columns}
    general, own = [], dict[str, list[str]]()
    for each in given:
        name, _, code = each.rpartition("=")
        if name and name_key(name) in keys:
            own.setdefault(name_key(name), []).append(code)
        elif name and np.isfinite(to_number(code)):
            raise InputError(
                f"No table has a column {name!r} to which {code} could belong. {suggest(name, keys)}"
            )
        else:
            general.append(each)
    return tuple(general), own


def _gather(
    frames: Sequence[tuple[pd.DataFrame, Locate]], codes: tuple[str, ...], own_codes: Mapping[str, list[str]]
) -> tuple[dict[str, str], dict[str, list[Sample]]]:
    names: dict[str, str] = {}
    samples: dict[str, list[Sample]] = {}
    for frame, locate in frames:
        check_shape(frame, locate)
        check_width(frame.shape[1], locate(None))
        for label, series in frame.items():
            key = name_key(label)
            names.setdefault(key, spell(label))
            missing = missing_keys([*codes, *own_codes.get(key, ())])
            samples.setdefault(key, []).append(Sample(series, locate, missing))
    return names, samples


def check_width(columns: int, name: str) -> None:
    """Leaves ample room for columns that pass through."""
    if columns > 2 * MAX_WIDTH:
        raise InputError(
            f"{name} has {columns} columns, and at most {MAX_WIDTH} can be modelled. Leave some out."
        )


def _given_kinds(names: dict[str, str], named: dict[str, Iterable[str]]) -> dict[str, str]:
    given: dict[str, str] = {}
    for kind, chosen in named.items():
        for name in chosen:
            key = name_key(name)
            if key not in names:
                raise InputError(f"No table has a column {name!r}. {suggest(name, names.values())}")
            # A group is a label outside the model already, so calling it one is no contradiction.
            if given.get(key, kind) != kind and (kind != _GROUP or given[key] == NUMERIC):
                raise InputError(f"Column {name!r} is named as both {given[key]} and {kind}. Choose one.")
            given[key] = kind
    return given


def _levels(name: str, samples: Sequence[Sample]) -> tuple[str, ...]:
    hopeless = any(len(sample.distinct.values) > 10 * MAX_LEVELS for sample in samples)
    if hopeless or len(levels := levels_of(samples)) > MAX_LEVELS:
        raise InputError(
            f"Column {name!r} has over {MAX_LEVELS} levels. Merge some, or pass it through with --id."
        )
    return levels
