"""Hiding observed cells, to see how well they are imputed."""

from dataclasses import replace

import numpy as np

from ..cells import fingerprints
from ..methods.census import FLAGS, tally_labels, usual_value
from ..methods.encoding import Encoding
from ..schema import Cells, Column, Flags, Floats, Schema
from ..study import Settings
from ..summary import Part, Steps, Summary

HIDDEN_SHARE = 0.1


def purpose_of(settings: Settings) -> str:
    return f"evaluate {settings.seed or 0}"


def hide_scattered(
    cells: Cells, encoding: Encoding, purpose: str, min_count: int
) -> Steps[tuple[Cells, Encoding]]:
    """Hide a tenth of the modelled cells. Returns what is left, and the encoding to fit it with.

    Totals with and without the hidden cells differ by just those cells. So a column or level gives up
    none unless at least `min_count` are hidden, and as many remain, over all sites. The same goes for
    the exceptions to a numeric column's usual value, if there are any.
    """
    tickets, picks, tallies, labels = _tickets(cells, encoding), [], [], []
    for position, column, profile, span in encoding.modelled():
        values = cells.values[position]
        if column.numeric:
            seen = values == values
            classes = seen & (values != np.array([np.nan, *FLAGS, usual_value(values[seen])])[:, None])
        else:
            classes = values == np.array(profile.levels)[:, None]
        picks.append(classes & chosen(tickets, column, purpose))
        tallies.append([picks[-1].sum(axis=1), (classes & ~picks[-1]).sum(axis=1)])
        labels += tally_labels(column) if column.numeric else encoding.labels[span]
    own = zip(("hidden cells", "cells that remain"), np.hstack(tallies).astype(float), strict=True)
    totals = yield Summary("hidden counts", {name: Part(counts, labels) for name, counts in own})
    by_column = np.split(
        np.array(list(totals.values())), np.cumsum([len(pick) for pick in picks])[:-1], axis=1
    )

    columns, profiles = list(cells.values), list(encoding.profiles)
    for (position, column, profile, _), pick, counts in zip(
        encoding.modelled(), picks, by_column, strict=True
    ):
        safe = counts.min(axis=0) >= max(min_count, 1)
        if column.numeric:
            safe[0] &= not ((counts > 0) & (counts < min_count)).any()
            safe[1:] = False
        if safe.any():
            columns[position] = np.where(pick[safe].any(axis=0), np.nan, columns[position])
            profiles[position] = profile.model_copy(
                update={"held": False, "observed": profile.observed - int(counts[0, safe].sum())}
            )
    return replace(cells, values=columns), encoding.with_profiles(profiles)


def hide_row_by_row(cells: Cells, schema: Schema, purpose: str) -> Cells:
    """Hide a tenth of the cells, for noisy totals. Which of a row's are hidden depends on that row alone."""
    tickets = fingerprints.of_rows(cells, schema) + (
        np.uint64(0) if cells.patients is None else cells.patients
    )
    pairs = zip(schema.columns, cells.values, strict=True)
    return replace(
        cells, values=[np.where(chosen(tickets, column, purpose), np.nan, each) for column, each in pairs]
    )


def chosen(tickets: fingerprints.Prints, column: Column, purpose: str) -> Flags:
    """The rows that are to hide their cell of this column."""
    draw = fingerprints.scramble(tickets ^ fingerprints.of_text(f"{purpose} {column.name.casefold()}"))
    return draw < np.uint64(HIDDEN_SHARE * 2**64)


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
    return fingerprints.told_apart(fingerprints.scramble(rows + fingerprints.scramble(groups)[cells.groups]))
