"""Bias and coverage of joint regressions, in synthetic studies where one site lacks a confounder."""

import argparse
import io
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from cipherfill.core.analyses import newton, rubin
from cipherfill.core.analyses.answer import Table
from cipherfill.core.analyses.regressions.fitting import Regression
from cipherfill.core.schema import Cells, Column, Schema
from cipherfill.core.study import Plan, Privacy, Settings
from cipherfill.core.study.analysis import Analysis, Family
from cipherfill.core.study.formula import Formula
from cipherfill.core.summary import run_in_the_clear

from .datasets import PAGE
from .page import publish, table
from .simulated import run_study

RUNS, SLOW_RUNS, DRAWS = 150, 20, 5
EFFECT = 0.5
# As uneven as the 28 cohorts of Audigier and others (2018), from 18 to 1,834 rows.
UNEVEN = tuple(np.geomspace(18, 1834, 28).round().astype(int).tolist())


@dataclass(frozen=True)
class Scenario:
    name: str
    family: Family
    formula: str
    terms: tuple[str, ...]
    """Each has a true coefficient of EFFECT."""
    sizes: tuple[int, ...] = (500,) * 4
    epsilon: float | None = None

    def plan(self, seed: int) -> Plan:
        names = ["x", "c", "y", *["t"] * (self.family == "cox")]
        return Plan(
            table=Schema(columns=tuple(Column(name=name, type="numeric") for name in names)),
            model=Settings(method="gaussian", draws=DRAWS, tol=1e-4, seed=seed),
            privacy=Privacy(epsilon=self.epsilon) if self.epsilon else None,
            analysis=(Analysis(formula=self.formula, family=self.family),),
        )

    def simulate(self, seed: int) -> list[Cells]:
        """x goes with the confounder c. Both go missing by the outcome, and the first site lacks c."""
        random, sites = np.random.default_rng(seed), []
        for number, rows in enumerate(self.sizes):
            c, x, noise = 0.3 * random.standard_normal((3, 1)) + random.standard_normal((3, rows))
            x = 0.5 * c + 0.87 * x
            predictor, time = EFFECT * (x + c) + random.normal(0, 0.3), []
            if self.family == "binomial":
                y = 1.0 * (random.random(rows) < expit(predictor + EFFECT * x * c - 0.5))
            elif self.family == "cox":
                death, censoring = random.exponential(np.exp(-predictor)), random.exponential(1.5, rows)
                y, time = 1.0 * (death < censoring), [np.minimum(death, censoring)]
            else:
                y = predictor + random.normal(0, 0.2) * x + noise
            x[random.random(rows) < expit(-1.8 + 0.8 * y)] = np.nan
            c[(random.random(rows) < expit(-1.8 + 0.8 * y)) | (number == 0)] = np.nan
            sites.append(Cells([x, c, y, *time], np.zeros(rows, dtype=np.intp), ("",)))
        return sites


LOGISTIC = "binomial", "y ~ x * c", ("x", "x:c")
SCENARIOS = [
    Scenario("Logistic", *LOGISTIC),
    Scenario("Cox", "cox", "Surv(t, y) ~ x + c", ("x",)),
    Scenario("Logistic, ε = 3", *LOGISTIC, sizes=(2500,) * 4, epsilon=3),
    Scenario("Random slopes", "gaussian", "y ~ x + c", ("x",), sizes=tuple(np.roll(UNEVEN, 8).tolist())),
]


def ours(scenario: Scenario, seed: int) -> dict[str, Table]:
    (answer,) = run_study(scenario.simulate(seed), scenario.plan(seed), seed)[0].answers
    found = {"cipherfill": answer.random_effects if scenario.family == "gaussian" else answer.pooled}
    return (
        found
        if scenario.epsilon
        else found | {"Complete cases": fitted(scenario, [[each.values] for each in scenario.simulate(seed)])}
    )


def fitted(scenario: Scenario, sites: list[list[list[np.ndarray]]]) -> Table:
    """The same joint fit, on each site's tables from another source."""
    plan = scenario.plan(0)
    formula = Formula.of(plan.analysis[0], plan.table)
    recorded = np.ones(len(formula.labels), dtype=bool)
    fit = run_in_the_clear(
        [Regression(formula).fit(each, newton.start(formula), recorded) for each in sites]
    )[0]
    if scenario.family == "gaussian":
        return fit.random_effects
    return rubin.pool_estimates(formula.labels, [fit.estimate])


def others(scenario: Scenario, seed: int) -> dict[str, Table]:
    """Each site imputing alone, which drops the one that lacks c; and pooled rows in R."""
    sites, plan = scenario.simulate(seed), scenario.plan(seed).model_copy(update={"analysis": ()})
    alone = [run_study([each], plan, seed)[0].draws for each in sites]
    rows = pd.concat(
        pd.DataFrame(dict(zip("xcyt", each.values, strict=False))).assign(site=k)
        for k, each in enumerate(sites)
    )
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), scenario.family, str(DRAWS)]
    output = subprocess.run(
        command, input=rows.to_csv(index=False), capture_output=True, text=True, check=True
    )
    pooled = np.array_split(pd.read_csv(io.StringIO(output.stdout)).drop(columns="site").to_numpy(), DRAWS)
    by_site = [[list(each[rows.site == k].T) for each in pooled] for k in range(len(sites))]
    return {"Each site alone": fitted(scenario, alone), "Pooled smcfcs or jomo": fitted(scenario, by_site)}


def measured(scenario: Scenario, quick: bool) -> list[dict[str, object]]:
    found = [ours(scenario, seed) for seed in range(10 if quick else RUNS)]
    found += [others(scenario, seed) for seed in range(0 if scenario.epsilon or quick else SLOW_RUNS)]
    records = pd.DataFrame(
        {"method": method, **row} for each in found for method, rows in each.items() for row in rows
    )
    return [
        {
            "Model": scenario.name,
            "Term": term,
            "Method": method,
            "Runs": len(each),
            "Bias": f"{each.estimate.mean() / EFFECT - 1:+.1%} ± {each.estimate.sem() / EFFECT:.1%}",
            "Coverage": f"{((each['conf.low'] <= EFFECT) & (each['conf.high'] >= EFFECT)).mean():.1%}",
            "Standard error": f"{each['std.error'].mean():.3f}",
        }
        for term in scenario.terms
        for method, each in records[records.term == term].groupby("method", sort=False)
    ]


def run(options: argparse.Namespace) -> None:
    rows = []
    for scenario in SCENARIOS:
        rows += measured(scenario, options.quick)
        publish(PAGE, "regression", table(rows), options)
