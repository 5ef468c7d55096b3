"""Encrypted imputation of data frames, from Python."""

import os
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import TypeAdapter

from ..core.analyses.own_table import check_tables
from ..core.cells.detection import detect_schema, with_rules
from ..core.cells.frames import absent_values, complete
from ..core.cells.harmonising import Own, to_own, to_study
from ..core.cells.parsing import locate_in
from ..core.cells.patients import read_cells, with_patient
from ..core.errors import ConvergenceWarning, ImputationWarning, InputError
from ..core.records import validating
from ..core.schema import Floats
from ..core.study import Plan, check_sites, site_names
from ..core.study.categories import taken_for_categories
from ..storage.exchange import Exchange, Folder, Memory
from ..tasks.answers import tables_of, why_withheld
from ..tasks.delivery import gaps_left
from ..tasks.monitor import Monitor
from ..tasks.results import SiteResult, by_analysis, describe, merged_findings, non_convergence
from .local import NO_CAP, run_locally
from .plumbing.runner import Runner


@dataclass(frozen=True)
class FederatedResult:
    tables: dict[str, pd.DataFrame]
    """Each site's table, with the same rows and columns and its gaps filled."""
    absent_columns: dict[str, pd.DataFrame]
    """For each site, imputed values of the columns that only other sites have."""
    draws: dict[str, list[pd.DataFrame]]
    converged: bool
    iterations: int
    rounds: int
    bytes_per_site: int
    guards: list[dict[str, str | None]]
    privacy: dict[str, Any] | None = None
    """The bound and what was spent on what, as in run.json. None for exact totals."""
    findings: Sequence[dict[str, Any]] = ()
    analyses: Mapping[str, pd.DataFrame] | None = None
    """Named like the files of `cipherfill analyze`: "model", "model.ratios". Each table's `attrs` has the
    event, reference levels, rows and notes, as in run.json. A failure or a withheld term is warned of."""


