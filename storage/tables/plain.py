"""The CSV that we write when there is no input to imitate: UTF-8, with commas and points."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...core.cells.columns import Distinct
from ...core.spelling import spell, to_number

Texts = NDArray[np.object_]

# Signs and letters alone, as in the levels "+/-" and "-ve", have nothing to run.
_FORMULA = re.compile(r"\s*[=@]|\s*[+-](?![-+/ ]*[^\W\d_]*( [^\W\d_]+)* *\Z).*\w", re.DOTALL)
_SPECIAL = re.compile(r'[,"\r\n]')


def csv_bytes(frame: pd.DataFrame) -> bytes:
    return header_line(frame.columns) + lines([fields(series) for _, series in frame.items()])


def header_line(labels: Iterable[object]) -> bytes:
    return lines([[field(label)] for label in labels])


def lines(columns: Iterable[Iterable[str]]) -> bytes:
    # A lone empty field is quoted, or its row would read as a blank line.
    rows = (",".join(row) or '""' for row in zip(*columns, strict=True))
    return "".join(f"{row}\n" for row in rows).encode(errors="replace")


def fields(values: Any, gap: str = "") -> Texts:
    distinct = Distinct.of(pd.Series(values))
    texts: Texts = distinct.by_row(
        np.array([field(each) or gap for each in distinct.values], dtype=object), gap
    )
    return texts


def field(value: object) -> str:
    if isinstance(value, float):
        return spell(value)
    text = inert(str(value))
    return quoted(text) if _SPECIAL.search(text) else text


def inert(text: str) -> str:
    """Mark as text what a spreadsheet would otherwise run as a formula."""
    return f"'{text}" if _FORMULA.match(text) and np.isnan(to_number(text)) else text


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
