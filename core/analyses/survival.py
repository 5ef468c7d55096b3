"""Kaplan–Meier curves at stated times, over exact totals, with no patient's own time.

The estimate depends only on the order of events and censorings. Each kind is counted in bins of time
that hold at least `min_count` patients, and a bin is halved for as long as that order is in doubt.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from ..schema import Flags, Floats, Indices
from ..summary import Steps
from .small_counts import Guard, Sizes, add_up

Z = float(ndtri(0.975))
HALVINGS, UNGUARDED_HALVINGS = 10, 40
"""Each is a round. What still shares a bin after them is taken as tied."""
CROWDED = 2
"""In units of `min_count`. In a bin with fewer, the search for a cut would close in on one patient."""
COARSE = 0.5
"""In widths of a bin: a site rounds the sum of its patients' places to this."""


@dataclass(frozen=True)
class Bin:
    """Events in (low, high], or censorings in [low, high): at a tie, the event comes first."""

    event: bool
    low: float
    high: float
    start: float
    end: float
    """All but a few of its patients are between `start` and `end`."""
    crowded: bool = True

    def halves(self) -> tuple["Bin", "Bin"]:
        cut = (self.start + self.end) / 2
        return replace(self, high=cut, end=cut), replace(self, low=cut, start=cut)


class Tally:
    """The bins of one kind, in order, and their counts over all sites."""

    def __init__(self, bins: list[Bin], counts: Floats) -> None:
        self._powers = np.ones(len(bins))
        """The share of a bin's patients before a place in it, from 0 to 1, is the place to this power."""
        self.bins, self.counts, self.before = bins, counts, np.cumsum([0, *counts])
        self._starts, self._ends = _windows(bins)

    def locate(self, own: list[Floats]) -> Steps[None]:
        """Learn whether each bin's patients lie early or late in it. Rounding hides any one's time."""
        places = [self._place(times, k).sum() for k, times in enumerate(own)]
        totals = yield from add_up("places within bins", np.rint(np.array(places) / COARSE) * COARSE)
        mean = np.clip(totals / np.maximum(self.counts, 1), 0.05, 0.95)
        self._powers = mean / (1 - mean)

    def _place(self, times: Floats, at: Indices | int) -> Floats:
        width = np.maximum(self._ends[at] - self._starts[at], 1e-200)
        return np.asarray(np.clip((times - self._starts[at]) / width, 0, 1))

    def passed(self, times: Floats) -> Floats:
        """About how many are before each time."""
        if not self.bins:
            return 0 * times
        at = np.maximum(np.searchsorted(self._starts, times) - 1, 0)
        return np.asarray(self.before[at] + self.counts[at] * self._place(times, at) ** self._powers[at])


