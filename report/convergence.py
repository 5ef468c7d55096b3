"""The fit's changes, on a logarithmic axis."""

import math
from dataclasses import dataclass

import numpy as np

MAX_POINTS = 300
MAX_TICKS = 5
# A change is a mean square, so below this it is only rounding.
FLOOR = 1e-32


@dataclass(frozen=True)
class Curve:
    """Coordinates run from 0 to 1, from the top left."""

    iterations: int
    last: float
    points: list[tuple[float, float]]
    target: float
    ticks: list[tuple[float, int]]
    """Heights, and their powers of ten."""


def curve(changes: list[float], tol: float) -> Curve | None:
    if not changes:
        return None
    powers = np.log10(np.clip(np.nan_to_num(changes, nan=np.inf), min(FLOOR, tol), 1 / FLOOR))
    target = math.log10(tol)
    top, bottom = math.floor(max(powers.max(), target)) + 1, math.ceil(min(powers.min(), target)) - 1
    span, steps = top - bottom, len(changes) - 1
    kept = np.linspace(0, steps, min(len(changes), MAX_POINTS)).round().astype(int).tolist()
    ticks = range(top, bottom - 1, -math.ceil(span / MAX_TICKS))
    return Curve(
        iterations=len(changes),
        last=changes[-1],
        points=[(k / steps if steps else 1, float(top - powers[k]) / span) for k in kept],
        target=(top - target) / span,
        ticks=[((top - power) / span, power) for power in ticks],
    )
