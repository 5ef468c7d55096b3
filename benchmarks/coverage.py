"""Are the draws honest about what is unknown? Coverage of intervals, on synthetic data."""

import argparse
from dataclasses import dataclass

import numpy as np
from scipy import stats

from cipherfill.core.schema import Cells, Column, Floats, Indices, Schema
from cipherfill.core.study import Plan, Privacy, Settings

from .datasets import PAGE
from .page import publish, table
from .simulated import run_study

RUNS, DRAWS = 300, 5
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


def run(options: argparse.Namespace) -> None:
    rows = []
    for each in SCENARIOS:
        mean, slope = np.mean([covered(each, seed) for seed in range(20 if options.quick else RUNS)], axis=0)
        rows.append(
            {
                "Totals": f"ε = {each.epsilon:g}" if each.epsilon else "Exact",
                "Rows": each.rows,
                "y": "skewed" if each.skewed else "normal",
                "Absent at a site": each.absent or "",
                "Mean of y": f"{mean:.1%}",
                "Slope": f"{slope:.1%}",
            }
        )
    publish(PAGE, "rubin", table(rows), options)
