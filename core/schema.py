"""The columns that all sites agree to model, and a table reduced to them."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, FiniteFloat, model_validator

from .conditions import Conditions
from .expressions import parse_expression

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

MAX_LEVELS = 1_000
MAX_WIDTH = 5_000
MAX_MAGNITUDE = 1e24


def fold(name: str) -> str:
    """The form in which names are compared: without regard to case or spacing."""
    return " ".join(unicodedata.normalize("NFC", name).split()).casefold()


def _checked_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
        raise ValueError("use up to 64 letters, digits, '-' and '_', starting with a letter or digit")
    return name


Name = Annotated[str, AfterValidator(_checked_name)]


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
    only_if: Conditions = ()
    no_fill: bool = False
    formula: str | None = None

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

    def position(self, name: str) -> int | None:
        return next((at for at, each in enumerate(self.columns) if fold(each.name) == fold(name)), None)

    def gates_first(self) -> list[int]:
        """The columns that have conditions, each after those that its conditions name."""
        gates = {
            at: [self.position(name) for name, _ in each.only_if]
            for at, each in enumerate(self.columns)
            if each.only_if
        }
        return [at for at in TopologicalSorter(gates).static_order() if at in gates and at is not None]

    def inputs_first(self) -> list[int]:
        """The columns that have formulas, each after those that its formula names."""
        inputs = {
            at: [self.position(name) for name in parse_expression(each.formula).names()]
            for at, each in enumerate(self.columns)
            if each.formula
        }
        return [at for at in TopologicalSorter(inputs).static_order() if at in inputs and at is not None]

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
        for column in self.columns:
            if column.formula is not None:
                self._check_formula(column, column.formula)
        for rules, in_order in (("only_if rules", self.gates_first), ("formulas", self.inputs_first)):
            try:
                in_order()
            except CycleError as error:
                circle = ", ".join(repr(self.columns[at].name) for at in error.args[1][1:])
                raise ValueError(f"the {rules} of {circle} go round in a circle; remove one") from None
        return self

    def _check_formula(self, column: Column, formula: str) -> None:
        tree = parse_expression(formula)
        tree.evaluate(lambda name: 1.0)
        inputs = [self.position(name) for name in tree.names()]
        if not (column.numeric and inputs) or any(
            at is None or not self.columns[at].numeric for at in inputs
        ):
            raise ValueError(
                f"{column.name!r} has a formula, so it and all that the formula names must be numeric columns"
            )


class Remedy(Record):
    """An option that settles a finding, in parts, so that one option can settle many."""

    option: str
    items: tuple[str, ...]
    ending: str = ""
    shortcuts: tuple[str, ...] = ()
    """They stand in for the items if all the findings have some."""


class Finding(Record):
    """A likely mistake in a site's table. It may quote a cell, so it stays at the site."""

    column: str
    kind: str
    message: str
    cause: str | None = Field(default=None, exclude=True)
    """Findings of one kind and cause get one message. None if the column itself is the cause."""
    detail: str = Field(default="", exclude=True)
    """What such a message says of this column."""
    remedy: Remedy | None = Field(default=None, exclude=True)
    parts: tuple["Finding", ...] = Field(default=(), exclude=True)
    """Those that such a message stands for."""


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
    blank: Mapping[int, Flags] | None = None
    """By position: the cells that are known not to apply. They are NaN, and are never filled."""
    findings: tuple[Finding, ...] = ()
    """What only the frame shows."""

    def __len__(self) -> int:
        return len(self.groups)

    def subset(self, rows: Indices) -> "Cells":
        present, groups = np.unique(self.groups[rows], return_inverse=True)
        return Cells(
            [each[rows] for each in self.values],
            groups,
            tuple(self.labels[k] for k in present),
            None if self.patients is None else self.patients[rows],
            {position: flags[rows] for position, flags in (self.blank or {}).items()},
            self.findings,
        )
