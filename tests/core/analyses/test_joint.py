import json

import numpy as np
import pandas as pd
import pytest
from browser import chromium_page
from consortium import Consortium, cli, hospitals, save
from scipy.special import expit

from benchmarks.regression import SCENARIOS, ours
from cipherfill import InputError, impute_federated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::cipherfill.ImputationWarning")


def cohort(rows=200, gaps=0.15):
    random, tables = np.random.default_rng(0), {}
    for name in "abc":
        x, z = random.standard_normal((2, rows)).round(2)
        table = pd.DataFrame({"x": x, "z": z, "arm": random.choice(["new", "old"], rows)})
        table = table.mask(random.random(table.shape) < gaps)
        y, time = x + z + random.standard_normal(rows), random.exponential(np.exp(-x / 2))
        tables[name] = table.assign(
            y=y.round(2), died=1.0 * (random.random(rows) < expit(x)), time=time.round(2)
        )
    return tables


def analysed(tables, formula, family="gaussian", draws=3, **options):
    analysis = {"formula": formula, "family": family, **options.pop("analysis", {})}
    return impute_federated(
        tables, method="gaussian", draws=draws, analyses=[analysis], random_state=0, **options
    )


def changed(tables, **columns):
    return {name: table.assign(**columns) for name, table in tables.items()}


@pytest.mark.slow
def test_twenty_draws_and_three_analyses_add_at_most_fifteen_rounds():
    analyses = [
        {"name": "linear", "formula": "y ~ x * arm + z"},
        {"name": "logistic", "formula": "died ~ x * z + arm", "family": "binomial"},
        {"name": "cox", "formula": "Surv(time, died) ~ x + arm", "family": "cox"},
    ]
    plain, joint = (
        impute_federated(cohort(), method="gaussian", random_state=0, analyses=each)
        for each in ([], analyses)
    )
    assert len(joint.draws["a"]) == 20
    assert {"linear", "logistic.ratios", "cox.ratios"} < joint.analyses.keys()
    assert joint.rounds - plain.rounds <= 15


@pytest.mark.parametrize("scenario", SCENARIOS[:3], ids=lambda each: each.name)
@pytest.mark.slow
def test_effects_are_not_weakened(scenario):
    rows = pd.DataFrame(row for seed in range(6) for row in ours(scenario, seed)["cipherfill"])
    assert rows[rows.term.isin(scenario.terms)].groupby("term").estimate.mean().tolist() == pytest.approx(
        [0.5] * len(scenario.terms), abs=0.08
    )


def test_draws_carry_a_declared_interaction():
    tables = changed(cohort(600, 0), y=lambda each: each.y + each.x * each.z)
    tables = changed(tables, x=lambda each: each.x.mask(each.index % 2 == 0))
    result = analysed(tables, "y ~ x * z")
    assert result.analyses["model"].estimate.tolist() == pytest.approx([1, 1, 1], abs=0.1)


@pytest.mark.parametrize(
    ("columns", "formula", "family", "cause"),
    [
        ({"died": lambda each: 1.0 * (each.y > 0)}, "died ~ y + z", "binomial", "separated by 'y'"),
        (
            {"flag": lambda each: each.died * (each.index % 2)},
            "died ~ flag + y",
            "binomial",
            "separated by 'flag',",
        ),
        (
            {"flag": lambda each: (1 - each.died) * (each.index % 2)},
            "Surv(time, died) ~ flag + y",
            "cox",
            "separated by 'flag',",
        ),
        ({"flag": lambda each: 1.0 * (each.index < 2)}, "died ~ flag", "binomial", "Fewer than 5 patients"),
        ({"few": lambda each: each.y.where(each.index < 2)}, "few ~ x * z", "gaussian", "too few rows"),
        ({"died": 0.0}, "Surv(time, died) ~ y", "cox", "No term can be estimated"),
    ],
)
def test_an_analysis_that_fails_says_why_and_costs_no_table(columns, formula, family, cause, tmp_path):
    tables = changed(cohort(), **columns)
    options = "--formula", formula, "--family", family, "--draws", "2", "--method", "gaussian"
    options += ("--no-fill", "few") * ("few" in columns)
    (tmp_path / "out/analysis").mkdir(parents=True)
    (tmp_path / "out/analysis/model.csv").write_text("from an earlier run")
    assert cause in cli(
        "analyze", *save(tables, tmp_path), "--out", tmp_path / "out", "--no-prefect", *options, status=1
    )
    assert pd.read_csv(tmp_path / "out/a.csv").x.notna().all()
    assert not list(tmp_path.glob("out/analysis/*"))


