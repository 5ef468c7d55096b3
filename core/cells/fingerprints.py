"""64-bit fingerprints of rows, whatever the order of columns or levels. Not cryptographic.

Sites store them between runs, so the recipe is part of the site state's format.
"""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..schema import Cells, Indices, Schema, fold

Prints = NDArray[np.uint64]


def of_text(text: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little"))


def of_texts(texts: Iterable[str]) -> Prints:
    return np.array([of_text(each) for each in texts], dtype=np.uint64)


def scramble(words: Prints) -> Prints:
    """The finaliser of SplitMix64."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def of_cells(cells: Cells, schema: Schema) -> Iterator[Prints]:
    """Column by column. A gap is 0, so that it adds nothing to its row's fingerprint."""
    for column, values in zip(schema.columns, cells.values, strict=True):
        seen = np.flatnonzero(values == values)
        if column.numeric:
            words = (values[seen] + 0.0).view(np.uint64)
        else:
            levels = of_texts(map(fold, column.levels))
            words = levels[values[seen].astype(np.intp)]
        prints = np.zeros(len(cells), dtype=np.uint64)
        prints[seen] = scramble(words ^ of_text(fold(column.name)))
        yield prints


def of_values(cells: Cells, schema: Schema) -> Prints:
    return sum(of_cells(cells, schema), np.zeros(len(cells), dtype=np.uint64))


def of_rows(cells: Cells, schema: Schema) -> Prints:
    """Each row's modelled values and its group."""
    return of_values(cells, schema) + np.array([of_text(label) for label in cells.labels])[cells.groups]


def told_apart(prints: Prints) -> Prints:
    """Distinct even for equal rows. One more row leaves the others' as they are."""
    repeats = pd.Series(prints).groupby(prints).cumcount().to_numpy(np.uint64)
    return scramble(np.add(prints, repeats, dtype=np.uint64))


def find_rows(cells: Cells, among: Cells, schema: Schema) -> Indices:
    """Where each row is in another version of the table, or -1."""
    wanted, known = (told_apart(of_rows(each, schema)) for each in (cells, among))
    return pd.Index(known).get_indexer(pd.Index(wanted))


def of_table(rows: Prints) -> bytes:
    """Whatever the order of the rows."""
    return hashlib.sha256(np.sort(rows).astype("<u8").tobytes()).digest()


def rows_changed(old: Prints, new: Prints) -> int:
    """Rows added or rows removed, whichever is more. An edited row is one of each."""
    _, which = np.unique(np.concatenate([old, new]), return_inverse=True)
    balance = np.bincount(which, weights=np.repeat([-1, 1], [len(old), len(new)]))
    return int(max(balance[balance > 0].sum(), -balance[balance < 0].sum()))