class Curve:
    """One group's rows at one site."""

    def __init__(self, time: Floats, event: Flags, times: Floats, guard: Guard) -> None:
        self._sorted = {True: np.sort(time[event]), False: np.sort(time[~event])}
        self._rows, self._times, self._guard = len(time), times, guard

    def estimate(self) -> Steps[dict[str, Floats]]:
        """Columns over the stated times, with NaN for what would give a small count away."""
        bins, settled, listed, few = yield from self._first_bins()
        bins, ties = (yield from self._refine(bins)), self._ties()
        rows, *counts = yield from add_up(
            "rows, events and censorings", self._counts(bins, ties * few * listed)
        )
        kinds = np.array([each.event for each in bins], dtype=bool)
        events, censorings = (
            Tally([each for each in bins if each.event == kind], np.array(counts)[kinds == kind])
            for kind in (True, False)
        )
        yield from censorings.locate([self._own(each) for each in censorings.bins])
        steps = _product(events.counts, (yield from self._survival(rows, events, censorings)))
        passed = np.searchsorted([each.high for each in events.bins], self._times, side="right")
        own = np.where(listed, self._at_risk(), ties * ~few * settled)
        totals = yield from add_up("numbers at risk, or else events on that time", own)
        rough = rows - events.before[passed] + totals - censorings.passed(self._times)
        at_risk = np.where(listed, totals, np.nan)
        about = np.where(settled & ~listed, rough.round(-1), np.nan)
        return _columns(at_risk, settled, *(each[passed] for each in steps)) | {"n.risk.about": about}

    def _own(self, each: Bin) -> Floats:
        times = self._sorted[each.event]
        first, last = np.searchsorted(times, [each.low, each.high], side="right" if each.event else "left")
        return times[first:last]

    def _at_risk(self) -> Floats:
        gone = sum(np.searchsorted(each, self._times) for each in self._sorted.values())
        return np.asarray(self._rows - gone, dtype=float)

    def _ties(self) -> Floats:
        return np.asarray(np.sum(self._sorted[True] == self._times[:, None], axis=1), dtype=float)

    def _first_bins(self) -> Steps[tuple[list[Bin], Flags, Flags, Flags]]:
        """With the times that may show an estimate, may show a number at risk, and have a few events."""
        edges = [-np.inf, *self._times.tolist(), np.inf]
        spans = list(pairwise(edges))
        counts = [[len(self._own(Bin(event, *each, *each))) for each in spans] for event in (True, False)]
        ties = [*self._ties(), 0]
        sizes = yield from self._guard.sizes("events, censorings and ties", np.array([*counts, ties], float))
        # Whoever is in no bin is counted by subtraction, so the curve ends while they are still enough.
        for last in reversed(range(len(edges) - 1)):
            runs = [list(_runs(sizes[kind, :last])) for kind in (0, 1)]
            ends = [each[-1][1] if each else 0 for each in runs]
            rest = np.arange(len(spans)) >= np.array([*ends, len(spans)])[:, None]
            if not sizes[rest].sum().small:
                break
        bins = [
            Bin(not kind, edges[first], edges[end], max(edges[first], 0), edges[end])
            for kind in (0, 1)
            for first, end in runs[kind]
            if sizes.some[kind, first:end].any()
        ]
        places = np.arange(1, len(spans))
        settled, counted = (np.isin(places, [end for _, end in each]) for each in runs)
        # A few events on a stated time would show, unless they can hide among censorings on either side.
        few = sizes.small[2, :-1]
        hidden = sizes.some[1, :-1] & (sizes.some[1, 1:] | ((places == last) & sizes.some[rest].any()))
        return bins, settled, settled & counted & (~few | hidden), few

    def _refine(self, bins: list[Bin]) -> Steps[list[Bin]]:
        least = max(self._guard.min_count, 1)
        for _ in range(HALVINGS if self._guard.on else UNGUARDED_HALVINGS):
            if not (doubtful := _doubtful(bins)):
                return bins
            counts = np.array([[len(self._own(half)) for half in each.halves()] for each in doubtful], float)
            sizes = yield from add_up("halves, at least", self._guard.at_least(counts))
            bins = list(set(bins).difference(doubtful))
            for each, pair in zip(doubtful, sizes, strict=True):
                bins += _cut(each, pair >= least, pair >= CROWDED * least * self._guard.on)
            bins.sort(key=lambda each: (each.event, each.low))
        tied = {each for each in _doubtful(bins) if not each.event}
        return [replace(each, start=each.end) if each in tied else each for each in bins]

    def _counts(self, bins: list[Bin], tied: Floats) -> Floats:
        """The `tied` events are taken from the censorings before their time, and given to those after it."""
        moved = dict(zip(self._times.tolist(), tied, strict=True))
        counts = [
            len(self._own(each)) + (not each.event) * (moved.get(each.low, 0) - moved.get(each.high, 0))
            for each in bins
        ]
        return np.array([self._rows, *counts], dtype=float)

    def _survival(self, rows: float, events: Tally, censorings: Tally) -> Steps[Floats]:
        """The chance of surviving each bin of events. Censorings within it add to the hazard."""
        gone = censorings.passed(np.nextafter(_windows(events.bins)[0], np.inf))
        at_start, extra = np.maximum(rows - events.before[:-1] - gone, events.counts), np.zeros(len(gone))
        for k, each in enumerate(events.bins):
            times = self._own(each)
            left = at_start[k] - (events.passed(times) - events.before[k]) * (1 - 1 / events.counts[k])
            lost = censorings.passed(times) - gone[k]
            extra[k] = np.sum(1 / np.maximum(left - lost - 0.5, 1) - 1 / np.maximum(left - 0.5, 1))
        extra = yield from add_up("hazard added by censoring", extra)
        return np.asarray((1 - events.counts / at_start) * np.exp(-extra))


def _runs(sizes: Sizes) -> Iterator[tuple[int, int]]:
    """Neighbours, joined until they are not small. Small ones at the end are in no run."""
    first = 0
    for end in range(1, len(sizes.some) + 1):
        if not sizes[first:end].sum().small:
            yield first, end
            first = end


def _windows(bins: list[Bin]) -> tuple[Floats, Floats]:
    return np.array([each.start for each in bins]), np.array([each.end for each in bins])


def _doubtful(bins: list[Bin]) -> list[Bin]:
    """The crowded bins that share time with one of the other kind."""
    others = {kind: _windows([each for each in bins if each.event != kind]) for kind in (True, False)}
    return [
        each
        for each in bins
        if each.crowded
        and others[each.event][0].searchsorted(each.end)
        > others[each.event][1].searchsorted(each.start, "right")
    ]


def _cut(whole: Bin, enough: Flags, crowded: Flags) -> list[Bin]:
    """If one half has too few, they stay in the bin, and the search goes on in the other half."""
    halves = [replace(each, crowded=bool(flag)) for each, flag in zip(whole.halves(), crowded, strict=True)]
    if enough.all():
        return [
            each if each.crowded else replace(each, start=max(each.low, 0), end=each.high) for each in halves
        ]
    if (enough & crowded).any():
        return [replace(halves[int(enough[1])], low=whole.low, high=whole.high)]
    return [replace(whole, crowded=False)]


def _product(events: Floats, chances: Floats) -> tuple[Floats, Floats, Floats]:
    """Before the first bin and after each: the events so far, survival, and Greenwood's sum."""
    with np.errstate(divide="ignore"):
        greenwood = (1 - chances) ** 2 / (events * chances)
    return np.cumsum([0, *events]), np.cumprod([1, *chances]), np.cumsum([0, *greenwood])


def _columns(
    at_risk: Floats, settled: Flags, events: Floats, survival: Floats, greenwood: Floats
) -> dict[str, Floats]:
    """The intervals are `survfit`'s by default: on the log scale."""
    new = np.full(len(settled), np.nan)
    new[settled] = np.diff(events[settled], prepend=0)
    # A curve ends with its last patient, unless it has reached zero.
    survival = np.where(settled & ((at_risk != 0) | (survival == 0)), survival, np.nan)
    factor = np.exp(Z * np.sqrt(np.where(survival > 0, greenwood, np.nan)))
    return {
        "n.risk": at_risk,
        "n.event": new,
        "estimate": survival,
        "conf.low": survival / factor,
        "conf.high": np.minimum(survival * factor, 1),
    }
