"""A table as it was read, and the tables that are written from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...core.cells.columns import read_labels
from ...core.cells.frames import Fill, complete, fills, named
from ...core.cells.parsing import Locate, column_places, locate_in, read_column
from ...core.cells.spelling import missing_keys, name_key
from ...core.schema import Floats, Indices, Schema
from .plain import Texts, csv_bytes, fields, header_line, lines

NA = "NA"


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    output_name: str
    frame: pd.DataFrame
    locate: Locate
    rewrite: Callable[[list[Fill]], bytes] | None = None
    """The input with these cells changed. None if its format cannot be written."""

    def completed(self, schema: Schema, values: list[Floats]) -> bytes:
        """The table as it came, with its gaps filled."""
        if self.rewrite is None:
            return csv_bytes(complete(self.frame, schema, values))
        return self.rewrite(list(fills(self.frame, schema, values)))

    def marks(self, schema: Schema, values: list[Floats]) -> bytes:
        """A CSV with 1 for each imputed cell, and 0 for every other."""
        rows, width = self.frame.shape
        characters = np.tile(np.frombuffer(b"0," * (width - 1) + b"0\n", dtype=np.uint8), (rows, 1))
        for fill in fills(self.frame, schema, values):
            characters[fill.rows, 2 * fill.place] = ord("1")
        return header_line(self.frame.columns) + characters.tobytes()

    def draws(self, schema: Schema, draws: list[list[Floats]]) -> bytes:
        """The original and each completed table, one below the other, as R's `mice::as.mids` takes them."""
        original, gaps = self._canonical(schema)
        count = len(self.frame)
        ids = [str(row + 1) for row in range(count)]
        blocks = [header_line([".imp", ".id", *original]), lines([["0"] * count, ids, *original.values()])]
        for number, values in enumerate(draws, start=1):
            texts = dict(original)
            for column, rows, drawn in zip(schema.columns, gaps, values, strict=True):
                texts[column.name] = original[column.name].copy()
                texts[column.name][rows] = fields(named(column, drawn[rows]), NA)
            blocks.append(lines([[str(number)] * count, ids, *texts.values()]))
        return b"".join(blocks)

    def _canonical(self, schema: Schema) -> tuple[dict[str, Texts], list[Indices]]:
        """Every column's fields in the study's spelling, and the gaps of each modelled one."""
        places, count = column_places(self.frame), len(self.frame)
        ours: dict[str, tuple[str, Texts]] = {}
        gaps = []
        for column in schema.columns:
            key = name_key(column.name)
            series = self.frame.iloc[:, places[key]] if key in places else pd.Series(np.full(count, np.nan))
            observed, unseen = read_column(series, column, schema)
            texts = fields(named(column, observed), NA)
            texts[unseen] = fields(series.iloc[unseen])
            ours[key] = column.name, texts
            gaps.append(np.setdiff1d(np.flatnonzero(np.isnan(observed)), unseen, assume_unique=True))
        if schema.group is not None and (key := name_key(schema.group)) in places:
            codes, labels = read_labels(self.frame.iloc[:, places[key]], missing_keys(schema.missing))
            ours[key] = schema.group, fields(list(labels.values()), NA)[codes]
        own = [
            ours.pop(key)
            if key in ours
            else (str(self.frame.columns[place]), fields(self.frame.iloc[:, place], NA))
            for key, place in places.items()
            if key not in (".imp", ".id")
        ]
        return dict([*own, *ours.values()]), gaps


def as_csv(name: str, stem: str, frame: pd.DataFrame) -> Table:
    """A table from a source that cannot be written back."""
    return Table(name, f"{stem}.csv", frame, locate_in(name))
