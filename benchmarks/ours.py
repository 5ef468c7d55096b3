"""cipherfill on a data set that is dealt to sites, under encryption."""

import warnings
from typing import Any

import pandas as pd

from cipherfill import ImputationWarning, MultilevelImputer, impute_federated

from .datasets import GROUP, sites_of


def federated(frame: pd.DataFrame, **options: Any) -> list[pd.DataFrame]:
    """The completed table, then any draws. Each row is a patient. What stays empty gets the mean."""
    tables = {str(site): rows for site, rows in frame.groupby(sites_of(frame))}
    with warnings.catch_warnings(action="ignore", category=ImputationWarning):
        result = impute_federated(tables, group=GROUP, patient="", **options)
    versions = [result.tables.values(), *zip(*result.draws.values(), strict=True)]
    return [_or_the_mean(pd.concat(each).loc[frame.index], frame) for each in versions]


def alone(frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=ImputationWarning):
        sites = [
            MultilevelImputer(GROUP, **options).fit_transform(rows)
            for _, rows in frame.groupby(sites_of(frame))
        ]
    return _or_the_mean(pd.concat(sites).loc[frame.index], frame)


def _or_the_mean(completed: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    return completed.fillna(frame.select_dtypes(float).mean())
