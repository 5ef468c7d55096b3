"""What each of a site's patients has spent, over all runs."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..cells import fingerprints
from ..cells.fingerprints import Prints
from ..schema import Cells, Flags, Floats, Schema, fold


def patient_keys(cells: Cells, schema: Schema) -> Prints:
    """For each row, its patient. Without a column of patients, a row is known by its values."""
    if cells.patients is not None:
        return cells.patients
    return fingerprints.told_apart(fingerprints.of_rows(cells, schema))


def is_by_patient(schema: Schema) -> bool:
    """Whether each group is one patient."""
    return bool(schema.patient and fold(schema.patient) == fold(schema.group or ""))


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
    succeeded: Flags = field(default_factory=lambda: np.empty(0, dtype=bool))
    """Keys that have left the table, and whose debt new keys have taken on."""
    untraced: bool = False
    """Whether some of this run's keys had to take on such a debt."""
    reserved: Floats = field(default_factory=lambda: np.empty(0))
    """The part of `spent` that was paid from the reserve. Left out, it is nothing."""

    def __post_init__(self) -> None:
        if not len(self.reserved):
            object.__setattr__(self, "reserved", np.zeros(len(self.keys)))

    def opened_for(self, keys: Prints, basis: str) -> Self:
        """With an entry for each patient in `keys`. A key that may be an earlier one takes its debt."""
        merged = np.union1d(self.keys, keys)
        known, present = np.isin(merged, self.keys), np.isin(merged, keys)
        spent, succeeded = np.zeros(len(merged)), np.zeros(len(merged), dtype=bool)
        reserved = np.zeros(len(merged))
        spent[known], reserved[known], succeeded[known] = self.spent, self.reserved, self.succeeded
        if basis != self.basis:
            lost, heirs, settled = known, present, True
        else:
            lost, heirs = ~present & ~succeeded & basis.startswith("rows"), ~known
            settled = bool(heirs.sum() >= lost.sum())
        debt = spent[lost].max(initial=0)
        spent[heirs] = np.maximum(spent[heirs], debt)
        reserved[heirs] = np.maximum(reserved[heirs], reserved[lost].max(initial=0))
        succeeded = (succeeded | lost & settled) & ~present
        return type(self)(basis, merged, spent, succeeded, bool(debt and heirs.any()), reserved)
