"""A site's notes on single patients, which outlast a run and never leave the site."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from ..cells.fingerprints import Prints


@dataclass(frozen=True)
class Marks:
    """A number other than 0 for each of some patients."""

    keys: Prints = field(default_factory=lambda: np.empty(0, dtype=np.uint64))
    values: Prints = field(default_factory=lambda: np.empty(0, dtype=np.uint64))

    def of(self, keys: Prints) -> Prints:
        """0 for a patient who has none."""
        return np.append(self.values, np.uint64(0))[pd.Index(self.keys).get_indexer(pd.Index(keys))]

    def updated(self, keys: Prints, values: Prints) -> Self:
        merged, first = np.unique(np.concatenate([keys, self.keys]), return_index=True)
        return type(self)(merged, np.concatenate([values.astype(np.uint64), self.values])[first])

    def differing(self, keys: Prints, values: Prints) -> int:
        """The marked patients who are now absent, or have another value."""
        return int(np.sum(Marks().updated(keys, values).of(self.keys) != self.values))


def sum_by_patient(keys: Prints, values: Prints) -> Prints:
    """For each row, the sum over its patient's rows."""
    patients, which = np.unique(keys, return_inverse=True)
    sums = np.zeros(len(patients), dtype=np.uint64)
    np.add.at(sums, which, values)
    return sums[which]
