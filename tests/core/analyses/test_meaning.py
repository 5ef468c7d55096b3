"""An answer says what was estimated, and what cannot be answered is refused early and changes nothing."""

import numpy as np
import pandas as pd
import pytest
from consortium import Consortium, cli, hospitals, save
from regressions import answered
from scipy.special import expit

from cipherfill import ImputationWarning, InputError, impute_federated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::cipherfill.ImputationWarning")
COX = {"formula": "Surv(time, died) ~ x", "family": "cox"}


def cohort(rows=150, gaps=0.2, **columns):
    random, tables = np.random.default_rng(0), {}
    for name in "abc":
        x, stage = random.normal(size=rows).round(2), random.integers(1, 4, rows)
        table = pd.DataFrame({"x": x, "stage": np.array(["i", "ii", "iii"])[stage - 1], "grade": stage[::-1]})
        table = table.assign(
            crp=random.poisson(2, rows),
            y=(x + stage + random.normal(size=rows)).round(2),
            died=1 * (random.random(rows) < expit(x)),
            time=np.ceil(100 * random.exponential(np.exp(-x / 2))),
        )
        tables[name] = table.assign(x=table.x.mask(random.random(rows) < gaps)).assign(**columns)
    return tables


def estimates(answer):
    return pd.DataFrame(answer.pooled).set_index("term").estimate


def test_a_failed_analysis_leaves_the_draws_as_they_are_without_it():
    tables = cohort(flag=lambda each: each.died * (each.index % 2))
    sound, separated = {"formula": "y ~ x * stage"}, {"formula": "died ~ flag + x", "family": "binomial"}
    plain, failed = answered(tables), answered(tables, separated)
    one, both = answered(tables, sound), answered(tables, sound, separated)
    assert "separated by 'flag'" in failed.answers[0].error and both.answers[1].error
    assert failed.draws.equals(plain.draws) and both.draws.equals(one.draws)
    assert both.answers[0].pooled == one.answers[0].pooled and not one.draws.equals(plain.draws)


def test_draws_of_a_rare_level_with_a_strong_effect_keep_its_odds():
    random, tables, risks = np.random.default_rng(0), {}, np.array([0.05, 0.14, 0.47, 0.65])
    for name in "abc":
        grade = random.choice(4, 2500, p=[0.85, 0.13, 0.012, 0.008])
        table = pd.DataFrame(
            {"died": 1 * (random.random(2500) < risks[grade]), "grade": np.array(list("abcd"))[grade]}
        )
        tables[name] = table.assign(grade=table.grade.mask(random.random(2500) < 0.3))
    (answer,) = answered(tables, {"formula": "died ~ grade", "family": "binomial"}, draws=5).answers
    cases = pd.DataFrame(answer.complete_cases).set_index("term")
    assert ((estimates(answer) - cases.estimate).abs() < 0.75 * cases["std.error"]).all()


def test_it_names_the_event_the_references_and_the_rows_left_out():
    tables = cohort(vital=lambda each: each.died.map({1: "Deceased", 0: "Living"}))
    analysis = {"formula": "vital ~ stage + log(crp) + x", "family": "binomial", "subset": "grade > 1"}
    (answer,) = answered(tables, analysis, rules={"no_fill": ["x"]}).answers
    rows = pd.concat(tables.values())
    inside = rows[rows.grade > 1]
    assert (answer.event, answer.references) == ('vital == "Living"', {"stage": "i"})
    assert answer.rows == (inside.x.notna() & (inside.crp > 0)).sum()
    assert answer.dropped == {
        "outside the subset": len(rows) - len(inside),
        "'x' is empty": inside.x.isna().sum(),
        "log(crp) has no value": (inside.x.notna() & (inside.crp == 0)).sum(),
    }


