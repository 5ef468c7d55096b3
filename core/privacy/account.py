"""What each of a site's patients has spent, over all runs."""

from dataclasses import dataclass, field, replace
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


def no_keys() -> Prints:
    return np.empty(0, dtype=np.uint64)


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
    """It takes a new key for a new patient. Where that may be wrong, `tracing` hands on the debt first."""

    basis: str = ""
    keys: Prints = field(default_factory=no_keys)
    """Sorted."""
    spent: Floats = field(default_factory=lambda: np.empty(0))
    """In ρ."""
    succeeded: Flags = field(default_factory=lambda: np.empty(0, dtype=bool))
    """Keys that have left the table, and whose debt other keys have taken on."""
    reserved: Floats = field(default_factory=lambda: np.empty(0))
    """The part of `spent` that was paid from the reserve. Left out, it is nothing."""

    def __post_init__(self) -> None:
        if not len(self.reserved):
            object.__setattr__(self, "reserved", np.zeros(len(self.keys)))

    def opened_for(self, keys: Prints, basis: str) -> Self:
        """With an entry for each patient in `keys`."""
        merged = np.union1d(self.keys, keys)
        known = np.isin(merged, self.keys)
        spent, reserved, succeeded = np.zeros(len(merged)), np.zeros(len(merged)), np.zeros(len(merged), bool)
        spent[known], reserved[known], succeeded[known] = self.spent, self.reserved, self.succeeded
        succeeded &= ~np.isin(merged, keys)
        return replace(self, basis=basis, keys=merged, spent=spent, succeeded=succeeded, reserved=reserved)

    def handed_on(self, old: Prints, new: Prints) -> Self:
        """Each key in `new` owes at least what the key beside it in `old` does.

        Keys that prove to be one patient may have been summed together. Their sensitivities then added
        up, so the roots of their costs do.
        """
        opened = self.opened_for(np.concatenate([old, new]), self.basis)
        pairs = np.unique(np.searchsorted(opened.keys, np.column_stack([old, new])), axis=0)
        sources, heirs, size = pairs[:, 0], pairs[:, 1], len(opened.keys)

        def inherited(debts: Floats) -> Floats:
            plain, roots = (np.bincount(heirs, each[sources], size) for each in (debts, np.sqrt(debts)))
            return np.maximum(debts, np.where(np.bincount(heirs, minlength=size) > 1, roots**2, plain))

        for_model, reserved = inherited(opened.spent - opened.reserved), inherited(opened.reserved)
        spent = np.where(np.isin(opened.keys, new), for_model + reserved, opened.spent)
        succeeded = opened.succeeded | np.isin(opened.keys, np.setdiff1d(old, new))
        return replace(opened, spent=spent, reserved=reserved, succeeded=succeeded)

    def written_off(self, keys: Prints, rho: float, reserve: float) -> Self:
        """These patients have nothing left of a budget of `rho`, of which a share is the `reserve`."""
        opened = self.opened_for(keys, self.basis)
        owed = np.isin(opened.keys, keys) * rho
        return replace(
            opened, spent=np.maximum(opened.spent, owed), reserved=np.maximum(opened.reserved, owed * reserve)
        )
