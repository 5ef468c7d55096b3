"""A site's cells as bytes: a line of JSON, then arrays in numpy's format. As private as its table."""

import io
from typing import Literal

import numpy as np

from ..core.records import validating
from ..core.schema import Cells, Record, Schema


class _Header(Record):
    format: Literal[1]
    table: Schema
    labels: tuple[str, ...]
    blank: tuple[int, ...]


def pack_cells(cells: Cells, schema: Schema) -> bytes:
    blank, content = dict(cells.blank or {}), io.BytesIO()
    header = _Header(format=1, table=schema, labels=cells.labels, blank=tuple(blank))
    content.write(header.model_dump_json().encode() + b"\n")
    patients = np.empty(0, dtype=np.uint64) if cells.patients is None else cells.patients
    for array in (np.array(cells.values), cells.groups, patients, *blank.values()):
        np.save(content, array, allow_pickle=False)
    return content.getvalue()


def unpack_cells(packed: bytes) -> tuple[Cells, Schema]:
    content = io.BytesIO(packed)
    with validating("The stored rows"):
        header = _Header.model_validate_json(content.readline())
    values, groups, patients, *flags = (
        np.load(content, allow_pickle=False) for _ in range(3 + len(header.blank))
    )
    blank = dict(zip(header.blank, flags, strict=True))
    return Cells(
        list(values), groups, header.labels, patients if len(patients) else None, blank
    ), header.table
