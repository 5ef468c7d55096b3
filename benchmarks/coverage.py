"""Are the draws honest about what is unknown? Coverage of intervals, on synthetic and real data."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from cipherfill.core.schema import Cells, Column, Floats, Indices, Schema
from cipherfill.core.study import Plan, Privacy, Settings

from . import ours
from .datasets import PAGE, hide_columns, real_data, sample
from .page import publish, table
from .simulated import run_study, seeded_noise

RUNS, DRAWS = 300, 5
REAL = ("penguins", "opt", "heart", "IMPACT", "GUSTO", "rotterdam", "NMES", "MedExp")
REAL_ROWS, REAL_RUNS = 1500, 10
# A column is counted as skewed from this coefficient.
SKEWED = 1
SLOPE, SKEW = 0.5, 0.5
SCHEMA = Schema(
    columns=(
        *(Column(name=name, type="numeric") for name in ("x", "y", "z")),
        Column(name="c", type="categorical", levels=("low", "high")),
    ),
)


@dataclass(frozen=True)
class Scenario:
    absent: str | None = None
    """The column that the first site lacks."""
    skewed: bool = False
    epsilon: float | None = None
    rows: int = 600
    sites: int = 5


SCENARIOS = [
    Scenario(),
    Scenario("x"),
    Scenario(skewed=True),
    Scenario(epsilon=3),
    Scenario("y", epsilon=3, rows=2000),
    Scenario(skewed=True, epsilon=3),
]


def simulate(scenario: Scenario, random: np.random.Generator) -> tuple[Cells, float]:
    """Cells with about 30% of x, y and c missing, depending on z; and the true mean of y at these sites."""
    groups = np.repeat(np.arange(scenario.sites), scenario.rows // scenario.sites)
    effects = 0.5 * random.standard_normal((3, scenario.sites))
    x, y, z = effects[:, groups] + random.standard_normal((3, len(groups)))
    y += SLOPE * x
    z += 0.5 * (x + y)
    c = (x + random.standard_normal(len(x)) > 0).astype(float)
    means = effects[1] + SLOPE * effects[0]
    if scenario.skewed:
        y, means = np.exp(SKEW * y), np.exp(SKEW * means + SKEW**2 * (1 + SLOPE**2) / 2)
    chance = 1 / (1 + np.exp(1.1 - 0.7 * z))
    for name, values in {"x": x, "y": y, "c": c}.items():
        values[(random.random(len(x)) < chance) | ((groups == 0) & (name == scenario.absent))] = np.nan
    return Cells([x, y, z, c], groups, tuple(map(str, range(scenario.sites)))), means.mean()


def estimates(scenario: Scenario, x: Floats, y: Floats, groups: Indices) -> list[tuple[float, float, float]]:
    """The mean of y, and its slope on x within sites; each with its variance and degrees of freedom."""

    def centred(values: Floats) -> Floats:
        return values - (np.bincount(groups, values) / np.bincount(groups))[groups]

    freedom, x, outcome = (
        len(y) - scenario.sites,
        centred(x),
        centred(np.log(y) / SKEW if scenario.skewed else y),
    )
    slope = x @ outcome / (x @ x)
    return [
        (y.mean(), np.sum(centred(y) ** 2) / freedom / len(y), freedom),
        (slope, np.sum((outcome - slope * x) ** 2) / (freedom - 1) / (x @ x), freedom - 1),
    ]


def rubin(by_draw: Floats) -> tuple[Floats, Floats]:
    """Pooled estimates and the half-widths of their 95% intervals, with Barnard and Rubin's freedom."""
    values, variances, freedom = by_draw.T
    m = len(by_draw)
    between = (1 + 1 / m) * values.var(axis=1, ddof=1)
    total = variances.mean(axis=1) + between
    share, complete = between / total, freedom[:, 0]
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return values.mean(axis=1), stats.t.ppf(0.975, 1 / (share**2 / (m - 1) + 1 / observed)) * np.sqrt(total)


def covered(scenario: Scenario, seed: int) -> Floats:
    cells, mean = simulate(scenario, np.random.default_rng(seed))
    privacy = Privacy(epsilon=scenario.epsilon) if scenario.epsilon else None
    plan = Plan(
        table=SCHEMA, model=Settings(method="gaussian", draws=DRAWS, tol=1e-4, seed=seed), privacy=privacy
    )
    sites = run_study(
        [cells.subset(np.flatnonzero(cells.groups == k)) for k in range(scenario.sites)], plan, seed
    )
    draws = [np.hstack([each.draws[m][:2] for each in sites]) for m in range(DRAWS)]
    pooled, margins = rubin(np.array([estimates(scenario, x, y, cells.groups) for x, y in draws]))
    return np.abs(pooled - [mean, SLOPE]) <= margins


def absent_means(truth: pd.DataFrame, epsilon: float | None, seed: int) -> Iterator[tuple[str, bool]]:
    """For each column that sites lose: its kind, and whether the draws' interval holds their mean of it.

    A category's mean is the share of its commonest level.
    """
    visible = hide_columns(truth, np.random.default_rng(seed))
    _, *draws = ours.with_draws(visible, epsilon, method="gaussian", draws=DRAWS, tol=1e-4, seed=seed)
    for name, column in truth.items():
        hidden = visible[name].isna() & column.notna()
        values = pd.DataFrame([each[name][hidden].to_numpy() for each in (truth, *draws)])
        if values.empty or values.isna().any(axis=None):
            continue
        if column.dtype == float:
            kind = "Skewed numbers" if abs(column.skew()) >= SKEWED else "Other numbers"
        else:
            kind, values = "Categories", values == column.mode()[0]
        true, *means = values.mean(axis=1)
        margin = stats.t.ppf(0.975, DRAWS - 1) * np.sqrt(1 + 1 / DRAWS) * np.std(means, ddof=1)
        yield kind, abs(np.mean(means) - true) <= margin


def run(options: argparse.Namespace) -> None:
    for name, section in (("absent means", real), ("rubin", synthetic)):
        with seeded_noise():
            publish(PAGE, name, table(list(section(options))), options)


def real(options: argparse.Namespace) -> Iterator[dict[str, object]]:
    tables = [sample(each, REAL_ROWS) for name, each in real_data(options).items() if name in REAL]
    for epsilon in (None, 3, 1):
        seeds = range(1 if options.quick else REAL_RUNS)
        found = [each for truth in tables for seed in seeds for each in absent_means(truth, epsilon, seed)]
        by_kind = pd.DataFrame(found, columns=["kind", "held"]).groupby("kind").held
        yield {"Totals": _totals(epsilon)} | {
            kind: f"{held.mean():.0%} of {len(held)}" for kind, held in by_kind
        }


def _totals(epsilon: float | None) -> str:
    return f"ε = {epsilon:g}" if epsilon else "Exact"


def synthetic(options: argparse.Namespace) -> Iterator[dict[str, object]]:
    for each in SCENARIOS:
        mean, slope = np.mean([covered(each, seed) for seed in range(20 if options.quick else RUNS)], axis=0)
        yield {
            "Totals": _totals(each.epsilon),
            "Rows": f"{each.rows:,}",
            "y": "skewed" if each.skewed else "normal",
            "Absent at a site": each.absent or "",
            "Mean of y": f"{mean:.1%}",
            "Slope": f"{slope:.1%}",
        }
