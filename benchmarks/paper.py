"""The simulation study of Husson, Josse, Narasimhan and Robin, on synthetic data from their model."""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cipherfill.core.simulation import cut, multilevel_normal

from . import peers
from .datasets import GROUP, PAGE, errors, hide
from .page import publish, table
from .repeats import repeat

OURS, ALONE = "`svd`", "Separate"
FAST = {
    OURS: partial(peers.multilevel, raw=True),
    "`gaussian`": partial(peers.multilevel, method="gaussian", raw=True),
    "Mean": peers.mean,
    ALONE: peers.separate,
    "Global": partial(peers.global_svd, with_group=False),
    "Global with group": partial(peers.global_svd, with_group=True),
}
SLOW = {"Forests": peers.forests}
NUMERIC_ONLY = {package: partial(peers.in_r, package=package) for package in ("jomo", "mice")}


@dataclass(frozen=True)
class Design:
    groups: int = 5
    rows: int = 20
    columns: int = 10
    categorical: int = 0
    noise: float = 1
    missing: float = 0.3

    def simulate(self, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A complete table, and the same with gaps."""
        random = np.random.default_rng(seed)
        values, groups = multilevel_normal([self.rows] * self.groups, self.columns, self.noise, random)
        truth = pd.DataFrame(values).add_prefix("x")
        for j in range(self.categorical):
            truth[f"x{j}"] = cut(values[:, j], dict.fromkeys("abc", 1 / 3)).astype("category")
        truth.insert(0, GROUP, groups)
        return truth, hide(truth, self.missing, random)

    def imputers(self, slow: bool) -> dict[str, peers.Imputer]:
        return FAST | (SLOW | ({} if self.categorical else NUMERIC_ONLY) if slow else {})


NUMERIC, MIXED = Design(), Design(rows=30, categorical=5, missing=0.2)
# Each design changes one thing in the one that the paper shows.
VARIATIONS = {
    NUMERIC: {"columns": [5, 30], "noise": [2], "missing": [0.1, 0.4]},
    MIXED: {"missing": [0.4]},
}
# For the fast imputers and for the slow ones.
MAIN_REPEATS, OTHER_REPEATS, QUICK_REPEATS = (100, 6), (30, 0), (2, 0)


@dataclass(frozen=True)
class Job:
    base: Design
    label: str
    design: Design
    seed: int
    slow: bool


def jobs(quick: bool) -> Iterator[Job]:
    for base, variations in VARIATIONS.items():
        others = {
            f"{key} {each:g}": replace(base, **{key: each}) for key in variations for each in variations[key]
        }
        for label, design in {"main": base, **others}.items():
            fast, slow = QUICK_REPEATS if quick else MAIN_REPEATS if design == base else OTHER_REPEATS
            yield from (Job(base, label, design, seed, seed < slow) for seed in range(fast))


def trial(job: Job) -> list[dict[str, object]]:
    """Each imputer's errors on one table. A peer that fails leaves no record."""
    truth, visible = job.design.simulate(job.seed)
    records = []
    for name, impute in job.design.imputers(job.slow).items():
        with suppress(peers.PeerError):
            completed = impute(visible)
            rmse, wrong = errors(truth, visible, completed)
            squared = ((completed[truth.select_dtypes(float).columns] - truth.select_dtypes(float)) ** 2).sum(
                axis=1
            )
            gaps = visible.select_dtypes(float).isna().sum(axis=1)
            by_group = squared.groupby(truth[GROUP]).sum() / gaps.groupby(truth[GROUP]).sum()
            about = {"mixed": job.base == MIXED, "design": job.label, "seed": job.seed, "imputer": name}
            records.append(about | {"rmse": rmse, "wrong": wrong, "mse by group": by_group.to_numpy()})
    return records


def comparison(records: pd.DataFrame, measure: str) -> str:
    """Our error, and each other imputer's as a multiple of ours on the tables that both imputed."""
    rows = []
    for label, results in records.groupby("design", sort=False):
        by_seed = results.pivot(index="seed", columns="imputer", values=measure)
        row = {"Design": label, OURS: f"{by_seed[OURS].mean():.3f}"}
        for name in records.imputer.unique()[1:]:
            pairs = by_seed.reindex(columns=[name, OURS]).dropna()
            row[name] = f"×{pairs[name].mean() / pairs[OURS].mean():.2f}" if len(pairs) else ""
        rows.append(row)
    return table(rows)


def gains(records: pd.DataFrame) -> pd.DataFrame:
    """(repeats, groups): how much a group's mean squared error falls when it joins the others."""
    alone, joined = (
        np.stack(records["mse by group"][records.imputer == name].tolist()) for name in (ALONE, OURS)
    )
    return pd.DataFrame(alone - joined).rename(columns=lambda group: group + 1)


def draw(records: pd.DataFrame) -> None:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    by_seed = records.pivot(index="seed", columns="imputer", values="rmse")
    ratios = {
        name.strip("`"): (by_seed[name] / by_seed[OURS]).dropna() for name in records.imputer.unique()[:0:-1]
    }
    left.boxplot(list(ratios.values()), tick_labels=list(ratios), orientation="horizontal")
    left.axvline(1, color="grey", linewidth=0.8)
    left.set(xlabel="RMSE as a multiple of svd's, table by table")
    right.boxplot(gains(records).to_numpy())
    right.axhline(0, color="grey", linewidth=0.8)
    right.set(xlabel="Group", ylabel="MSE alone less MSE together")
    (PAGE.parent / "figures").mkdir(exist_ok=True)
    figure.savefig(PAGE.parent / "figures" / "simulation.png", dpi=100)


def run(options: argparse.Namespace) -> None:
    records = pd.DataFrame(
        each for found in repeat(trial, list(jobs(options.quick)), options.dask) for each in found
    )
    numeric, mixed = records[~records.mixed], records[records.mixed]
    publish(PAGE, "numeric", comparison(numeric, "rmse"), options)
    publish(PAGE, "mixed", comparison(mixed, "rmse"), options)
    if not options.quick:
        draw(numeric[numeric.design == "main"])
