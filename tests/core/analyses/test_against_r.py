"""Joint regressions, under encryption, against R's on the pooled rows."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from consortium import cli, save
from scipy.special import expit

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is absent")
SPLINE = "ns(age, knots = c(55, 65), Boundary.knots = c(40, 80))"


def trial(rows=(250, 200, 150)):
    random, tables = np.random.default_rng(0), {}
    for number, count in enumerate(rows):
        age, lab = (
            np.round(random.normal(60 + number, 10, count)),
            np.round(np.exp(random.normal(size=count)), 2) + 0.1,
        )
        arm, stage = (
            random.choice(["a", "b"], count),
            random.choice(["i", "ii", "iii"][: 3 - (number == 2)], count),
        )
        risk = (
            0.03 * (age - 60) + (0.5 + 0.3 * number) * (arm == "b") + 0.3 * np.log(lab) + 0.3 * number - 0.7
        )
        time, years = (
            np.ceil(10 * random.exponential(np.exp(-risk))),
            np.round(random.uniform(1, 3, count), 1),
        )
        columns = {
            "age": age,
            "lab": lab,
            "arm": arm,
            "stage": stage,
            "years": years,
            "time": np.minimum(time, 20),
        }
        outcomes = {
            "sbp": np.round(130 + 9 * risk + random.normal(0, 9, count)),
            "died": 1 * (random.random(count) < expit(risk)),
            "visits": random.poisson(years * np.exp(risk)),
            "status": 1 + (time < 20),
        }
        tables[f"s{number}"] = pd.DataFrame(columns | outcomes).assign(
            ward=[f"w{number}{row % 8}" for row in range(count)]
        )
    return tables


def in_r(script, frame):
    program = (
        "library(survival); library(splines); d <- read.csv(file('stdin'), as.is = FALSE, na.strings = '');"
    )
    output = subprocess.run(
        ["Rscript", "-e", program + script], input=frame.to_csv(index=False), capture_output=True, text=True
    )
    assert output.returncode == 0, output.stderr
    return pd.read_csv(io.StringIO(output.stdout), index_col=0)


def fit_in_r(family, formula, data="d"):
    if family == "cox":
        return f"coxph({formula} + strata(site), {data}, control = coxph.control(eps = 1e-11))"
    if family == "gaussian":
        return f"lm({formula} + site, {data})"
    return f"glm({formula} + site, {family}, {data}, control = glm.control(1e-14))"


def analyze(tables, folder, family, formula, *options):
    files = save(tables, folder)
    common = "--out", folder / "out", "--no-prefect", "--method", "gaussian", "--group", "ward", "--seed", "1"
    cli("analyze", *files, *common, "--formula", formula, "--family", family, *options)
    return lambda kind="": pd.read_csv(folder / "out/analysis" / f"model{kind}.csv", index_col="term")


def stacked(tables):
    return pd.concat(table.assign(site=name) for name, table in tables.items())


MODELS = [
    ("gaussian", "sbp ~ arm * age + log(lab) + I(age^2) + stage"),
    ("gaussian", f"log(sbp) ~ {SPLINE} + arm:stage + stage + I(lab > 2)"),
    ("binomial", 'died ~ relevel(stage, ref = "ii") + arm * log(lab)'),
    ("poisson", "visits ~ arm + age + offset(log(years))"),
    ("cox", "Surv(time, status == 2) ~ arm * age + stage"),
]


@pytest.mark.parametrize(("family", "formula"), MODELS)
def test_complete_data_give_rs_estimates_and_errors(family, formula, tmp_path):
    ours = analyze(trial(), tmp_path, family, formula, "--draws", "2")
    script = f"f <- {fit_in_r(family, formula)}; write.csv(cbind(b = coef(f), se = sqrt(diag(vcov(f)))))"
    theirs = in_r(script, stacked(trial())).filter(regex="^(?!site|.Intercept)", axis=0)
    assert list(ours().columns) == [
        "estimate",
        "std.error",
        "statistic",
        "df",
        "p.value",
        "conf.low",
        "conf.high",
        "fmi",
    ]
    assert list(ours().index) == list(theirs.index)
    for table in (ours(), ours(".complete-cases")):
        np.testing.assert_allclose(table[["estimate", "std.error"]], theirs, rtol=1e-6)


@pytest.mark.parametrize(("family", "formula"), [MODELS[0], MODELS[2], MODELS[4]])
def test_clustered_errors_are_rs(family, formula, tmp_path):
    ours = analyze(trial(), tmp_path, family, formula, "--draws", "2", "--cluster", "ward")
    if family == "cox":
        variance = f"vcov({fit_in_r(family, formula + ' + cluster(ward)')})"
    else:
        variance = f"sandwich::vcovCL({fit_in_r(family, formula)}, d$ward, type = 'HC0')"
    theirs = in_r(f"write.csv(cbind(se = sqrt(diag({variance}))))", stacked(trial()))
    np.testing.assert_allclose(ours()["std.error"], theirs.se[ours().index], rtol=1e-5)


def test_a_common_intercept_and_each_sites_own_estimate_are_rs(tmp_path):
    ours = analyze(trial(), tmp_path, "binomial", "died ~ arm + age", "--draws", "2", "--common-intercept")
    script = "write.csv(cbind(b = coef(glm(died ~ arm + age, binomial, d))))"
    np.testing.assert_allclose(ours().estimate, in_r(script, stacked(trial())).b, rtol=1e-6)
    np.testing.assert_allclose(
        ours(".sites").query("site == 's1'").estimate, in_r(script, trial()["s1"]).b, rtol=1e-3
    )
    np.testing.assert_allclose(ours(".ratios")["odds ratio"], np.exp(ours().estimate))


def test_heterogeneity_is_dersimonian_and_lairds(tmp_path):
    tables = trial()
    tables["s0"]["sbp"] += 12 * (tables["s0"].arm == "b")
    ours = analyze(tables, tmp_path, "gaussian", "sbp ~ arm", "--draws", "2")(".random-effects").loc["armb"]
    script = (
        "f <- lm(sbp ~ site + site:arm, d); s <- sigma(lm(sbp ~ site + arm, d)) / sigma(f);"
        "write.csv(cbind(b = coef(f), v = diag(vcov(f)) * s^2)[4:6, ])"
    )
    estimates, variances = in_r(script, stacked(tables)).to_numpy().T
    w = 1 / variances
    q = w @ (estimates - w @ estimates / w.sum()) ** 2
    tau2 = (q - 2) / (w.sum() - w @ w / w.sum())
    expected = [tau2, 1 - 2 / q, np.average(estimates, weights=1 / (variances + tau2))]
    np.testing.assert_allclose(ours[["tau2", "I2", "estimate"]].astype(float), expected, rtol=1e-5)


@pytest.mark.parametrize(("family", "formula"), [MODELS[0], *MODELS[2:]])
def test_gaps_give_mices_pooled_result_on_our_draws(family, formula, tmp_path):
    random, gappy = np.random.default_rng(1), ["age", "lab", "arm", "stage", "sbp", "died"]
    tables = {
        name: each.mask((random.random(each.shape) < 0.2) & each.columns.isin(gappy))
        for name, each in trial().items()
    }
    ours = analyze(tables, tmp_path, family, formula, "--draws", "5")()
    draws = stacked({name: pd.read_csv(tmp_path / "out/draws" / f"{name}.csv") for name in tables})
    script = (
        f"p <- mice::pool(lapply(1:5, function(m) {fit_in_r(family, formula, 'd[d$.imp == m, ]')}));"
        "write.csv(cbind(summary(p), fmi = p$pooled$fmi), row.names = FALSE)"
    )
    theirs = in_r(script, draws).loc[ours.index]
    for name in ("estimate", "std.error"):
        assert ((ours[name] - theirs[name]).abs() < 0.02 * theirs["std.error"]).all()
    np.testing.assert_allclose(ours[["df", "fmi"]], theirs[["df", "fmi"]], rtol=0.03)
