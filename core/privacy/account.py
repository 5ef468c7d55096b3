"""What each of a site's patients has spent, over all runs."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..cells import fingerprints
from ..cells.fingerprints import Prints
from ..schema import Cells, Floats, Schema, fold


def patient_keys(cells: Cells, schema: Schema) -> Prints:
    """For each row, its patient. Without a column of patients, a row is known by its values."""
    if cells.patients is not None:
        return cells.patients
    return fingerprints.told_apart(fingerprints.of_rows(cells, schema))


def basis_of(schema: Schema) -> str:
    """What the keys are made from. Keys of one basis say nothing of those of another."""
    if schema.patient:
        return f"column {fold(schema.patient)}"
    return " ".join(["rows", fold(schema.group or ""), *sorted(fold(each.name) for each in schema.columns)])


@dataclass(frozen=True)
class Account:
    basis: str = ""
    keys: Prints = field(default_factory=lambda: np.empty(0, dtype=np.uint64))
    """Sorted."""
    spent: Floats = field(default_factory=lambda: np.empty(0))
    """In ρ."""
    untraced: float = 0
    """The most that was spent by a patient whom this run's table may hold under another key."""

    def opened_for(self, keys: Prints, basis: str) -> Self:
        """With an entry for each patient in `keys`. A new key that may be an old patient counts as one."""
        lost = self.spent[:0]
        if basis != self.basis:
            lost = self.spent
        elif basis.startswith("rows"):
            lost = self.spent[~np.isin(self.keys, keys)]
        untraced = float(lost.max(initial=0))
        new = np.setdiff1d(keys, self.keys)
        # Lost keys go once as many new ones have taken on their debt.
        kept = np.isin(self.keys, keys) if 0 < len(lost) <= len(new) else np.ones(len(self.keys), dtype=bool)
        merged = np.concatenate([self.keys[kept], new])
        spent, order = np.concatenate([self.spent[kept], np.full(len(new), untraced)]), np.argsort(merged)
        return type(self)(basis, merged[order], spent[order], untraced if len(new) else 0)
