"""SPSS, Stata and SAS files, through pyreadstat."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from ...core.cells.frames import Fill
from ...core.cells.parsing import locate_in
from ...core.errors import InputError
from ...core.spelling import name_key
from .dialect import Dialect, Expectations
from .labels import Labelling
from .table import Table, as_csv

READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_statistical(path: Path, encoding: str | None) -> Table:
    name = str(path)
    try:
        import pyreadstat
    except ImportError:
        raise InputError(f"{name} needs another reader: pip install 'cipherfill[stats]'.") from None
    suffix = path.suffix.lower()
    read = getattr(pyreadstat, READERS[suffix])
    options = {"encoding": encoding} if encoding and suffix != ".por" else {}
    stored, meta = read(name, **options)
    values = pd.DataFrame({label: _widened(series, meta) for label, series in stored.items()})
    if suffix in (".sav", ".zsav", ".dta"):
        # Read again for writing back: dates as stored, and declared missing codes as codes.
        stored, meta = read(name, user_missing=True, disable_datetime_conversion=True, **options)
    source = _Source(path, values, stored, meta)
    return replace(source.table({}), reread=source.table, dialect=Dialect(encoding=encoding))


def _widened(series: pd.Series, meta: Any) -> pd.Series:
    """pyreadstat turns a single-precision 2.3 into 2.2999999523, and writes only double precision."""
    if meta.readstat_variable_types[series.name] != "float" or series.dtype.kind != "f":
        return series
    return series.astype(np.float32).astype(str).astype(float)


@dataclass(frozen=True)
class _Source:
    path: Path
    values: pd.DataFrame
    """With NaN for the codes that the file declares missing."""
    stored: pd.DataFrame
    meta: Any

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    def table(self, expected: Expectations) -> Table:
        name, columns, marked, labellings = str(self.path), {}, {}, []
        for label, series in self.values.items():
            labels = self.meta.variable_value_labels.get(label, {})
            labellings.append(labelling := Labelling.of(labels, series, expected.get(name_key(label))))
            columns[label] = labelling.read(series)
            if (flags := labelling.not_applicable(self.stored[label], series)).any():
                columns[label], marked[str(label)] = columns[label].mask(flags), flags
        frame = pd.DataFrame(columns)
        if self.suffix not in (".sav", ".zsav", ".dta"):
            return replace(as_csv(name, self.path.stem, frame), marked=marked)
        return Table(name, name, frame, locate_in(name), partial(self._rewrite, labellings), marked)

    def _rewrite(self, labellings: list[Labelling], fills: list[Fill]) -> bytes:
        stored = pd.DataFrame({name: _widened(series, self.meta) for name, series in self.stored.items()})
        formats = dict(self.meta.original_variable_types)
        labels = dict(self.meta.variable_value_labels)
        for fill in fills:
            name = stored.columns[fill.place]
            textual = self.meta.readstat_variable_types[name] == "string"
            cells = stored[name].to_numpy(dtype=object, copy=True)
            cells[fill.rows], labels[name] = labellings[fill.place].codes(fill, stored[name], textual=textual)
            stored[name] = pd.Series(cells).infer_objects()
            if textual:
                formats.pop(name, None)  # It fixes a width, which an imputed level may exceed.
        return self._write(stored, {name: each for name, each in labels.items() if each}, formats)

    def _write(self, stored: pd.DataFrame, labels: dict[str, Any], formats: dict[str, str]) -> bytes:
        import pyreadstat

        meta = self.meta
        options = {
            "file_label": meta.file_label or "",
            "column_labels": meta.column_labels,
            "variable_value_labels": labels,
            "variable_format": {name: each for name, each in formats.items() if each},
        }
        with TemporaryDirectory() as folder:
            path = Path(folder, f"table{self.suffix}")
            if self.suffix == ".dta":
                pyreadstat.write_dta(
                    stored, str(path), missing_user_values=meta.missing_user_values, **options
                )
            else:
                options |= {"missing_ranges": meta.missing_ranges, "variable_measure": meta.variable_measure}
                pyreadstat.write_sav(stored, str(path), compress=self.suffix == ".zsav", **options)
            return path.read_bytes()
