"""Options that several commands share."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import InputError


class Method(StrEnum):
    svd = "svd"
    gaussian = "gaussian"
    forest = "forest"
    auto = "auto"


class Family(StrEnum):
    gaussian = "gaussian"
    binomial = "binomial"
    poisson = "poisson"
    cox = "cox"
    describe = "describe"
    km = "km"


class Solver(StrEnum):
    power = "power"
    gram = "gram"


def in_panel(panel: str, name: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def column_option(name: str, text: str, metavar: str = "C,...") -> Any:
    return in_panel("Columns", name, text, metavar)


def model_option(name: str, text: str, metavar: str | None = None) -> Any:
    return in_panel("Model", name, text, metavar)


Epsilon = Annotated[
    float | None,
    in_panel("Privacy", "--epsilon", "Noise the totals to this bound. Default: exact totals.", "E"),
]
Delta = Annotated[float | None, in_panel("Privacy", "--delta", "The bound's δ. Default: 1e-6.", "D")]
Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="One table a site.")]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where to write.")]
NoPrefect = Annotated[bool, typer.Option("--no-prefect", help="Run the same protocol without Prefect.")]
HomeFolder = Annotated[
    Path, typer.Option("--home", metavar="DIR", envvar="CIPHERFILL_HOME", help="This party's private folder.")
]

Group = Annotated[
    str | None, column_option("--group", "Groups inside a site. Default: the site is the group.", "C")
]
Patient = Annotated[
    str | None, column_option("--patient", 'Tells patients apart, for --epsilon. "": each row is one.', "C")
]
Ids = Annotated[list[str] | None, column_option("--id", "Columns that pass through untouched.")]
Categorical = Annotated[list[str] | None, column_option("--categorical", "Columns to treat as categories.")]
Numeric = Annotated[list[str] | None, column_option("--numeric", "Columns to treat as numbers.")]
Missing = Annotated[
    list[str] | None,
    column_option(
        "--missing", "Further codes for a missing value. C=CODE is for that column alone.", "CODE,..."
    ),
]

OnlyIf = Annotated[
    list[str] | None,
    column_option(
        "--only-if",
        "C applies to those rows alone, as in births:sex=F or 'injury:falls>0'. Repeatable.",
        "C,...:CONDITION",
    ),
]
NoFill = Annotated[
    list[str] | None, column_option("--no-fill", "Columns that predict, and are never filled.")
]
Bounds = Annotated[
    list[str] | None,
    column_option("--bounds", "Fill within these; either may be empty. Repeatable.", "C=LOW:HIGH"),
]
Derive = Annotated[
    list[str] | None, column_option("--derive", "C follows from a formula. Repeatable.", "C=FORMULA")
]

HeaderRow = Annotated[
    int | None, in_panel("Files", "--header-row", "The row of the names. Labels below it are skipped.", "N")
]
Encoding = Annotated[
    str | None, in_panel("Files", "--encoding", "A text file's encoding, such as cp1252.", "NAME")
]
Decimal = Annotated[
    str | None, in_panel("Files", "--decimal", "The decimal mark: a point or a comma.", "MARK")
]
Sheet = Annotated[str | None, in_panel("Files", "--sheet", "The sheet of a workbook.", "NAME")]


def listed(values: list[str] | None) -> list[str]:
    """An option may be repeated, hold commas, or both."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def column_choices(
    ids: list[str] | None,
    categorical: list[str] | None,
    numeric: list[str] | None,
    missing: list[str] | None,
    group: str | None,
    patient: str | None,
) -> dict[str, Any]:
    """The arguments of `detect_schema`."""
    lists = {"ids": ids, "categorical": categorical, "numeric": numeric, "missing": missing}
    return {name: listed(values) for name, values in lists.items()} | {"group": group, "patient": patient}


def column_rules(
    only_if: list[str] | None, no_fill: list[str] | None, bounds: list[str] | None, derive: list[str] | None
) -> dict[str, Any]:
    """The arguments of `with_rules`."""
    conditions: dict[str, list[str]] = {}
    for name, condition in _split(
        only_if, r"([^=]+):([^:=]+(?:[=<>]|%in%).*)", "--only-if COLUMN:OTHER=LEVEL"
    ):
        conditions.setdefault(name, []).append(condition)
    ends = _split(bounds, r"(.+)=([^:=]*):([^:=]*)", "--bounds COLUMN=LOW:HIGH")
    return {
        "only_if": conditions,
        "no_fill": listed(no_fill),
        "bounds": {name: (low or None, high or None) for name, low, high in ends},
        "derived": dict(_split(derive, r"([^=]+)=(.+)", "--derive COLUMN=FORMULA")),
    }


def shift_of(option: str | None) -> dict[str, str] | None:
    for column, low, high in _split(
        [option] if option else [], r"(.+)=([^:=]+):([^:=]+)", "--shift COLUMN=LOW:HIGH"
    ):
        return {"column": column, "low": low, "high": high}
    return None


def _split(values: list[str] | None, pattern: str, form: str) -> list[Any]:
    matches = [(value, re.fullmatch(pattern, value)) for value in values or ()]
    for value, match in matches:
        if not match:
            raise InputError(f"{value!r} cannot be read. Write it as {form}.")
    return [[each.strip() for each in match.groups()] for _, match in matches if match]
