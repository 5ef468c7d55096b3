"""Synthetic tables for the tests of the methods, and a federation without the encryption."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cipherfill.core.cells.detection import detect_schema
from cipherfill.core.cells.frames import complete
from cipherfill.core.cells.parsing import locate_in, parse
from cipherfill.core.schema import Schema
from cipherfill.core.simulation import cut, multilevel_normal
from cipherfill.core.site.imputation import Imputation, impute_site
from cipherfill.core.study import Settings
from cipherfill.core.summary import Summary, Totals, advance

SHARED = Path(__file__).parents[3] / "shared"
NUMBERS = ["x0", "x1", "x2", "x3", "x4"]
CATEGORIES = ["c0", "c1"]
METHODS = {
    "power": {"method": "svd", "solver": "power"},
    "gram": {"method": "svd", "solver": "gram"},
    "gaussian": {"method": "gaussian"},
    "auto": {"method": "auto"},
}
every_method = pytest.mark.parametrize("options", METHODS.values(), ids=METHODS)


def mixed(seed=0, sizes=(60, 50, 40, 30), noise=0.5) -> pd.DataFrame:
    values, groups = multilevel_normal(list(sizes), 7, noise, np.random.default_rng(seed))
    return pd.DataFrame(values[:, :5], columns=NUMBERS).assign(
        c0=cut(values[:, 5], {"no": 0.6, "yes": 0.4}),
        c1=cut(values[:, 6], {"low": 0.3, "mid": 0.4, "high": 0.3}),
        site=[f"s{group}" for group in groups],
    )


def with_gaps(frame: pd.DataFrame, share=0.15, seed=0) -> pd.DataFrame:
    return frame.mask((np.random.default_rng(seed).random(frame.shape) < share) & (frame.columns != "site"))


def rmse(completed: pd.DataFrame, truth: pd.DataFrame, gappy: pd.DataFrame, columns=NUMBERS) -> float:
    """On the gaps, in standard deviations. The mean scores about 1."""
    misses = ((completed[columns] - truth[columns]) / truth[columns].std()).to_numpy()
    return float(np.sqrt(np.mean(misses[(gappy[columns].isna() & truth[columns].notna()).to_numpy()] ** 2)))


def heart() -> pd.DataFrame:
    if not (files := sorted(SHARED.glob("heart/*.csv"))):
        pytest.skip("the heart data are absent")
    codes = dict.fromkeys(["sex", "cp", "fbs", "restecg", "exang", "slope", "thal", "num"], str)
    tables = [pd.read_csv(file, dtype=codes).assign(site=file.stem) for file in files]
    return pd.concat(tables, ignore_index=True).drop(columns="patient")


@dataclass
class Run:
    schema: Schema
    tables: list[pd.DataFrame]
    imputations: list[Imputation]
    rounds: list[tuple[Summary, Totals]]
    """What the first site sent, and the totals that all sites saw."""

    @property
    def learned(self):
        return self.imputations[0].learned

    def completed(self, draw: int | None = None) -> pd.DataFrame:
        values = [each.learned.values if draw is None else each.draws[draw] for each in self.imputations]
        tables = [complete(table, self.schema, each) for table, each in zip(self.tables, values, strict=True)]
        return pd.concat(tables).sort_index()


def federate(
    frame: pd.DataFrame, min_count=0, *, pooled=False, secret="", group="site", whole_columns=True, **settings
) -> Run:
    """One party for each `site`, or one for all. Sums have the range and resolution of the secure sum."""
    locate = locate_in("the table")
    schema, _ = detect_schema([(frame, locate)], ids=["site"], group=group, by_dtype=True)
    tables = [frame] if pooled else [rows for _, rows in frame.groupby("site", dropna=False)]
    sites = [
        impute_site(
            parse(rows, schema, locate),
            schema,
            Settings(**settings),
            min_count,
            secret=f"{secret}{k}",
            turn=k if whole_columns else None,
        )
        for k, rows in enumerate(tables)
    ]
    states, rounds = [advance(steps, None) for steps in sites], []
    while isinstance(first := states[0], Summary):
        assert all(state.kind == first.kind for state in states), "the sites are out of step"
        uploads = np.array([state.flatten() for state in states])
        limit, unit = (2.0**191, 2.0**-192) if first.wide else (2.0**31, 2.0**-64)
        assert (np.abs(uploads) < limit).all()
        total = (np.rint(uploads / unit) * unit).sum(axis=0)
        rounds.append((first, first.unflatten(total)))
        states = [advance(steps, first.unflatten(total.copy())) for steps in sites]
    return Run(schema, tables, [state.result for state in states], rounds)
