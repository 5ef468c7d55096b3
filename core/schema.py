"""The columns that all sites agree to model, and a table reduced to them."""

import unicodedata
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, FiniteFloat, model_validator

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

MAX_LEVELS = 1_000
MAX_WIDTH = 5_000
MAX_MAGNITUDE = 1e24


def fold(name: str) -> str:
    """The form in which names are compared: without regard to case or spacing."""
    return " ".join(unicodedata.normalize("NFC", name).split()).casefold()


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle lacks the fields that were added after it was made."""
        super().__setstate__(state)
        for name, field in type(self).model_fields.items():
            if name not in vars(self):
                vars(self)[name] = field.get_default(call_default_factory=True)


class Column(Record):
    name: str
    type: Literal["numeric", "categorical"]
    levels: tuple[str, ...] = ()
    min: FiniteFloat | None = None
    max: FiniteFloat | None = None
    missing: tuple[str, ...] = ()
    """Codes such as -99 that mean "missing" in this column."""

    @property
    def numeric(self) -> bool:
        return self.type == "numeric"

    @property
    def width(self) -> int:
        return 1 if self.numeric else len(self.levels)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.numeric and self.levels:
            raise ValueError(f"numeric column {self.name!r} has levels; remove them or make it categorical")
        if not self.numeric and (self.min, self.max) != (None, None):
            raise ValueError(f"categorical column {self.name!r} has bounds; remove them or make it numeric")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"column {self.name!r} has min above max; swap them")
        if len(self.levels) > MAX_LEVELS:
            raise ValueError(f"column {self.name!r} has over {MAX_LEVELS} levels; merge some or leave it out")
        return self


class Schema(Record):
    columns: tuple[Column, ...]
    group: str | None = None
    """The column that names groups inside a site. Without it the site is one group."""
    missing: tuple[str, ...] = ()
    """Codes that mean "missing" in every column."""
    patient: str | None = None
    """The column that tells patients apart, for noisy totals. "" vouches that each row is another patient."""

    @property
    def width(self) -> int:
        """The number of encoded columns: one for a number, one for each level."""
        return sum(column.width for column in self.columns)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        names = [fold(column.name) for column in self.columns]
        if not names:
            raise ValueError("there is no numeric or categorical column to impute; name at least one")
        if len(set(names)) < len(names):
            raise ValueError("two columns have the same name, apart from case and spacing; rename one")
        if self.group is not None and fold(self.group) in names:
            raise ValueError(f"{self.group!r} is both the group and a column to impute; make it one of them")
        if self.patient and fold(self.patient) in names:
            raise ValueError(
                f"{self.patient!r} is both the patient and a column to impute; make it one of them"
            )
        if self.width > MAX_WIDTH:
            raise ValueError(f"over {MAX_WIDTH} numeric columns and levels in all; leave some columns out")
        return self


@dataclass(frozen=True)
class Cells:
    """The modelled part of a table, in its own row order."""

    values: list[Floats]
    """An (n,) array for each column of the schema: numbers, or positions in `levels`. NaN is a gap.
    They may be views of the user's frame: never write to them."""
    groups: Indices
    """Each row's position in `labels`."""
    labels: tuple[str, ...]
    """The groups that occur, in canonical spelling. A missing label, or no group column, gives ""."""
    patients: NDArray[np.uint64] | None = None
    """A fingerprint of each row's patient, if the schema names their column."""

    def __len__(self) -> int:
        return len(self.groups)

    def subset(self, rows: Indices) -> "Cells":
        present, groups = np.unique(self.groups[rows], return_inverse=True)
        labels, patients = tuple(self.labels[k] for k in present), self.patients
        return Cells(
            [each[rows] for each in self.values], groups, labels, None if patients is None else patients[rows]
        )
