"""One column of a noisy baseline table. Each statistic has limits for what exact totals would give."""

from dataclasses import dataclass

import numpy as np

from ...analyses.baseline import QUARTILES, Statistics
from ...methods.histogram import Histogram
from ...privacy.queries import Counts, Query, Sum
from ...schema import Column, Flags, Floats, Indices
from ..shares import NUMERIC_COLUMN
from .uncertain import DIVISOR, Uncertain, derived, falling

MARGIN = 0.25
"""Of a column's range in the census: how much further out its values are capped. More adds noise."""
MAX_SKEWNESS = 0.75
"""Beyond it, a mean and a spread rest on values that the census cannot see, and caps would cut off."""
MIN_BINS, MAX_BINS = 4, 32
# The noise beyond which a statistic is withheld: in a share; in a mean or a variance, against the census's
# spread. By a statistic's own size, just those would be shown that the noise had raised.
MAX_NOISE, MAX_RELATIVE_NOISE = 0.125, 0.5


@dataclass(frozen=True)
class Grouping:
    of_row: Indices
    """-1 for a row that is in no group."""
    count: int

    def counts(self, places: Indices, width: int, share: float) -> Counts:
        cells = np.where((self.of_row < 0) | (places < 0), -1, self.of_row * width + places)
        return Counts(cells[None], self.count * width, share=share)

    def sums(self, terms: Floats, share: float) -> Sum:
        return Sum((self.of_row == np.arange(self.count)[:, None]) * np.nan_to_num(terms), 1, share=share)


class Levels:
    """A category; or of numbers, just how many are recorded."""

    def __init__(self, column: Column) -> None:
        self.column = column

    def queries(self, values: Floats, blank: Flags, groups: Grouping, share: float) -> dict[str, Query]:
        width = self.column.width
        levels = np.where(np.isnan(values), width, 0 if self.column.numeric else values).astype(np.intp)
        return {"levels": groups.counts(np.where(blank, -1, levels), width + 1, share)}

    def statistics(self, totals: Uncertain) -> Statistics:
        """From one group's totals, in the order of the queries."""
        width = self.column.width
        found = derived(lambda each: each[..., :width], totals).as_count("n")
        found |= derived(lambda each: each[..., width : width + 1], totals).as_count("missing")
        if self.column.numeric:
            return found
        shares = derived(lambda each: each[..., :-1] / self._recorded(each), totals)
        shown = self._sound(totals) & (shares.noise < MAX_NOISE) & np.isfinite(found["n"])
        return found | shares.columns("percent", shown, lambda each: 100 * each.clip(0, 1))

    def _recorded(self, totals: Floats) -> Floats:
        return np.asarray(np.maximum(totals[..., : self.column.width].sum(axis=-1, keepdims=True), 1))

    def _sound(self, totals: Uncertain) -> Flags:
        return derived(self._recorded, totals).exceeds(DIVISOR)