def impute_federated(
    tables: Mapping[str, pd.DataFrame],
    *,
    group: Hashable | None = None,
    ids: Iterable[str] = (),
    categorical: Iterable[str] = (),
    only_if: Mapping[Any, Any] | None = None,
    no_fill: Iterable[Hashable] | None = None,
    bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
    derived: Mapping[Any, str] | None = None,
    harmonise: Mapping[str, Mapping[str, Mapping[str, Any]]] | None = None,
    method: str = "svd",
    solver: str = "power",
    n_between: int | str = 2,
    n_within: int | str = 2,
    scale: bool = True,
    regularize: bool = True,
    tol: float = 1e-8,
    max_iter: int = 1000,
    raw: bool = False,
    random_state: int | None = None,
    min_count: int = 5,
    draws: int = 0,
    analyses: Iterable[Mapping[str, Any]] = (),
    epsilon: float | None = None,
    delta: float = 1e-6,
    patient: Hashable | None = None,
    exchange: str | os.PathLike[str] | None = None,
    prefect: bool = False,
) -> FederatedResult:
    """Impute one table a site under encryption, with all parties in this process.

    The model's parameters and the columns' rules are those of `MultilevelImputer`. The others:

    group : a column that names groups inside a site. Without it, each site is one group.
    ids, categorical : columns to pass through, and numeric columns to treat as categories.
    harmonise : for a site, how it writes the columns: {"lyon": {"sex": {"codes": {1: "M", 2: "F"}}}}.
    epsilon, delta : the bound of differential privacy on the totals. Without `epsilon` they are exact.
    patient : the column that tells patients apart, for that bound. "" says that each row is one.
    min_count : the threshold of the guards on exact totals. 0 turns them off, and gives the pooled result.
    draws : the number of tables to draw for multiple imputation.
    analyses : the questions, as in [{"formula": "y ~ a * b", "family": "binomial"}]. Each takes the keys of
        a study's [[analysis]]. They get 20 draws, unless `draws` says otherwise.
    exchange : a folder in which to keep the messages, for `cipherfill audit`.
    prefect : whether to record the run in Prefect.
    """
    if not isinstance(tables, Mapping) or not all(isinstance(each, pd.DataFrame) for each in tables.values()):
        raise InputError("Expected a DataFrame for each site, as in {'lyon': a, 'lille': b}.")
    check_sites(len(tables))
    analyses = list(analyses)
    with validating("harmonise"):
        own = TypeAdapter(dict[Any, dict[str, Own]]).validate_python(harmonise or {})
    for unknown in own.keys() - tables.keys():
        raise InputError(f"harmonise names {unknown!r}, which is not one of the tables. Correct it.")
    frames = [
        (to_study(frame, own.get(key, {}), None, locate_in(str(key))), locate_in(str(key)))
        for key, frame in tables.items()
    ]
    detect = partial(
        detect_schema,
        frames,
        ids=_names(ids),
        group=None if group is None else str(group),
        patient=None if patient is None else str(patient),
        by_dtype=True,
    )
    schema, passed = detect(categorical=(categorical := _names(categorical)))
    if categories := taken_for_categories(analyses, schema):
        schema, passed = detect(categorical=[*categorical, *categories])
    schema = with_rules(schema, only_if=only_if, no_fill=no_fill, bounds=bounds, derived=derived)
    privacy = None if epsilon is None else {"epsilon": epsilon, "delta": delta}
    if privacy:
        schema = with_patient(schema, [frame for frame, _ in frames], passed)
    model = {
        "method": method,
        "solver": solver,
        "between": n_between,
        "within": n_within,
        "scale": scale,
        "regularize": regularize,
        "tol": tol,
        "max_iter": max_iter,
        "raw": raw,
        "seed": random_state,
        "draws": draws or (20 if analyses else 0),
    }
    guards = {"min_count": min_count, "max_rounds": NO_CAP}
    with validating("impute_federated"):
        plan = Plan.model_validate(
            {"table": schema, "model": model, "guards": guards, "privacy": privacy, "analysis": analyses}
        )
    names = site_names([str(key) for key in tables])
    cells = {
        name: read_cells(frame, plan, locate) for name, (frame, locate) in zip(names, frames, strict=True)
    }
    check_tables(plan, cells)
    if exchange is not None:
        Path(exchange).mkdir(parents=True, exist_ok=True)
    store = Exchange(Memory() if exchange is None else Folder(Path(exchange), durable=False), pauses=())

    results = Runner(Monitor(), prefect).on_one_machine(
        plan, lambda monitor: run_locally(cells, plan, store, monitor)
    )
    facts = describe(results)
    notices = (
        [f"{each.column!r}: {each.message}" for each in merged_findings(results)]
        + facts["notices"]
        + [
            notice
            for each in results
            for notice in gaps_left(each.name, schema, each.imputation.learned.values)
        ]
    )
    notices += [
        f"Analysis {each.analysis.name!r}: {note}"
        for each in results[0].imputation.answers
        for note in filter(None, [each.error, *why_withheld(each)])
    ]
    for notice in notices:
        warnings.warn(notice, ImputationWarning, stacklevel=2)
    if not facts["converged"]:
        warnings.warn(non_convergence(facts["iterations"]), ConvergenceWarning, stacklevel=2)
    imputations = {key: result.imputation for key, result in zip(tables, results, strict=True)}

    def completed(key: str, values: list[Floats]) -> pd.DataFrame:
        return complete(tables[key], *to_own(tables[key], own.get(key, {}), schema, values))

    return FederatedResult(
        tables={key: completed(key, each.learned.values) for key, each in imputations.items()},
        absent_columns={
            key: absent_values(frame, schema, each.learned.values)
            for (key, each), (frame, _) in zip(imputations.items(), frames, strict=True)
        },
        analyses=_analyses(results, facts["analyses"]),
        draws={key: [completed(key, draw) for draw in each.draws] for key, each in imputations.items()},
        **{
            name: facts[name]
            for name in (
                "converged",
                "iterations",
                "rounds",
                "bytes_per_site",
                "guards",
                "privacy",
                "findings",
            )
        },
    )


def _analyses(results: Sequence[SiteResult], facts: list[dict[str, Any]]) -> dict[str, pd.DataFrame]:
    tables = {}
    for answers, about in zip(by_analysis(results), facts, strict=True):
        for kind, table in tables_of(answers).items():
            table.attrs.update(about.items())
            tables[f"{about['name']}.{kind}".rstrip(".")] = table
    return tables


def _names(given: Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else [str(each) for each in given]
