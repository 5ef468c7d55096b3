"""Hiding observed cells, to see how well they are imputed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..cells import fingerprints
from ..methods.encoding import Encoding
from ..schema import Cells, Flags, Floats
from ..summary import Part, Steps, Summary

HIDDEN_SHARE = 0.1


def hide_scattered(
    cells: Cells, encoding: Encoding, purpose: str, min_count: int
) -> Steps[tuple[Cells, Encoding]]:
    """Hide a tenth of the modelled cells. Returns what is left, and the encoding to fit it with.

    Totals with and without the hidden cells differ by just those cells. So a column or level gives up
    none unless at least `min_count` are hidden, and as many remain, over all sites.
    """
    tickets = _tickets(cells, encoding)
    picks: list[Flags] = []
    for position, column, profile, _ in encoding.modelled():
        values = cells.values[position]
        draw = fingerprints.scramble(tickets ^ fingerprints.of_text(f"{purpose} {column.name.casefold()}"))
        classes = (values == values)[None] if column.numeric else values == np.array(profile.levels)[:, None]
        picks.append(classes & (draw < np.uint64(HIDDEN_SHARE * 2**64)))
    counts = np.concatenate([pick.sum(axis=1) for pick in picks]).astype(float)
    hidden = (yield Summary("hidden counts", {"hidden cells": Part(counts, encoding.labels)}))["hidden cells"]

    columns, profiles = list(cells.values), list(encoding.profiles)
    for (position, column, profile, span), pick in zip(encoding.modelled(), picks, strict=True):
        observed = profile.observed * (1 if column.numeric else profile.centre)
        safe = np.minimum(hidden[span], observed - hidden[span]) >= max(min_count, 1)
        if safe.any():
            columns[position] = np.where(pick[safe].any(axis=0), np.nan, columns[position])
            profiles[position] = profile.model_copy(update={"held": False})
    return replace(cells, values=columns), encoding.model_copy(update={"profiles": tuple(profiles)})


def hide_column(cells: Cells, position: int) -> Cells:
    values: list[Floats] = list(cells.values)
    values[position] = np.full(len(cells), np.nan)
    return replace(cells, values=values)


def _tickets(cells: Cells, encoding: Encoding) -> fingerprints.Prints:
    """A random-looking number for each row, drawn from its group's data.

    Other sites cannot tell which cells are hidden, yet a rerun, pooled or not, hides the same ones.
    """
    rows = fingerprints.of_values(cells, encoding.table)
    groups = np.zeros(len(cells.labels), dtype=np.uint64)
    np.add.at(groups, cells.groups, rows)
    tickets = fingerprints.scramble(rows + fingerprints.scramble(groups)[cells.groups])
    repeats = pd.Series(tickets).groupby(tickets).cumcount().to_numpy(np.uint64)
    return fingerprints.scramble(np.add(tickets, repeats, dtype=np.uint64))
