"""The guard on groups. Exact totals show each group's mean, which in a small group is nearly a row."""

from dataclasses import replace

import numpy as np

from ..schema import Cells, Indices, Schema

MERGED = "(small groups)"


def groups_to_merge(cells: Cells, schema: Schema, min_count: int) -> Indices:
    """The small groups, and the next in size if they are still too few rows.

    None where they outnumber the columns, as patients with visits do: their means cannot be solved for.
    """
    sizes = np.bincount(cells.groups)
    by_size, small = np.argsort(sizes, kind="stable"), int(np.sum(sizes < min_count))
    if not 0 < small <= schema.width or len(sizes) == 1:
        return by_size[:0]
    return by_size[: small + (sizes[by_size[:small]].sum() < min_count)]


def with_small_groups_merged(cells: Cells, schema: Schema, min_count: int) -> Cells:
    if not len(merged := groups_to_merge(cells, schema, min_count)):
        return cells
    kept = np.delete(np.arange(len(cells.labels)), merged)
    places = np.full(len(cells.labels), len(kept))
    places[kept] = np.arange(len(kept))
    return replace(cells, groups=places[cells.groups], labels=(*(cells.labels[k] for k in kept), MERGED))