def test_no_level_is_shown_against_a_reference_that_no_row_has():
    absent, chosen = answered(
        cohort(),
        {"formula": "y ~ stage + x", "subset": 'stage != "i"'},
        {"formula": 'y ~ relevel(stage, "ii") + x', "subset": 'stage != "i"'},
    ).answers
    assert estimates(absent).isna().tolist() == [True, True, False]
    assert "relevel()" in absent.withheld["stageii"] and np.isnan(absent.covariance[0]).all()
    assert list(chosen.withheld) == ['relevel(stage, "ii")i'] and estimates(chosen).iloc[1] == pytest.approx(
        1, abs=0.3
    )


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_a_term_that_is_constant_at_each_site_is_withheld(family):
    tables = {name: table.assign(teaching=0.1 * k) for k, (name, table) in enumerate(cohort().items())}
    outcome = "died" if family == "binomial" else "Surv(time, died)"
    (answer,) = answered(tables, {"formula": f"{outcome} ~ teaching + x", "family": family}).answers
    assert (
        estimates(answer).isna().tolist() == [True, False]
        and "constant at each site" in answer.withheld["teaching"]
    )


def test_a_site_has_no_estimate_of_its_own_from_what_it_never_recorded():
    tables = cohort()
    tables["a"], tables["b"] = tables["a"].drop(columns="y"), tables["b"].drop(columns="x")
    a, b, c = (each.answers[0] for each in answered(tables, {"formula": "y ~ x + crp"}).sites)
    assert not a.own and [np.isnan(row["estimate"]) for row in b.own + c.own] == [True, False, False, False]
    assert "rests on 150 imputed values of 'y'" in a.notes[0]
    assert np.isnan(a.random_effects[0]["estimate"]) and np.isfinite(a.random_effects[1]["estimate"])


def test_a_subgroups_own_slope_reaches_the_draws_beside_the_whole_tables():
    tables = cohort(600, 0, y=lambda each: each.y + 2 * each.x * (each.grade == 1))
    tables = {name: each.assign(x=each.x.mask(each.index % 2 == 0)) for name, each in tables.items()}
    analyses = [{"formula": "y ~ x + stage", "subset": each} for each in (None, "grade == 1", "grade > 1")]
    slopes = [estimates(each)["x"] for each in answered(tables, *analyses, draws=5).answers]
    assert slopes == pytest.approx([5 / 3, 3, 1], abs=0.15)


@pytest.mark.parametrize(
    "subsets", [["row > 0"], ["row > 50", "row > 51"]], ids=["from the whole", "from each other"]
)
def test_subsets_that_differ_by_a_few_rows_are_refused(subsets):
    tables = cohort(row=lambda each: each.index)
    answers = answered(tables, *({"formula": "y ~ x", "subset": each} for each in subsets)).answers
    assert all("would single them out" in each.error for each in answers)


def test_a_rare_reference_level_is_guarded_like_the_others():
    tables = cohort(stage=lambda each: each.stage.mask(each.index == 0, "a"))
    assert "'stagea'" in answered(tables, {"formula": "y ~ stage"}).answers[0].error


def test_a_single_cluster_gives_no_error_of_zero():
    (answer,) = answered({"a": cohort()["a"]}, {"formula": "y ~ x", "cluster": "site"}).answers
    assert "at least two clusters" in answer.error


def test_hazards_that_cross_get_a_note():
    tables = cohort(
        300,
        died=1,
        time=lambda each: each.time ** np.where(each.grade == 1, 3, 1) / 50 ** (2 * (each.grade == 1)),
    )
    crossing, stratified = answered(
        tables,
        *(COX | {"formula": f"Surv(time, died) ~ crp + {each}(I(grade == 1))"} for each in ("", "strata")),
    ).answers
    assert "do not look proportional for 'I(grade == 1)'" in crossing.notes[0] and not stratified.notes


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_change_nothing_but_the_scale(scale, tmp_path):
    analysis = {"formula": "died ~ y", "family": "binomial"}
    plain = estimates(answered(cohort(gaps=0), analysis).answers[0])
    result = impute_federated(cohort(gaps=0, y=lambda each: each.y * scale), draws=2, analyses=[analysis])
    assert result.analyses["model"].estimate[0] * scale == pytest.approx(plain["y"], rel=1e-6)


