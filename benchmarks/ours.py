"""cipherfill on a data set that is dealt to sites."""

import warnings
from typing import Any

import pandas as pd

from cipherfill import ImputationWarning, MultilevelImputer, impute_federated
from cipherfill.core.cells.detection import detect_schema
from cipherfill.core.cells.frames import complete
from cipherfill.core.cells.parsing import locate_in, parse
from cipherfill.core.study import Plan, Privacy, Settings

from .datasets import GROUP, sites_of
from .peers import mean
from .simulated import run_study


def federated(frame: pd.DataFrame, **options: Any) -> list[pd.DataFrame]:
    """Encrypted: the completed table, then any draws. Each row is a patient."""
    tables = {str(site): rows for site, rows in frame.groupby(sites_of(frame))}
    with warnings.catch_warnings(action="ignore", category=ImputationWarning):
        result = impute_federated(tables, group=GROUP, patient="", **options)
    versions = [result.tables.values(), *zip(*result.draws.values(), strict=True)]
    return [_or_the_mean(pd.concat(each).loc[frame.index], frame) for each in versions]


def simulated(
    frame: pd.DataFrame, epsilon: float | None = None, reserve: float | None = None, **settings: Any
) -> pd.DataFrame:
    """The same completed table in less time: the sites' totals are added in the clear."""
    return _or_the_mean(with_draws(frame, epsilon, reserve, **settings)[0], frame)


def with_draws(
    frame: pd.DataFrame, epsilon: float | None = None, reserve: float | None = None, **settings: Any
) -> list[pd.DataFrame]:
    """Likewise: the completed table, then any draws. What the sites leave empty stays so."""
    locate, tables = locate_in("the table"), [rows for _, rows in frame.groupby(sites_of(frame))]
    schema = detect_schema([(frame, locate)], group=GROUP, by_dtype=True)[0].model_copy(
        update={"patient": ""}
    )
    privacy = Privacy(epsilon=epsilon, exact=epsilon is None, reserve=reserve)
    plan = Plan(table=schema, model=Settings(**settings), privacy=privacy)
    results = run_study([parse(rows, schema, locate) for rows in tables], plan, seed=0)
    sites = [
        [complete(rows, schema, values) for values in (each.learned.values, *each.draws)]
        for rows, each in zip(tables, results, strict=True)
    ]
    return [pd.concat(each).loc[frame.index] for each in zip(*sites, strict=True)]


def alone(frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=ImputationWarning):
        sites = [
            MultilevelImputer(GROUP, **options).fit_transform(rows)
            for _, rows in frame.groupby(sites_of(frame))
        ]
    return _or_the_mean(pd.concat(sites).loc[frame.index], frame)


def _or_the_mean(completed: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """What stays empty gets the pooled mean, or the commonest level."""
    return completed.fillna(mean(frame))
