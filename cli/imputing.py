"""The commands that work on one machine."""

from pathlib import Path
from typing import Annotated

import typer

from ..core.errors import InputError
from . import options as o
from .console import warn

DRAWS = 20


def impute(
    context: typer.Context,
    files: o.Files,
    out: o.Out,
    site_column: Annotated[
        str | None, o.column_option("--site-column", "Split one file into sites.", "C")
    ] = None,
    group: o.Group = None,
    patient: o.Patient = None,
    ids: o.Ids = None,
    categorical: o.Categorical = None,
    numeric: o.Numeric = None,
    missing: o.Missing = None,
    only_if: o.OnlyIf = None,
    no_fill: o.NoFill = None,
    bounds: o.Bounds = None,
    derive: o.Derive = None,
    harmonise: Annotated[
        Path | None, o.column_option("--harmonise", "Sites' own names, codes and units, in TOML.", "FILE")
    ] = None,
    study: Annotated[
        Path | None, o.column_option("--study", "Take columns and settings from a study.", "FILE")
    ] = None,
    method: Annotated[
        o.Method | None, o.model_option("--method", "Default: svd; with --formula, auto.")
    ] = None,
    solver: Annotated[o.Solver | None, o.model_option("--solver", "Default: power.")] = None,
    between: Annotated[
        str | None, o.model_option("--between", "Components between groups. Default: 2.", "N|auto")
    ] = None,
    within: Annotated[
        str | None, o.model_option("--within", "Components within groups. Default: 2.", "N|auto")
    ] = None,
    no_scale: Annotated[
        bool, o.model_option("--no-scale", "Keep numeric columns in their own units.")
    ] = False,
    no_regularize: Annotated[
        bool, o.model_option("--no-regularize", "Do not shrink the components.")
    ] = False,
    tol: Annotated[
        float | None, o.model_option("--tol", "Stop at this mean squared change. Default: 1e-8.")
    ] = None,
    max_iter: Annotated[int | None, o.model_option("--max-iter", "Default: 1000.", "N")] = None,
    seed: Annotated[int | None, o.model_option("--seed", "Makes draws repeatable.", "N")] = None,
    raw: Annotated[bool, o.model_option("--raw", "Leave imputed numbers unrounded and unclipped.")] = False,
    draws: Annotated[
        int | None, o.model_option("--draws", "Also draw M tables for multiple imputation.", "M")
    ] = None,
    formula: Annotated[
        str | None, o.in_panel("Analysis", "--formula", "In R's notation, as in 'y ~ a * b'.", "FORMULA")
    ] = None,
    family: Annotated[o.Family, o.in_panel("Analysis", "--family", "Default: gaussian.")] = o.Family.gaussian,
    common_intercept: Annotated[
        bool, o.in_panel("Analysis", "--common-intercept", "One for all sites, and not one each.")
    ] = False,
    cluster: Annotated[
        str | None,
        o.in_panel("Analysis", "--cluster", "Robust errors: by the group, the patient or 'site'.", "C"),
    ] = None,
    robust: Annotated[bool, o.in_panel("Analysis", "--robust", "Robust errors, by row.")] = False,
    subset: Annotated[
        str | None, o.in_panel("Analysis", "--subset", "The rows to use, as in 'age >= 65'.", "CONDITION")
    ] = None,
    times: Annotated[
        list[str] | None, o.in_panel("Analysis", "--times", "When to estimate survival.", "T,T,...")
    ] = None,
    shift: Annotated[
        str | None,
        o.in_panel("Analysis", "--shift", "Shift C's draws, to see where results tip.", "C=LOW:HIGH"),
    ] = None,
    exact_analysis: Annotated[
        bool, o.in_panel("Analysis", "--exact-analysis", "With --epsilon: leave it outside the bound.")
    ] = False,
    epsilon: o.Epsilon = None,
    delta: o.Delta = None,
    min_count: Annotated[
        int | None,
        o.in_panel("Privacy", "--min-count", "Guards exact totals. Default: 5; 0 turns the guards off.", "N"),
    ] = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    header_row: o.HeaderRow = None,
    no_prefect: o.NoPrefect = False,
) -> None:
    """Fill the gaps of several sites' tables under encryption, with all parties on this machine."""
    from .jobs import impute_paths

    model = {
        "method": method and method.value,
        "solver": solver and solver.value,
        "between": between,
        "within": within,
        "scale": False if no_scale else None,
        "regularize": False if no_regularize else None,
        "tol": tol,
        "max_iter": max_iter,
        "seed": seed,
        "raw": raw or None,
        "draws": draws,
        "evaluate": context.info_name == "evaluate" or None,
    }
    analysis = {
        "formula": formula,
        "family": family.value,
        "common_intercept": common_intercept,
        "cluster": cluster,
        "robust": robust,
        "subset": subset,
        "times": o.listed(times),
        "shift": o.shift_of(shift),
        "exact": exact_analysis,
    }
    if context.info_name == "analyze" and not (formula or study):
        raise InputError("There is nothing to analyse. Give --formula, or a study that has an [[analysis]].")
    if not formula and any(value for key, value in analysis.items() if value != o.Family.gaussian):
        warn("The options of an analysis need --formula, and are ignored. Give it, or put them in the study.")
    if formula and not study:
        model |= {"method": model["method"] or "auto", "draws": DRAWS if draws is None else draws}
    results = impute_paths(
        files,
        out,
        site_column=site_column,
        study=study,
        columns=o.column_choices(ids, categorical, numeric, missing, group, patient),
        rules=o.column_rules(only_if, no_fill, bounds, derive),
        harmonise=harmonise,
        analysis=analysis if formula else None,
        overrides={
            "model": model,
            "guards": {"min_count": min_count},
            "privacy": {"epsilon": epsilon, "delta": delta},
        },
        reading={"encoding": encoding, "decimal": decimal, "sheet": sheet, "header_row": header_row},
        prefect=not no_prefect,
    )
    if any(each.error for each in results[0].imputation.answers):
        raise typer.Exit(1)


def demo(out: o.Out = Path("cipherfill-demo"), no_prefect: o.NoPrefect = False) -> None:
    """Impute a synthetic trauma registry of eight hospitals, and compare with the truth."""
    from .demo import run_demo

    run_demo(out, prefect=not no_prefect)


def apply(
    model: Annotated[Path, typer.Argument(help="A run's sites/SITE/model.json.")],
    file: Annotated[Path, typer.Argument(help="The new rows.")],
    out: o.Out,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    header_row: o.HeaderRow = None,
) -> None:
    """Fill new rows from a saved model. Nothing leaves this machine."""
    from ..storage.tables import read_table
    from ..tasks.applying import apply_model
    from .summary import show_delivered

    table = read_table(file, encoding=encoding, decimal=decimal, sheet=sheet, header_row=header_row)
    show_delivered([apply_model(model, table, out, [model, file])], out)
