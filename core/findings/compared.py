"""What a site can see by setting its own table beside the census."""

from collections.abc import Iterator

import numpy as np

from ..methods.encoding import Encoding, Profile
from ..methods.histogram import count_in
from ..methods.possible import ENOUGH
from ..schema import Cells, Column, Finding, Floats
from ..spelling import spell
from .alone import TICKS, look_alone, ticks

# Pounds are 2.2 kilograms.
MIN_FACTOR = 1.8


def find(cells: Cells, pooled: Encoding) -> list[Finding]:
    """All of a site's findings. The census knows better than the site alone whether a column is ticks."""
    counted = {
        column.name
        for column, each in zip(pooled.table.columns, pooled.profiles, strict=True)
        if each.observed
    }
    alone = [
        each for each in look_alone(cells, pooled.table) if each.kind != TICKS or each.column not in counted
    ]
    return list({(each.column, each.kind): each for each in (*alone, *_look_beside(cells, pooled))}.values())


def _look_beside(cells: Cells, pooled: Encoding) -> Iterator[Finding]:
    for column, profile, values in zip(pooled.table.columns, pooled.profiles, cells.values, strict=True):
        yield from ticks(column, profile, max(pooled.rows, 1))
        if len(profile.centre) and len(seen := values[values == values]) >= ENOUGH:
            yield from (_other_units if column.numeric else _other_codes)(column, profile, seen)


def _other_units(column: Column, profile: Profile, seen: Floats) -> Iterator[Finding]:
    """The site is off the pooled median by a factor, and hardly any other values lie among its own."""
    if not (histogram := profile.histogram) or profile.signed or seen.min() < 0:
        return
    low, median, high = np.quantile(seen, [0.1, 0.5, 0.9])
    (pooled,) = histogram.quantiles(np.array([0.5]))
    others = np.maximum(histogram.counts - count_in(seen, histogram.edges, histogram.unit), 0)
    among = others[(histogram.tops >= low) & (histogram.edges[:-1] <= high)].sum()
    apart = min(median, pooled) > 0 and max(median / pooled, pooled / median) > MIN_FACTOR
    if apart and len(np.unique(seen)) > 5 and others.sum() >= ENOUGH and among < others.sum() / 10:
        message = (
            f"Its values here are around {median:.3g}, and at most sites around {pooled:.2g}. If the units "
            "differ, give this site a `factor` for the column, in site.toml or with --harmonise."
        )
        yield Finding(column=column.name, kind="other units", message=message)


def _other_codes(column: Column, profile: Profile, seen: Floats) -> Iterator[Finding]:
    own = np.bincount(seen.astype(np.intp), minlength=column.width)
    others = -own.astype(float)
    others[list(profile.levels)] += profile.centre * profile.observed
    others = np.maximum(others, 0)
    if np.count_nonzero(own) > 1 and others.sum() >= ENOUGH and others[own > 0].sum() < others.sum() / 10:
        levels = ", ".join(repr(spell(column.levels[k])) for k in np.flatnonzero(own)[:6])
        message = (
            f"This site has {levels}, which the other sites do not use. If its codes differ, map them with "
            "`codes`, in site.toml or with --harmonise."
        )
        yield Finding(column=column.name, kind="other codes", message=message)