class Numbers(Levels):
    """Its totals: the recorded and the missing, a sum, a sum of squares, and a histogram."""

    def __init__(self, column: Column, pooled: Histogram, signal: float) -> None:
        """`signal` is a group's size over the noise in a count."""
        super().__init__(column)
        self._pooled, (self._centre, self._spread) = pooled, pooled.mean_and_spread()
        self.caps, self.long_tailed = _caps(column, pooled)
        self._middle, self._half = self.caps.mean(), np.ptp(self.caps) / 2 or 1
        self._reach = np.abs(self.caps - self._centre).max() or 1
        shares = np.linspace(0, 1, int(np.clip(signal / DIVISOR, MIN_BINS, MAX_BINS)) + 1)
        cuts = pooled.quantiles(shares[1:-1])
        self._cuts = np.unique(np.rint(cuts) if pooled.unit else cuts)

    def queries(self, values: Floats, blank: Flags, groups: Grouping, share: float) -> dict[str, Query]:
        capped = values.clip(*self.caps)
        bins = np.where(np.isnan(values), -1, np.searchsorted(self._cuts, values, side="right"))
        return super().queries(values, blank, groups, share * NUMERIC_COLUMN["levels"]) | {
            "sum": groups.sums((capped - self._middle) / self._half, share * NUMERIC_COLUMN["sum"]),
            "squares": groups.sums(
                ((capped - self._centre) / self._reach) ** 2, share * NUMERIC_COLUMN["squares"]
            ),
            "bins": groups.counts(bins, len(self._cuts) + 1, share * NUMERIC_COLUMN["bins"]),
        }

    def statistics(self, totals: Uncertain) -> Statistics:
        sound, mean, variance = (
            self._sound(totals),
            derived(self._mean, totals),
            derived(self._variance, totals),
        )
        tolerance = MAX_RELATIVE_NOISE * self._spread * (not self.long_tailed)
        return (
            super().statistics(totals)
            | mean.columns("mean", sound & (mean.noise < tolerance), lambda each: each.clip(*self.caps))
            | variance.columns(
                "sd", sound & (variance.noise < tolerance * self._spread), lambda each: each.clip(0) ** 0.5
            )
            | self._quartiles(derived(self._below, totals), sound)
        )

    def _mean(self, totals: Floats) -> Floats:
        return np.asarray(self._middle + self._half * totals[..., 2:3] / self._recorded(totals))

    def _variance(self, totals: Floats) -> Floats:
        squares = self._reach**2 * totals[..., 3:4] / self._recorded(totals)
        return np.asarray(squares - (self._mean(totals) - self._centre) ** 2)

    def _below(self, totals: Floats) -> Floats:
        """The share of the values below each cut. The bins are first made to add up to the recorded."""
        bins, recorded = totals[..., 4:], self._recorded(totals)
        bins = bins + (recorded - bins.sum(axis=-1, keepdims=True)) / bins.shape[-1]
        return np.asarray(np.cumsum(bins, axis=-1)[..., :-1] / recorded)

    def _quartiles(self, below: Uncertain, sound: Flags) -> Statistics:
        """The limits are cuts. Between two cuts, the values are taken to be spread as in the census."""
        pooled, (least, most) = self._pooled, below.limits
        reached = np.interp(self._cuts, pooled.edges, np.cumsum([0, *pooled.counts]) / pooled.counts.sum())
        rising, found = np.clip(-falling(-below.value), 0, 1), {}
        for name, share in QUARTILES.items():
            high = (self._cuts - pooled.unit)[least >= share].min(initial=np.inf)
            low = self._cuts[most < share].max(initial=-np.inf)
            value = pooled.values_at(np.interp([share], [0, *rising, 1], [0, *reached, 1]))
            value = np.clip(np.rint(value) if pooled.unit else value, low, high)
            shown = sound & (below.noise.max() < MAX_NOISE) & (low <= high)
            for suffix, each in {"": value, ".low": low, ".high": high}.items():
                found[name + suffix] = np.where(shown & np.isfinite(each), each, np.nan)
        return found


def _caps(column: Column, pooled: Histogram) -> tuple[Floats, bool]:
    """And whether they cut off a long tail. On that side, a declared bound is taken as it is."""
    bounds = np.array(
        [-np.inf if column.min is None else column.min, np.inf if column.max is None else column.max]
    )
    first, last = float(pooled.edges[0]), float(pooled.tops[-1])
    margin = MARGIN * (last - first) or 1
    caps = np.clip([first - margin if first < 0 else max(first - margin, 0), last + margin], *bounds)
    deviations = pooled.values_at((np.arange(1000) + 0.5) / 1000) - pooled.mean_and_spread()[0]
    long = np.array([-1, 1]) * np.mean(deviations**3) > MAX_SKEWNESS * np.mean(deviations**2) ** 1.5
    return np.where(long & np.isfinite(bounds), bounds, caps), bool((long & np.isinf(bounds)).any())