def test_collinear_terms_a_missing_level_and_a_site_with_no_events():
    tables = changed(cohort(gaps=0), twice=lambda each: 2 * each.x)
    tables["a"]["arm"], tables["b"]["died"] = "old", 0.0
    result = analysed(tables, "died ~ x + twice + arm", "binomial").analyses
    assert result["model"].estimate.isna().tolist() == [False, True, False]
    without = analysed({name: tables[name] for name in "ac"}, "died ~ x + arm", "binomial").analyses
    np.testing.assert_allclose(result["model"].estimate.dropna(), without["model"].estimate, rtol=1e-6)
    own = result["model.sites"].set_index(["site", "term"]).estimate
    assert own["b"].isna().all() and np.isnan(own["a", "armold"]) and np.isfinite(own["c", "armold"])


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ height", "not a modelled column"),
        ("y ~ system('rm')", "must be made from"),
        ("y ~ eval(x)", "not allowed"),
        ("y ~ x; z", "cannot be read"),
        ("y ~ __import__('os').system(x)", "cannot be read"),
        ("y ~ (x | arm)", "cannot be a term"),
        ("y ~ ns(x, df = 3)", "knots cannot come from the data"),
        ("y ~ x + y", "both sides"),
        ("Surv(time, died) ~ x", "cox family"),
        ("y ~ " + "(" * 400 + "x" + ")" * 400, "cannot be read"),
        ("y ~ " + " * ".join(f"I(x^{k})" for k in range(12)), "cannot be a term"),
    ],
)
def test_a_formula_is_checked_before_any_round_and_never_run(formula, cause):
    with pytest.raises(InputError, match=cause):
        analysed(cohort(), formula)


@pytest.mark.slow
def test_a_shift_shows_where_the_conclusion_tips(tmp_path):
    tables = changed(cohort(gaps=0), y=lambda each: each.y.mask((each.arm == "old") & (each.index % 2 == 0)))
    options = "--formula", "y ~ arm + x + z", "--shift", "y=-1:1", "--draws", "3", "--method", "gaussian"
    options += "--seed", "0"
    output = cli("analyze", *save(tables, tmp_path), "--out", tmp_path / "out", "--no-prefect", *options)
    shifted = pd.read_csv(tmp_path / "out/analysis/model.shifted.csv").query("term == 'armold'")
    assert np.polyfit(shifted["shift"], shifted.estimate, 1)[0] == pytest.approx(0.5, abs=0.06)
    assert "The conclusion on 'armold' tips" in output
    with chromium_page() as page:
        page.goto((tmp_path / "out/sites/a/report.html").as_uri())
        assert page.locator(".forest circle").count() == 3 * 3
        assert "This site alone" in page.inner_text(".forest")


@pytest.mark.slow
def test_a_noisy_study_pays_for_its_analysis_or_marks_it_as_exact(tmp_path):
    edits = [("draws = 0", "draws = 2"), ('method = "auto"', 'method = "gaussian"')]
    linear = '[[analysis]]\nname = "linear"\nformula = "x1 ~ x2 + sex"\n'
    consortium = Consortium(
        tmp_path, hospitals(rows=1000), edits=[*edits, ("[guards]", f"{linear}[guards]")], noisy=True
    )
    out = consortium.homes["lyon"] / "out"
    assert consortium.run() == {}
    facts, noisy = json.loads((out / "run.json").read_text()), pd.read_csv(out / "analysis/linear.csv")
    assert facts["privacy"]["epsilon_spent"] <= 3
    assert 0.25 < facts["privacy"]["spent_on"]["The analysis linear"] <= 0.3  # Half of the reserve.
    own = pd.read_csv(out / "analysis/linear.sites.csv")
    assert list(own.site) == ["lyon"] * 2 and not (own.estimate == noisy.estimate).any()
    assert ((own.estimate - noisy.estimate).abs() < 8 * own["std.error"]).all()
    assert "noisy regression" in cli("audit", "show", consortium.exchange, "--format", "csv")

    robust = linear.replace('"linear"', '"robust"') + 'cluster = "site"\n'
    consortium.amend(("[guards]", f"{robust}[guards]"), approvers=[])
    assert "mark it as exact" in cli("study", "check", consortium.study, status=2)
    consortium.amend(('cluster = "site"', 'cluster = "patient"\nexact = true'))
    assert "'robust' is marked as exact" in cli("study", "check", consortium.study)
    assert consortium.run() == {}
    exact = pd.read_csv(out / "analysis/robust.csv")
    assert pd.read_csv(out / "analysis/linear.csv").equals(noisy)
    assert ((noisy.estimate - exact.estimate).abs() < 4 * noisy["std.error"]).all()
