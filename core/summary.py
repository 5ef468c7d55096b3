"""The one operation that algorithms may use across sites: add these arrays up.

An algorithm is a generator, written from one site's point of view. It yields a `Summary` and is
sent the totals. A driver decides how the adding is done: not at all, in the clear, or encrypted.
"""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from .schema import Floats

T = TypeVar("T")
U = TypeVar("U")
Totals = dict[str, Floats]


@dataclass(frozen=True)
class Part:
    values: Floats
    labels: Sequence[str] = ()
    """What each entry, or each row of a matrix, is about. For the site's ledger only."""
    symmetric: bool = False

    def flatten(self) -> Floats:
        return self.values[np.tri(len(self.values), dtype=bool)] if self.symmetric else self.values.ravel()

    def unflatten(self, flat: Floats) -> Floats:
        if not self.symmetric:
            return flat.reshape(self.values.shape)
        matrix, lower = np.empty_like(self.values), np.tri(len(self.values), dtype=bool)
        matrix[lower] = matrix.T[lower] = flat
        return matrix

    @property
    def size(self) -> int:
        side = len(self.values) if self.symmetric else 0
        return self.values.size - side * (side - 1) // 2


def scalar(value: float) -> Part:
    return Part(np.array(value, dtype=float))


@dataclass(frozen=True)
class Summary:
    kind: str
    """Public: it goes into message headers."""
    parts: Mapping[str, Part]
    wide: bool = False
    """In the users' own units, which need a far wider range than counts and standardised means."""
    whole: bool = False
    """Counts, which need no fraction."""
    change: float | None = None
    """The latest pooled change, for progress reports."""

    def flatten(self) -> Floats:
        return np.concatenate([part.flatten() for part in self.parts.values()])

    def unflatten(self, flat: Floats) -> Totals:
        pieces = np.split(flat, np.cumsum([part.size for part in self.parts.values()]))
        return {
            name: part.unflatten(piece)
            for (name, part), piece in zip(self.parts.items(), pieces, strict=False)
        }


Steps = Generator[Summary, Totals, T]


@dataclass(frozen=True)
class Finished(Generic[T]):
    result: T


def advance(steps: Steps[T], totals: Totals | None) -> Summary | Finished[T]:
    """Start an algorithm, or hand it a round's totals."""
    try:
        return next(steps) if totals is None else steps.send(totals)
    except StopIteration as stop:
        return Finished(stop.value)


def together(kind: str, algorithms: Mapping[str, Steps[T]]) -> Steps[dict[str, T]]:
    """Run several algorithms in the same rounds."""
    states = {name: advance(steps, None) for name, steps in algorithms.items()}
    while active := {name: state for name, state in states.items() if isinstance(state, Summary)}:
        parts = {f"{name}: {key}": part for name, each in active.items() for key, part in each.parts.items()}
        totals = yield Summary(kind, parts, wide=any(each.wide for each in active.values()))
        for name, each in active.items():
            states[name] = advance(algorithms[name], {key: totals[f"{name}: {key}"] for key in each.parts})
    return {name: state.result for name, state in states.items() if isinstance(state, Finished)}


def both(kind: str, first: Steps[T], second: Steps[U]) -> Steps[tuple[T, U]]:
    algorithms: dict[str, Steps[Any]] = {"1": first, "2": second}
    results = yield from together(kind, algorithms)
    return results["1"], results["2"]


def run_in_the_clear(sites: Sequence[Steps[T]]) -> list[T]:
    """Drive the sites' algorithms with a plain sum. With one site, this is the pooled method."""
    states = [advance(steps, None) for steps in sites]
    while summaries := [state for state in states if isinstance(state, Summary)]:
        total = np.sum([summary.flatten() for summary in summaries], axis=0)
        states = [advance(steps, each.unflatten(total)) for steps, each in zip(sites, summaries, strict=True)]
    return [state.result for state in states if isinstance(state, Finished)]
