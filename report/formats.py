"""Numbers as a reader wants them."""

import math
from collections.abc import Callable

MAX_LABEL = 80
NOTHING = "–"


def count(number: float, noun: str = "") -> str:
    return f"{number:,.0f} {noun}{'s' if noun and number != 1 else ''}".strip()


def percent(share: float) -> str:
    """Never rounds a few to none, or most to all."""
    if 0 < share < 0.01:
        return "<1%"
    return ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def size(number: float) -> str:
    for unit, least in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if number >= least:
            return f"{number / least:.1f} {unit}"
    return count(number, "byte")


def signed(number: float) -> str:
    return f"{number:+z.2f}".replace("-", "−")


def measure(value: float, step: float) -> str:
    """With just the digits that tell it from a value one step away."""
    place = math.floor(math.log10(step) + 1e-9)
    if abs(value) < 10.0**place / 2:
        return "0"
    if -5 < place < 6:
        text = f"{value:{',' if abs(value) >= 1e4 else ''}.{max(-place, 0)}f}"
    else:
        text = f"{value:.{max(math.floor(math.log10(abs(value))) - place, 0)}e}"
    return text.replace("-", "−")


def p_value(p: float) -> str:
    return NOTHING if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def label(text: str, most: int = MAX_LABEL) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def extent(share: float) -> str:
    """For SVG. Percentages let a chart stretch to any screen while its text keeps its size."""
    return f"{round(100 * share, 2):g}%"


FILTERS: dict[str, Callable[..., str]] = {
    each.__name__: each for each in (count, percent, size, signed, label, extent)
}
