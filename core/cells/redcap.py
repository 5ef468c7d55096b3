"""REDCap's exports, in which a record has a row for each event and each repeat of an instrument."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..schema import Column, Finding, Remedy, Schema
from ..spelling import MISSING, name_key, spell
from .columns import read_column, read_labels

_KINDS_OF_ROW = ("redcap_event_name", "redcap_repeat_instrument", "event name", "repeat instrument")
_OTHER_KEYS = ("repeat instance", "data access group", "survey identifier", "survey timestamp", "complete?")


def keys_of(frame: pd.DataFrame) -> list[str]:
    """The columns that REDCap itself keeps, the record's id first. None if this is no such export."""
    names = [name_key(label) for label in frame.columns]
    own = [name for name in names if name.startswith("redcap_") or name in (*_KINDS_OF_ROW, *_OTHER_KEYS)]
    statuses = [name for name in names if name.endswith(("_complete", "_timestamp"))]
    telling = set(own) - {"complete?", "event name"} or (
        names[:1] in (["record_id"], ["record id"]) and own + statuses
    )
    return [names[0], *own, *statuses] if telling else []


def instruments(
    column: Column, schema: Schema, frames: Sequence[pd.DataFrame]
) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Conditions that keep a field to the events and instruments in which any site has recorded it."""
    for kind in _KINDS_OF_ROW:
        name, used, met = kind, dict[str, str](), set[str]()
        for frame in filter(keys_of, frames):
            places = {name_key(label): place for place, label in enumerate(frame.columns)}
            if kind in places and name_key(column.name) in places:
                name, (codes, labels) = (
                    spell(frame.columns[places[kind]]),
                    read_labels(frame.iloc[:, places[kind]], MISSING),
                )
                values, _ = read_column(frame.iloc[:, places[name_key(column.name)]], column, schema)
                spellings = list(labels.items())
                used |= dict(spellings[k] for k in np.unique(codes[values == values]))
                met |= labels.keys()
        if used and met - used.keys():
            yield name, tuple(used.values())


def findings(frame: pd.DataFrame, schema: Schema) -> Iterator[Finding]:
    """For a study that was written without these conditions."""
    for column in schema.columns if keys_of(frame) else ():
        declared = {name_key(name) for name, _ in column.only_if}
        for name, levels in instruments(column, schema, [frame]):
            if name_key(name) not in declared and not column.no_fill:
                rule = f":{name}={','.join(levels)}"
                yield Finding(
                    column=column.name,
                    kind="does not apply",
                    message="It belongs to some of REDCap's events or instruments only.",
                    cause=rule,
                    remedy=Remedy(option="Give --only-if ", items=(column.name,), ending=rule),
                )
