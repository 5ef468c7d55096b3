"""Asking whether a count may be summed, without summing it.

Every site sees every total, so a count that is summed and then left out of a table has been released
all the same. Sites therefore first send lower bounds in which a single patient never shows.
"""

from dataclasses import dataclass

import numpy as np

from ..schema import Flags, Floats
from ..summary import Part, Steps, Summary

KIND = "regression tables"
"""A noisy study sends an exact summary only if its kind starts like this."""
BLINDING = 20
"""In bits: the range of the random number by which a site says "some". It hides how many sites do."""


@dataclass(frozen=True)
class Sizes:
    """What all sites know of some counts before they are summed."""

    at_least: Floats
    some: Flags
    min_count: int

    @property
    def enough(self) -> Flags:
        return self.some & (self.at_least >= self.min_count)

    @property
    def small(self) -> Flags:
        """Neither zero, nor sure to reach `min_count`."""
        return self.some & ~self.enough

    def __getitem__(self, places: object) -> "Sizes":
        return Sizes(self.at_least[places], self.some[places], self.min_count)  # type: ignore[call-overload]

    def sum(self, axis: int = 0) -> "Sizes":
        return Sizes(np.asarray(self.at_least.sum(axis)), np.asarray(self.some.any(axis)), self.min_count)


@dataclass(frozen=True)
class Guard:
    min_count: int
    random: np.random.Generator
    """The site's own."""

    @property
    def on(self) -> bool:
        return self.min_count > 1

    def at_least(self, counts: Floats) -> Floats:
        """Small counts go down to an even number, and large ones to `min_count` times a power of two."""
        if not self.on:
            return counts
        doublings = np.floor(np.log2(np.maximum(counts / self.min_count, 1)))
        return np.where(counts < self.min_count, counts - counts % 2, self.min_count * 2**doublings)

    def sizes(self, name: str, counts: Floats) -> Steps[Sizes]:
        """One round."""
        blinds = np.floor(2.0 ** self.random.uniform(0, BLINDING, counts.shape))
        parts = {
            f"{name}, at least": Part(self.at_least(counts)),
            f"{name}, if any": Part(blinds * (counts > 0)),
        }
        at_least, some = (yield Summary(KIND, parts)).values()
        return Sizes(at_least, some > 0, self.min_count)


def add_up(name: str, values: Floats) -> Steps[Floats]:
    """One round, or none if there is nothing to add."""
    return (yield Summary(KIND, {name: Part(values)}, wide=True))[name] if values.size else values


def to_merge(sizes: Sizes, already: Flags | bool = False) -> Flags:
    """Of a table's rows: those with a small cell, and the next in size until together they have none.

    Only their sum follows from the other rows and the columns' totals.
    """
    merged: Flags = np.asarray(sizes.small.any(axis=1) | already)
    for row in np.argsort(sizes.at_least.sum(axis=1), kind="stable"):
        merged[row] |= (sizes[merged].sum().small & sizes.some[row]).any()
    return merged
