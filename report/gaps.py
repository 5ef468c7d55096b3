"""Where a site's gaps are: by column, by group, and along the rows."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ..core.schema import Cells, Column, Floats
from ..core.site.learning import Learned

MAX_COLUMNS = 48
MAX_GROUPS = 12
MAX_BANDS = 120
SHADES = 5


@dataclass(frozen=True)
class ColumnGaps:
    position: int
    column: Column
    modelled: bool
    count: int
    left: int
    """Still empty after the run."""


@dataclass(frozen=True)
class GroupGaps:
    label: str
    rows: int
    share: float


@dataclass(frozen=True)
class Gaps:
    rows: int
    incomplete_rows: int
    columns: list[ColumnGaps]
    drawn: list[ColumnGaps]
    """Those with the most gaps, in the table's order."""
    bands: int
    strips: list[dict[float, str]]
    """For each drawn column, an SVG path through the bands of each opacity."""
    groups: list[GroupGaps]
    """Those with the largest share of gaps."""
    group_count: int

    @property
    def count(self) -> int:
        return sum(each.count for each in self.columns)

    @property
    def left(self) -> int:
        return sum(each.left for each in self.columns)

    @property
    def absent(self) -> list[str]:
        """The columns that the model filled from top to bottom."""
        return [each.column.name for each in self.columns if each.modelled and each.count == self.rows]

    @property
    def unmodelled(self) -> list[str]:
        """The columns whose gaps all got one typical value."""
        return [each.column.name for each in self.columns if not each.modelled and each.count > each.left]


def find_gaps(cells: Cells, learned: Learned) -> Gaps:
    columns, in_row = [], np.zeros(len(cells), dtype=np.uint16)
    encoding = learned.model.encoding
    for position, column in enumerate(encoding.table.columns):
        missing = np.isnan(cells.values[position])
        if column.only_if or column.no_fill or position in (cells.blank or {}):
            missing &= ~np.isnan(learned.values[position])
        in_row += missing
        count, modelled = int(np.count_nonzero(missing)), len(encoding.profiles[position].centre) > 0
        left = int(np.count_nonzero(missing & np.isnan(learned.values[position])))
        columns.append(ColumnGaps(position, column, modelled, count, left))
    worst = sorted(columns, key=lambda each: -each.count)[:MAX_COLUMNS]
    drawn, bands = sorted(worst, key=lambda each: each.position), min(len(cells), MAX_BANDS)

    sizes = np.bincount(cells.groups)
    shares = np.bincount(cells.groups, in_row) / sizes / len(columns)
    return Gaps(
        rows=len(cells),
        incomplete_rows=int(np.count_nonzero(in_row)),
        columns=columns,
        drawn=drawn,
        bands=bands,
        strips=[_strip(cells.values[each.position], bands) for each in drawn],
        groups=[
            GroupGaps(cells.labels[k], int(sizes[k]), float(shares[k]))
            for k in np.argsort(-shares, kind="stable")[:MAX_GROUPS]
        ],
        group_count=len(sizes),
    )


def _strip(values: Floats, bands: int) -> dict[float, str]:
    edges = np.arange(bands + 1) * len(values) // bands
    shares = np.add.reduceat(np.isnan(values), edges[:-1], dtype=np.int32) / np.diff(edges)
    paths, start = dict[float, str](), 0
    # Rounded up, so that a lone gap in a long band still shows.
    for shade, run in groupby(np.ceil(shares * SHADES).tolist()):
        width = len(list(run))
        if opacity := shade / SHADES:
            paths[opacity] = f"{paths.get(opacity, '')}M{start} 0h{width}"
        start += width
    return paths
