"""Filling new rows from a saved model, at one site."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.cells.columns import read_column
from ..core.cells.parsing import find_column, labels_of, parse
from ..core.errors import InputError
from ..core.methods.model import Model
from ..core.schema import Cells
from ..core.spelling import canonical
from ..storage.documents import read_model
from ..storage.outputs import staged
from ..storage.tables import Table
from .delivery import Delivered, Destination


def apply_model(path: Path, table: Table, out: Path, inputs: Sequence[Path]) -> Delivered:
    model = read_model(path)
    schema = model.encoding.table
    table = table.harmonised(model.own_columns, schema)
    _check_site(model, table)
    table = table.under(schema)
    cells = parse(table.frame, schema, table.locate, unseen="gap", marked=table.marked)
    destination = Destination(table, table.output_name, Path(table.output_name).stem)
    with staged(out, inputs) as stage:
        destination.claim(stage)
        delivered = destination.write(stage, schema, model.impute(cells), [])
    return replace(delivered, notices=[*delivered.notices, *_novelties(model, table, cells)])


def _check_site(model: Model, table: Table) -> None:
    if model.site and find_column(table.frame, column := model.site[0]) is not None:
        codes, labels = labels_of(table.frame, column, table.locate)
        foreign = np.array([canonical(label) != canonical(model.site[1]) for label in labels])[codes]
        if foreign.any():
            raise InputError(
                f"{table.locate(int(foreign.argmax()))}: this row is not of {model.site[1]!r}. "
                f"Split the file by {column!r}, and apply each site's own model."
            )


def _novelties(model: Model, table: Table, cells: Cells) -> Iterator[str]:
    schema = model.encoding.table
    for column in schema.columns:
        if not column.numeric and find_column(table.frame, column.name) is not None:
            series = table.frame[find_column(table.frame, column.name)]
            if unseen := len(read_column(series, column, schema)[1]):
                yield f"{column.name!r} has a level new to the model in {unseen} rows. It stays, unused."
    if model.fit and (new := [label for label in cells.labels if label not in model.fit.groups]):
        yield f"{len(new)} groups are new to this model, such as {new[0]!r}. These rows give their means."
