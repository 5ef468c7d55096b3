"""Baseline tables and survival curves under noise. The noise is not seeded, so every margin is wide."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from described import cohort, exactly

from benchmarks.descriptive import noisily, split
from cipherfill.core.methods.histogram import Histogram
from cipherfill.core.noisy.census import OCTAVES, Margin
from cipherfill.core.noisy.descriptive import describe_noisily
from cipherfill.core.noisy.shared import SharedModel
from cipherfill.core.privacy import budget
from cipherfill.core.privacy.mechanism import Keeper, Mechanism
from cipherfill.core.study import Plan, Privacy
from cipherfill.core.study.analysis import Analysis

CURVES = Analysis(formula="Surv(time, died) ~ arm", family="km", times=(30, 200, 365, 730))
TABLE = Analysis(formula="arm ~ age + crp + stage", family="describe")
KEYS = ["group", "column", "level"]


def truth_of(frame, analysis):
    times = {"times": analysis.times} if analysis.times else {}
    return pd.DataFrame(exactly(frame, analysis.formula, min_count=0, sites=1, **times).table)


def test_intervals_of_survival_cover_and_curves_stay_possible():
    weibull = np.exp(-((np.array(CURVES.times) / [[900], [500]]) ** 0.7)).ravel()
    covers = []
    for seed in range(60):
        ours = pd.DataFrame(noisily(cohort(600, seed), CURVES).table)
        covers += list(
            ((ours["conf.low"] <= weibull) & (weibull <= ours["conf.high"]))[ours.estimate.notna()]
        )
        assert not (ours.groupby("group")[["estimate", "conf.low", "conf.high", "n.risk"]].diff() > 0).any(
            axis=None
        )
        assert not (ours.select_dtypes(float) < 0).any(axis=None)
        assert ours.dropna(subset="estimate").eval("`conf.low` <= estimate <= `conf.high` <= 1").all()
    assert len(covers) > 400 and np.mean(covers) > 0.86


def test_with_little_noise_a_curve_is_the_pooled_one():
    frame = cohort(6000)
    ours, pooled = pd.DataFrame(noisily(frame, CURVES, epsilon=100).table), truth_of(frame, CURVES)
    for columns, tolerance in ((["estimate", "conf.low", "conf.high"], 0.005), (["n.risk", "n.event"], 6)):
        np.testing.assert_allclose(ours[columns], pooled[columns], rtol=0, atol=tolerance)


def test_a_curve_that_would_be_mostly_noise_is_withheld():
    frame = cohort(3000)
    frame.loc[:4, "arm"] = "rare"
    answer = noisily(frame, CURVES.model_copy(update={"times": (365, 730, 5000)}))
    shown = pd.DataFrame(answer.table).groupby("group").estimate.count()
    assert shown.to_dict() == {"new": 2, "old": 2, "rare": 0} and "merge groups" in answer.withheld["rare"]


def test_a_status_of_one_and_two_gives_no_curve():
    answer = noisily(cohort(1000).assign(died=lambda each: each.died + 1), CURVES)
    assert "status == 2" in answer.error and not answer.table


def test_the_limits_of_a_table_cover_what_exact_totals_give():
    frame = cohort(3000)
    frame.loc[::6, ["age", "stage"]] = np.nan
    truth, answers = truth_of(frame, TABLE), [noisily(frame, TABLE) for _ in range(12)]
    ours = pd.concat(pd.DataFrame(each.table).query("group != '(not recorded)'") for each in answers)
    assert not (ours.select_dtypes(float) < 0).any(axis=None)
    for name in ("n", "missing", "percent", "mean", "sd", "median", "q1", "q3"):
        given = ours.dropna(subset=f"{name}.low").join(truth.set_index(KEYS)[name].rename("true"), on=KEYS)
        assert len(given) >= 24, name
        assert ((given.true < given[f"{name}.low"]) | (given.true > given[f"{name}.high"])).mean() < 0.34, (
            name
        )
    assert (ours["mean.high"] - ours["mean.low"]).median() < 3
    assert sum("extreme values" in each.withheld.get("crp", "") for each in answers) >= 10


def forged(schema, random):
    """A census that another party has made up."""
    return SharedModel(
        margins=[
            Margin(
                column=each,
                counts=np.zeros(len(OCTAVES) - 1),
                patients=10 ** random.uniform(0, 9),
                noise=1,
                recorded=1,
                histogram=Histogram(
                    edges=np.sort(random.standard_normal(4)) * 10 ** random.uniform(-9, 9),
                    counts=random.random(3) ** 9,
                    unit=random.choice([0, 1]),
                ),
            )
            for each in schema.columns
            if each.numeric
        ]
    )


def released(cells, schema, analysis, model):
    """With no noise: each total in units of the noise that it would have had; and what a patient paid."""
    plan = Plan(table=schema, privacy=Privacy(epsilon=3))
    mechanism = Mechanism(plan.privacy, 1, cells.patients, "patients", Keeper())
    mechanism.enrol_newcomers()
    summary = next(describe_noisily(analysis, cells, plan, model, mechanism, 0.3))
    return summary.flatten() / summary.steps, mechanism.account.spent.max() / mechanism.rho


@pytest.mark.parametrize("analysis", [CURVES, TABLE], ids=["km", "describe"])
def test_one_patient_moves_the_release_no_further_than_is_paid_for(analysis, monkeypatch):
    monkeypatch.setattr(budget, "add_noise", lambda steps, scale: steps / scale)
    rho, used = budget.rho_of(3, 1e-6), []
    for seed in range(30):
        random, frame, rows = np.random.default_rng(seed), cohort(60, seed), 1 + 5 * (seed % 3 == 0)
        for name in ("age", "crp", "time", "died")[: seed % 5]:
            frame.loc[: rows - 1, name] = random.choice([-1e20, 0, 1, 30, 1e20, np.nan], rows)
        schema, (cells,) = split(frame, 1)
        cells = replace(cells, patients=np.maximum(np.arange(60), rows - 1).astype(np.uint64))
        asked = analysis.model_copy(update={"subset": "age != 60" if seed % 2 else None})
        model = forged(schema, random)
        (first, paid), (second, _) = (
            released(each, schema, asked, model) for each in (cells, cells.subset(np.arange(rows, 60)))
        )
        assert paid == pytest.approx(0.3)
        used.append(np.sum((first - second) ** 2) / 2 / rho / paid)
    assert 0.7 < max(used) <= 1
