"""SPSS, Stata and SAS files, through pyreadstat."""

import re
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from ...core.cells.frames import Fill, filled_column
from ...core.cells.parsing import locate_in
from ...core.errors import InputError
from ...core.schema import Flags
from .table import Table, as_csv

READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_NOT_APPLICABLE = re.compile(
    r"(not|non|n|in)[ ./_-]?applic|(does ?n[o']t|not) apply|^\W*(n[/.]a|inap|iap|nap|n\.?v\.?t)\W*$|skip|"
    r"nicht zutreffend|trifft nicht zu|entfällt|sans objet|no (aplica|procede)|niet van toepassing"
)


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
    frame = pd.DataFrame({label: _as_shown(series, meta) for label, series in stored.items()})
    if suffix not in (".sav", ".zsav", ".dta"):
        return as_csv(name, path.stem, frame)
    # Read again for writing back: dates as stored, and declared missing codes as codes.
    stored, meta = read(name, user_missing=True, disable_datetime_conversion=True, **options)
    marked = {str(label): _not_applicable(series, frame[label], meta) for label, series in stored.items()}
    marked = {label: flags for label, flags in marked.items() if flags.any()}
    frame = frame.assign(**{label: frame[label].mask(flags) for label, flags in marked.items()})
    return Table(name, name, frame, locate_in(name), _Source(suffix, frame, stored, meta).rewrite, marked)


def _not_applicable(stored: pd.Series, shown: pd.Series, meta: Any) -> Flags:
    """Codes with such a label, if they are declared missing or stand among measurements."""
    labels = meta.variable_value_labels.get(stored.name, {})
    codes = [code for code, label in labels.items() if _NOT_APPLICABLE.search(str(label).casefold())]
    return np.asarray(stored.isin(codes) & (shown.isna() | (shown.dtype != "category")))


def _as_shown(series: pd.Series, meta: Any) -> pd.Series:
    """Labels stand for their codes, since sites number the same labels differently."""
    labels = meta.variable_value_labels.get(series.name, {})
    observed = series.dropna()
    if len(observed) and observed.isin(list(labels)).all():
        return series.map(labels).astype("category")
    return _widened(series, meta)


def _widened(series: pd.Series, meta: Any) -> pd.Series:
    """pyreadstat turns a single-precision 2.3 into 2.2999999523, and writes only double precision."""
    if meta.readstat_variable_types[series.name] != "float" or series.dtype.kind != "f":
        return series
    return series.astype(np.float32).astype(str).astype(float)


@dataclass(frozen=True)
class _Source:
    suffix: str
    frame: pd.DataFrame
    stored: pd.DataFrame
    meta: Any

    def rewrite(self, fills: list[Fill]) -> bytes:
        stored = pd.DataFrame({name: _widened(series, self.meta) for name, series in self.stored.items()})
        formats = dict(self.meta.original_variable_types)
        labels = {name: dict(each) for name, each in self.meta.variable_value_labels.items()}
        for fill in fills:
            name = stored.columns[fill.place]
            imputed = filled_column(self.frame[name], fill).iloc[fill.rows].tolist()
            textual = self.meta.readstat_variable_types[name] == "string"
            if isinstance(self.frame[name].dtype, pd.CategoricalDtype) or not textual:
                imputed = _codes(imputed, stored[name], labels.setdefault(name, {}), textual)
            cells = stored[name].to_numpy(dtype=object, copy=True)
            cells[fill.rows] = imputed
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


def _codes(imputed: list[Any], stored: pd.Series, labels: dict[Any, str], textual: bool) -> list[Any]:
    """The code of each imputed label. A label that the file lacks is added to `labels` under a new code."""
    codes = {label: code for code, label in labels.items()}
    for label in sorted({each for each in imputed if isinstance(each, str)} - codes.keys()):
        taken = [code for code in [*labels, *stored.dropna().unique()] if not isinstance(code, str)]
        codes[label] = label if textual else int(max(taken, default=0)) + 1
        labels[codes[label]] = label
    return [codes.get(each, each) for each in imputed]
