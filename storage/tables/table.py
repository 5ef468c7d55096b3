"""A table as it was read, and the tables that are written from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...core.cells.columns import read_column, read_labels
from ...core.cells.frames import Fill, complete, fills, named
from ...core.cells.harmonising import Harmonising, to_own, to_study
from ...core.cells.parsing import Locate, column_places, locate_in
from ...core.cells.patients import read_cells
from ...core.schema import Cells, Finding, Flags, Floats, Indices, Schema
from ...core.spelling import missing_keys, name_key
from ...core.study import Plan
from .dialect import Dialect, Expectations, expectations
from .plain import Texts, csv_bytes, fields, header_line, lines

NA = "NA"

Rewrite = Callable[[list[Fill]], bytes]


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    output_name: str
    frame: pd.DataFrame
    locate: Locate
    rewrite: Rewrite | None = None
    """The input with these cells changed. None if its format cannot be written."""
    marked: Mapping[str, Flags] = field(default_factory=dict)
    """By column: the gaps that the file marks as not applicable."""
    own_columns: Harmonising = field(default_factory=dict)
    own_frame: pd.DataFrame | None = None
    """As read, if `frame` has been put into the study's names, codes and units."""
    dialect: Dialect = field(default_factory=Dialect)
    """As it was stated or guessed."""
    reread: Callable[[Expectations], "Table"] | None = None
    """None if the file's own types leave nothing to guess."""
    schema: Schema | None = None
    """The one that it has been read under."""
    findings: tuple[Finding, ...] = ()

    def under(self, schema: Schema) -> "Table":
        """With each cell that the schema names read by itself, and not by what its column seems to hold."""
        if self.reread is None or schema == self.schema:
            return self
        read = self.reread(expectations(schema, self.own_columns))
        table = replace(read, name=self.name, output_name=self.output_name, reread=self.reread)
        return replace(table.harmonised(self.own_columns, schema), schema=schema)

    def harmonised(self, columns: Harmonising, schema: Schema | None) -> "Table":
        names = {name_key(own.name or name): name for name, own in columns.items()}
        return replace(
            self,
            frame=to_study(self.frame, columns, schema, self.locate),
            marked={names.get(name_key(name), name): flags for name, flags in self.marked.items()},
            own_columns=columns,
            own_frame=self.frame,
            schema=None,
        )

    def cells(self, plan: Plan) -> Cells:
        table = self.under(plan.table)
        cells = read_cells(table.frame, plan, table.locate, table.marked)
        return replace(cells, findings=(*cells.findings, *table.findings))

    def completed(self, schema: Schema, values: list[Floats]) -> bytes:
        """The table as it came, with its gaps filled."""
        table = self.under(schema)
        frame = table._as_read
        own = to_own(frame, self.own_columns, schema, values)
        return table.rewrite(list(fills(frame, *own))) if table.rewrite else csv_bytes(complete(frame, *own))

    def marks(self, schema: Schema, values: list[Floats]) -> bytes:
        """A CSV with 1 for each imputed cell, and 0 for every other."""
        rows, width = self.frame.shape
        characters = np.tile(np.frombuffer(b"0," * (width - 1) + b"0\n", dtype=np.uint8), (rows, 1))
        for fill in fills(self.under(schema).frame, schema, values):
            characters[fill.rows, 2 * fill.place] = ord("1")
        return header_line(self._as_read.columns) + characters.tobytes()

    def draws(self, schema: Schema, draws: list[list[Floats]]) -> bytes:
        """The original and each completed table, one below the other, as R's `mice::as.mids` takes them."""
        original, gaps = self.under(schema)._canonical(schema)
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

    @property
    def _as_read(self) -> pd.DataFrame:
        return self.frame if self.own_frame is None else self.own_frame

    def _canonical(self, schema: Schema) -> tuple[dict[str, Texts], list[Indices]]:
        """Every column's fields in the study's spelling, and the gaps of each modelled one."""
        places, count = column_places(self.frame), len(self.frame)
        ours: dict[str, tuple[str, Texts]] = {}
        gaps = []
        for column in schema.columns:
            key = name_key(column.name)
            series = self.frame.iloc[:, places[key]] if key in places else pd.Series(np.full(count, np.nan))
            observed, unseen = read_column(series, column, schema)
            cells = fields(named(column, observed), NA)
            cells[unseen] = fields(series.iloc[unseen])
            ours[key] = column.name, cells
            gaps.append(np.setdiff1d(np.flatnonzero(np.isnan(observed)), unseen, assume_unique=True))
        if schema.group is not None and (key := name_key(schema.group)) in places:
            codes, labels = read_labels(self.frame.iloc[:, places[key]], missing_keys(schema.missing))
            ours[key] = schema.group, fields(list(labels.values()), NA)[codes]
        texts: dict[str, Texts] = {}
        for label, series in self.frame.items():
            if (key := name_key(label)) not in (".imp", ".id"):
                name, cells = ours.pop(key) if key in ours else (str(label), fields(series, NA))
                texts[f"{name}.{len(texts)}" if name in texts else name] = cells
        return texts | dict(ours.values()), gaps


def as_csv(name: str, stem: str, frame: pd.DataFrame) -> Table:
    """A table from a source that cannot be written back."""
    return Table(name, f"{stem}.csv", frame, locate_in(name))
