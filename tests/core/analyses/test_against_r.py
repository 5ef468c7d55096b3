"""Joint regressions, under encryption, against R's on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from consortium import cli, save
from regressions import answered, csv_from_r, fit_in_r, in_r, needs_r, stacked
from scipy.special import expit

pytestmark = needs_r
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


def with_gaps(tables):
    random, gappy = np.random.default_rng(1), ["age", "lab", "arm", "stage", "sbp", "died"]
    return {
        name: each.mask((random.random(each.shape) < 0.2) & each.columns.isin(gappy))
        for name, each in tables.items()
    }


def analyze(tables, folder, family, formula, *options):
    files = save(tables, folder)
    common = "--out", folder / "out", "--no-prefect", "--method", "gaussian", "--group", "ward", "--seed", "1"
    cli("analyze", *files, *common, "--formula", formula, "--family", family, *options)
    return lambda kind="": pd.read_csv(folder / "out/analysis" / f"model{kind}.csv", index_col="term")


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
    theirs = csv_from_r(script, stacked(trial())).filter(regex="^(?!site|.Intercept)", axis=0)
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
    theirs = csv_from_r(f"write.csv(cbind(se = sqrt(diag({variance}))))", stacked(trial()))
    np.testing.assert_allclose(ours()["std.error"], theirs.se[ours().index], rtol=1e-5)


def test_a_common_intercept_and_each_sites_own_estimate_are_rs(tmp_path):
    ours = analyze(trial(), tmp_path, "binomial", "died ~ arm + age", "--draws", "2", "--common-intercept")
    script = "write.csv(cbind(b = coef(glm(died ~ arm + age, binomial, d))))"
    np.testing.assert_allclose(ours().estimate, csv_from_r(script, stacked(trial())).b, rtol=1e-6)
    np.testing.assert_allclose(
        ours(".sites").query("site == 's1'").estimate, csv_from_r(script, trial()["s1"]).b, rtol=1e-3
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
    estimates, variances = csv_from_r(script, stacked(tables)).to_numpy().T
    w = 1 / variances
    q = w @ (estimates - w @ estimates / w.sum()) ** 2
    tau2 = (q - 2) / (w.sum() - w @ w / w.sum())
    expected = [tau2, 1 - 2 / q, np.average(estimates, weights=1 / (variances + tau2))]
    np.testing.assert_allclose(ours[["tau2", "I2", "estimate"]].astype(float), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "formula"), [MODELS[0], *MODELS[2:]])
def test_gaps_give_mices_pooled_result_on_our_draws(family, formula, tmp_path):
    tables = with_gaps(trial())
    ours = analyze(tables, tmp_path, family, formula, "--draws", "5")()
    draws = stacked({name: pd.read_csv(tmp_path / "out/draws" / f"{name}.csv") for name in tables})
    script = (
        f"p <- mice::pool(lapply(1:5, function(m) {fit_in_r(family, formula, 'd[d$.imp == m, ]')}));"
        "write.csv(cbind(summary(p), fmi = p$pooled$fmi), row.names = FALSE)"
    )
    theirs = csv_from_r(script, draws).loc[ours.index]
    for name in ("estimate", "std.error"):
        assert ((ours[name] - theirs[name]).abs() < 0.02 * theirs["std.error"]).all()
    np.testing.assert_allclose(ours[["df", "fmi"]], theirs[["df", "fmi"]], rtol=0.03)


def numbers(table, *names):
    return pd.DataFrame(table).set_index("term")[list(names)]


@pytest.mark.parametrize(
    ("formula", "subset"),
    [
        ("Surv(time, status) ~ arm * age + stage", None),
        ("Surv(time, status) ~ arm + log(lab) + strata(stage, I(age > 60))", None),
        ("Surv(years, time, status) ~ arm + poly(age, 2, raw = TRUE) + strata(stage)", None),
        ("Surv(time, status) ~ arm + stage", 'age >= 55 & !(arm == "a" & lab > 3)'),
    ],
)
@pytest.mark.parametrize("robust", [False, True], ids=["plain", "robust"])
def test_cox_models_their_covariance_and_the_check_of_hazards_are_rs(formula, subset, robust):
    (ours,) = answered(
        trial(), {"formula": formula, "family": "cox", "subset": subset, "robust": robust}
    ).answers
    rows = f"subset(d, time > {'years' if 'years' in formula else 0} & {subset or 'TRUE'})"
    script = (
        f"e <- {rows}; f <- {fit_in_r('cox', formula + ' + cluster(row)' * robust, 'e')};"
        "z <- cox.zph(f, transform = 'identity')$table"
    )
    covariance, hazards, size = in_r(
        "d$row <- seq_len(nrow(d));" + script, stacked(trial()), "cbind(coef(f), vcov(f))", "z", "f$n"
    )
    assert [each["term"] for each in ours.pooled] == list(covariance.index)
    np.testing.assert_allclose(
        np.column_stack([numbers(ours.pooled, "estimate"), ours.covariance]), covariance, rtol=1e-6
    )
    found = numbers(ours.proportional_hazards, "chisq", "df", "p.value")
    np.testing.assert_allclose(found, hazards.loc[found.index], rtol=1e-6)
    assert (ours.event, ours.rows) == ("status == 2", size.iloc[0, 0])
    assert ours.rows + sum(ours.dropped.values()) == 600


@pytest.mark.parametrize(("family", "formula"), MODELS[:4])
def test_covariances_plain_and_robust_are_rs(family, formula):
    plain, robust = answered(
        trial(), *({"formula": formula, "family": family, "robust": each} for each in (False, True))
    ).answers
    terms = [each["term"] for each in plain.pooled]
    theirs = in_r(f"f <- {fit_in_r(family, formula)}", stacked(trial()), "vcov(f)", "sandwich::sandwich(f)")
    for ours, expected in zip((plain, robust), theirs, strict=True):
        np.testing.assert_allclose(ours.covariance, expected.loc[terms, terms], rtol=1e-6)


def test_patients_with_several_rows_are_clustered_unasked():
    (ours,) = answered(trial(), {"formula": "sbp ~ arm + age"}, patient="ward").answers
    (theirs,) = in_r(
        f"f <- {fit_in_r('gaussian', 'sbp ~ arm + age')}",
        stacked(trial()),
        "sandwich::vcovCL(f, d$ward, type = 'HC0')",
    )
    np.testing.assert_allclose(ours.covariance, theirs.iloc[1:3, 1:3], rtol=1e-6)
    assert "clustered by 'ward'" in ours.notes[0]


@pytest.mark.parametrize(
    ("family", "outcome"), [("gaussian", "sbp"), ("binomial", "died"), ("cox", "Surv(time, status == 2)")]
)
@pytest.mark.slow
def test_joint_tests_are_mices_d1_on_our_draws(family, outcome):
    if not in_r("there <- requireNamespace('mitml', quietly = TRUE)", trial()["s0"], "there")[0].iloc[0, 0]:
        pytest.skip("mice::D1 needs R's mitml")
    terms = [SPLINE, "stage", "arm:cut(lab, c(0, 1, 2, Inf))"]
    formulas = [
        f"{outcome} ~ arm + cut(lab, c(0, 1, 2, Inf)) + "
        + " + ".join(each for each in terms if each != without)
        for without in [None, *terms]
    ]
    run = answered(with_gaps(trial()), {"formula": formulas[0], "family": family}, draws=10, min_count=0)
    fits = [
        f"mice::as.mira(lapply(1:10, function(m) {fit_in_r(family, each, 'd[d$.imp == m, ]')}))"
        for each in formulas
    ]
    tests = ", ".join(f"mice::D1(full, {each})$result" for each in fits[1:])
    (theirs,) = in_r(f"full <- {fits[0]}", run.draws, f"data.frame(rbind({tests}), row.names = 1:3)")
    ours = numbers(run.answers[0].tests, "statistic", "df1", "df2", "p.value", "riv").loc[terms]
    # The draws share one information matrix, where mice inverts each draw's own.
    theirs.columns = ours.columns
    np.testing.assert_allclose(ours.drop(columns="p.value"), theirs.drop(columns="p.value"), rtol=0.02)
    np.testing.assert_allclose(np.log(ours["p.value"]), np.log(theirs["p.value"]), rtol=0.02, atol=0.005)
