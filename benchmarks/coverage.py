"""Are the draws honest about what is unknown? Coverage of intervals, on synthetic and real data."""

import argparse
from dataclasses import dataclass

import numpy as np
from scipy import stats

from cipherfill.core.estimator import MultilevelImputer
from cipherfill.core.imputation import impute_site
from cipherfill.core.schema import Cells, Column, Floats, Indices, Schema
from cipherfill.core.study import Settings
from cipherfill.core.summary import run_in_the_clear

from .datasets import GROUP, PAGE, hide, real_data
from .page import publish, table

DRAWS = 10
SLOPE = 0.5
SCHEMA = Schema(
    columns=(
        *(Column(name=name, type="numeric") for name in ("x", "y", "z")),
        Column(name="c", type="categorical", levels=("low", "high")),
    ),
    group=GROUP,
)


@dataclass(frozen=True)
class Scenario:
    gaps: str
    sites: int
    absent: str | None = None
    """The column that the first site lacks."""
    rows: int = 400


SCENARIOS = [
    Scenario("MCAR", 8),
    Scenario("MAR", 8),
    Scenario("MCAR", 8, "x"),
    Scenario("MAR", 8, "y"),
    Scenario("MAR", 4, "y"),
    Scenario("MAR", 20, "y"),
]


def simulate(scenario: Scenario, random: np.random.Generator) -> tuple[Cells, Floats]:
    """Cells with about 30% of x, y and c missing, and each site's true mean of y. z has no gaps."""
    groups = np.repeat(np.arange(scenario.sites), scenario.rows // scenario.sites)
    effects = 0.5 * random.standard_normal((3, scenario.sites))
    x, y, z = effects[:, groups] + random.standard_normal((3, len(groups)))
    y += SLOPE * x
    z += 0.5 * (x + y)
    c = (x + random.standard_normal(len(x)) > 0).astype(float)
    chance = 0.3 if scenario.gaps == "MCAR" else 1 / (1 + np.exp(1.1 - 0.7 * z))
    for name, values in {"x": x, "y": y, "c": c}.items():
        values[(random.random(len(x)) < chance) | ((groups == 0) & (name == scenario.absent))] = np.nan
    labels = tuple(map(str, range(scenario.sites)))
    return Cells([x, y, z, c], groups, labels), effects[1] + SLOPE * effects[0]


def estimates(x: Floats, y: Floats, groups: Indices) -> list[tuple[float, float, float]]:
    """From one complete table, each with its variance and degrees of freedom: the mean of y at these
    sites, its mean over all sites that might have joined, and its slope on x within sites."""
    sizes = np.bincount(groups)
    sites, freedom = len(sizes), len(groups) - len(sizes)
    means = np.bincount(groups, y) / sizes
    x, y = x - (np.bincount(groups, x) / sizes)[groups], y - means[groups]
    slope = x @ y / (x @ x)
    return [
        (means.mean(), y @ y / freedom / len(y), freedom),
        (means.mean(), means.var(ddof=1) / sites, sites - 1),
        (slope, np.sum((y - slope * x) ** 2) / (freedom - 1) / (x @ x), freedom - 1),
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
    cells, means = simulate(scenario, np.random.default_rng(seed))
    steps = impute_site(cells, SCHEMA, Settings(draws=DRAWS, tol=1e-2), min_count=5, secret=str(seed))
    (imputation,) = run_in_the_clear([steps])
    pooled, margins = rubin(np.array([estimates(x, y, cells.groups) for x, y, *_ in imputation.draws]))
    return np.abs(pooled - [means.mean(), 0, SLOPE]) <= margins


def simulated_rows(runs: int) -> list[dict[str, object]]:
    rows = []
    for each in SCENARIOS:
        shares = np.mean([covered(each, seed) for seed in range(runs)], axis=0)
        names = ("Mean, these sites", "Mean, all sites", "Slope")
        about = {"Gaps": each.gaps, "Sites": each.sites, "Absent at a site": each.absent or "", "Runs": runs}
        rows.append(about | {name: f"{share:.1%}" for name, share in zip(names, shares, strict=True)})
    return rows


def real_rows(options: argparse.Namespace) -> list[dict[str, object]]:
    rows = []
    for name, truth in real_data(options.heart).items():
        numbers, inside = truth.select_dtypes(float), []
        for seed in range(1 if options.quick else 3):
            visible = hide(truth, 0.1, np.random.default_rng(seed))
            draws = MultilevelImputer(GROUP).fit(visible).draw(visible, m=99)
            # The 5th and 95th of 99 draws enclose one more draw 90% of the time.
            low, high = np.sort([each[numbers.columns] for each in draws], axis=0)[[4, 94]]
            hidden = (visible[numbers.columns].isna() & numbers.notna()).to_numpy()
            inside += list(((low <= numbers) & (numbers <= high)).to_numpy()[hidden])
        rows.append({"Data": name, "Hidden numbers": len(inside), "Inside": f"{np.mean(inside):.1%}"})
    return rows


def run(options: argparse.Namespace) -> None:
    publish(PAGE, "rubin", table(simulated_rows(20 if options.quick else 1000)), options)
    publish(PAGE, "intervals", table(real_rows(options)), options)