REFUSED = [
    ({"died": lambda each: each.died + 1}, {"formula": "died ~ x", "family": "binomial"}, "died == 2"),
    ({}, {"formula": "y ~ x", "family": "poisson"}, "must be at least 0"),
    ({"died": lambda each: each.grade - 1}, COX, "must be 0 or 1"),
    ({"time": lambda each: each.time.where(each.died == 1)}, COX, "censored rows need a time"),
    ({"time": lambda each: each.time.where(each.died == 0)}, COX, "for one status alone"),
]


@pytest.mark.parametrize(("columns", "analysis", "cause"), REFUSED)
def test_what_a_table_rules_out_is_refused_before_the_first_round(columns, analysis, cause, tmp_path):
    for epsilon in (None, 3):
        with pytest.raises(InputError, match=cause):
            impute_federated(cohort(**columns), analyses=[analysis], epsilon=epsilon, exchange=tmp_path)
    assert not list(tmp_path.iterdir())
    # A federation that has skipped `study check` learns it from the first counts.
    assert cause in answered(cohort(**columns), analysis).answers[0].error


def test_a_status_of_1_and_2_must_be_so_at_all_sites_and_be_named_under_noise():
    tables = cohort(died=lambda each: each.died + 1)
    with pytest.raises(InputError, match="died == 2"):
        impute_federated(tables, analyses=[COX], epsilon=3)
    with pytest.raises(InputError, match="1 and 2 at all sites"):
        impute_federated(tables | {"a": cohort()["a"]}, analyses=[COX])


def test_negative_times_and_logarithms_of_zero_are_findings_and_factor_makes_a_category(tmp_path):
    files = save(cohort(time=lambda each: each.time.mask(each.index == 0, -3)), tmp_path)
    options = "--formula", "Surv(time, died) ~ log(crp) + factor(grade)", "--family", "cox", "--draws", "2"
    output = " ".join(cli("analyze", *files, *options, "--out", tmp_path / "out", "--no-prefect").split())
    assert "times are negative" in output and "rows, where log(crp) has no value" in output
    assert "factor(grade)3" in output


def test_study_check_refuses_what_the_sites_table_rules_out(tmp_path):
    analysis = '[[analysis]]\nformula = "x1 ~ x2"\nfamily = "binomial"\n[guards]'
    edits = [("draws = 0", "draws = 2"), ("[guards]", analysis)]
    consortium = Consortium(tmp_path, hospitals(), edits=edits, noisy=True)
    assert "must be 0 or 1" in cli(
        "study", "check", consortium.study, "--home", consortium.homes["lyon"], status=2
    )


@pytest.mark.parametrize(
    "analysis",
    [{"formula": "y ~ x * crp"}, COX | {"formula": "Surv(time, died) ~ x + strata(stage)"}],
    ids=str,
)
def test_a_site_with_no_row_in_the_subset_adds_nothing(analysis):
    tables = cohort(gaps=0)
    tables["a"]["grade"] = 1
    analysis = analysis | {"subset": "grade > 1", "robust": True}
    (three,), (two,) = (
        answered({name: tables[name] for name in each}, analysis).answers for each in ("abc", "bc")
    )
    np.testing.assert_allclose(three.covariance, two.covariance)
    gappy = {name: each.assign(x=each.x.mask(each.index % 4 == 0)) for name, each in tables.items()}
    (drawn,) = answered(gappy, analysis, draws=5).answers
    assert not drawn.own and estimates(drawn)["x"] == pytest.approx(estimates(two)["x"], abs=0.15)


def test_a_frame_says_what_was_estimated_and_a_withheld_term_is_warned_of():
    with pytest.warns(ImputationWarning, match="Withheld: 'twice'"):
        result = impute_federated(
            cohort(gaps=0, twice=lambda each: 2 * each.x),
            draws=2,
            analyses=[COX | {"formula": "Surv(time, died) ~ x + twice + stage"}],
        )
    about = result.analyses["model.ratios"].attrs
    assert (about["event"], about["references"], about["rows"]) == ("died == 1", {"stage": "i"}, 450)
