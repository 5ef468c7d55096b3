"""Parquet. Columns without imputed cells go back as the very arrays that were read."""

import io
import json
from contextlib import suppress
from functools import partial

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ...core.cells.frames import Fill, filled_column
from ...core.cells.parsing import locate_in
from ...core.spelling import spell
from .table import Table

# As floats, long record numbers would be rounded wherever one is missing.
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype(), pa.bool_(): pd.BooleanDtype()}


def read_parquet(content: bytes, name: str) -> Table:
    file = pq.ParquetFile(pa.BufferReader(content))
    source = file.read()
    places = [at for at, label in enumerate(source.column_names) if not label.startswith("__index_level_")]
    frame = source.select(places).to_pandas(ignore_metadata=True, types_mapper=_NULLABLE.get)
    codec = file.metadata.row_group(0).column(0).compression if file.num_row_groups and places else "SNAPPY"
    return Table(name, name, frame, locate_in(name), partial(_rewrite, source, codec, frame, places))


def _rewrite(
    source: pa.Table, codec: str, frame: pd.DataFrame, places: list[int], fills: list[Fill]
) -> bytes:
    table = source
    for fill in fills:
        field = source.field(places[fill.place])
        array = _array(filled_column(frame.iloc[:, fill.place], fill), field.type)
        table = table.set_column(places[fill.place], field.with_type(array.type), array)
    if notes := source.schema.pandas_metadata:
        # pandas would force a column that had to widen back into the dtype that it noted.
        widened = {
            new.name for new, old in zip(table.schema, source.schema, strict=True) if new.type != old.type
        }
        for note in notes["columns"]:
            if note.get("field_name") in widened:
                note.update(numpy_type="object", pandas_type="object", metadata=None)
        table = table.replace_schema_metadata(source.schema.metadata | {b"pandas": json.dumps(notes)})
    output = io.BytesIO()
    pq.write_table(table, output, compression={"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}.get(codec, codec))
    return output.getvalue()


def _array(series: pd.Series, original: pa.DataType) -> pa.Array:
    try:
        array = pa.array(series, from_pandas=True)
    except pa.ArrowException:  # A level that is text has joined numeric codes.
        return pa.array(series.astype(object).map(spell, na_action="ignore"), pa.string(), from_pandas=True)
    with suppress(pa.ArrowException):
        return array.cast(original)
    return array
