"""Recorded against filled values, column by column."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.schema import Cells, Floats
from ..core.site.learning import Learned
from .formats import measure
from .gaps import ColumnGaps, Gaps

MIN_BINS, MAX_BINS = 16, 36
MAX_TICKS = 6
MAX_LEVELS = 6
AXIS_CHARACTERS = 34
# In steps between ticks. From here on, labels would differ only in the last of many digits.
FAR_FROM_ZERO = 10_000
# Choosing an axis needs no more values than these.
SAMPLE = 5_000


@dataclass(frozen=True)
class Histogram:
    bins: int
    recorded: str
    """Like `filled`, an SVG outline in a box 100 high. Each has the same area."""
    filled: str
    ticks: list[tuple[float, str]]
    origin: str
    """What to add to the ticks, if anything."""
    extremes: int
    """Values off the axis, which are counted in the end bars."""


@dataclass(frozen=True)
class Level:
    name: str
    recorded: float
    filled: float


@dataclass(frozen=True)
class Distribution:
    name: str
    recorded: int
    filled: int
    histogram: Histogram | None
    levels: list[Level]


def distributions(cells: Cells, learned: Learned, gaps: Gaps) -> list[Distribution]:
    """Numbers first, so that charts of a kind stand side by side."""
    ordered = sorted(gaps.drawn, key=lambda each: not each.column.numeric)
    return [_distribution(cells, learned, each) for each in ordered]


def _distribution(cells: Cells, learned: Learned, gaps: ColumnGaps) -> Distribution:
    column, before, after = gaps.column, cells.values[gaps.position], learned.values[gaps.position]
    missing = np.isnan(before)
    recorded, filled = before.compress(~missing), after.compress(missing & ~np.isnan(after))
    present = [each for each in (recorded, filled) if len(each)]
    histogram, levels = None, []
    if present and not column.numeric:
        levels = _levels(column.levels, recorded, filled)
    elif present:
        low, high = min(float(each.min()) for each in present), max(float(each.max()) for each in present)
        if low == high:
            levels = [Level(f"{low:.15g}", float(len(recorded) > 0), float(len(filled) > 0))]
        else:
            decimals = learned.model.encoding.profiles[gaps.position].decimals
            histogram = _histogram(recorded, filled, low, high, 0 if decimals is None else 10.0**-decimals)
    return Distribution(column.name, len(recorded), len(filled), histogram, levels)


def _levels(names: tuple[str, ...], *sides: Floats) -> list[Level]:
    """Only levels that occur here: the rest are other sites'."""
    shares = np.array(
        [np.bincount(each.astype(np.intp), minlength=len(names)) / max(len(each), 1) for each in sides]
    )
    used = np.flatnonzero(shares.any(axis=0))
    if len(used) <= MAX_LEVELS:
        return [Level(names[k], *shares[:, k]) for k in used]
    common, rest = np.split(used[np.argsort(-shares[:, used].max(axis=0), kind="stable")], [MAX_LEVELS - 1])
    others = Level(f"{len(rest)} others", *shares[:, rest].sum(axis=1))
    return [*(Level(names[k], *shares[:, k]) for k in common), others]


def _histogram(recorded: Floats, filled: Floats, least: float, most: float, unit: float) -> Histogram:
    """`unit` is the precision to which the column is recorded, or 0."""
    present = [each for each in (recorded, filled) if len(each)]
    low, high = _axis(present, least, most)
    wanted = min(max(2 * math.sqrt(min(map(len, present))), MIN_BINS), MAX_BINS)
    # Bins hold whole numbers of units and are centred on them, or rounded data would look like a comb.
    width = _round_up(max((high - low) / wanted, unit, 4 * math.ulp(max(-low, high)), 1e-300))
    start = math.floor((low + unit / 2) / width) * width - unit / 2
    bins = max(math.floor((high - start) / width) + 1, 1)

    shares, extremes = [], 0
    for values in (recorded, filled):
        places = np.clip((values - start) / width, 0, bins - 1).astype(np.intp)
        shares.append(np.bincount(places, minlength=bins) / max(len(values), 1))
        extremes += int(np.count_nonzero((values < start - unit) | (values > start + (bins + 1e-6) * width)))
    peak = max(each.max() for each in shares)
    outlines = [_outline(each / peak) for each in shares]
    return Histogram(bins, outlines[0], outlines[1], *_ticks(start, bins * width, width), extremes)


def _axis(sides: list[Floats], least: float, most: float) -> tuple[float, float]:
    """One mistyped value must not squeeze all the others into a single bar."""
    samples = [each[:: len(each) // SAMPLE + 1] for each in sides]
    tails = np.array([np.quantile(each, [0.01, 0.99], method="nearest") for each in samples])
    if not (span := np.ptp(tails)):
        return least, most
    values = np.concatenate([*samples, [least, most]])
    near = values[(values >= tails.min() - span) & (values <= tails.max() + span)]
    return float(near.min()), float(near.max())


def _ticks(start: float, span: float, width: float) -> tuple[list[tuple[float, str]], str]:
    step = _round_up(max(span / MAX_TICKS, width))
    multiples = range(math.ceil(start / step), math.floor((start + span) / step) + 1)
    origin = multiples.start if abs(multiples.start) >= FAR_FROM_ZERO else 0
    ticks = [((k * step - start) / span, measure((k - origin) * step, step)) for k in multiples]
    room = (max((len(text) for _, text in ticks), default=0) * 1.5 + 1) / AXIS_CHARACTERS
    return ticks[:: math.ceil(room * span / step)], measure(origin * step, step) if origin else ""


def _round_up(step: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(step))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= step * (1 - 1e-9))


def _outline(heights: Floats) -> str:
    if not heights.any():
        return ""
    used = np.flatnonzero(heights)
    steps = "".join(f"V{100 - 98 * height:.1f}h1" for height in heights[used[0] : used[-1] + 1])
    return f"M{used[0]} 100{steps}V100"
