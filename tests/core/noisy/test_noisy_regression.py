"""Noisy regressions on synthetic tables with the hazards of real registries."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.registries import Case, exact_fit, noisy_answer, synthetic_cases, trial
from benchmarks.simulated import seeded_noise

CASES = {each.name: each for each in synthetic_cases()}


@pytest.fixture(autouse=True)
def noise(request):
    """Only the slow test of coverage has the real sampler, so that a single run cannot fail by chance."""
    with nullcontext() if request.node.get_closest_marker("slow") else seeded_noise():
        yield


def answered(formula, family, columns, patients=4500, **options):
    """From three sites. `columns` makes the table from a standard normal x, its site and a generator."""
    random, site = np.random.default_rng(0), np.arange(30_000) % 3
    x = random.standard_normal(len(site))
    case = Case(
        "", pd.DataFrame({"site": site, "x": x, **columns(x, site, random)}), formula, family, patients
    )
    analysis = case.plan.analysis[0].model_copy(update=options)
    answer = noisy_answer(case.resample(random), case.plan.model_copy(update={"analysis": (analysis,)}))
    return answer, {row["term"]: (row["estimate"], row["std.error"]) for row in answer.pooled}


def events(predictor, random):
    return 1 * (random.random(len(predictor)) < expit(predictor))


def is_near(found, truth):
    return abs(found[0] - truth) < 5 * found[1] and found[1] < 0.3


@pytest.mark.slow
def test_intervals_hold_under_every_hazard():
    trials = pd.concat(trial(case, seed, peers=False) for case in CASES.values() for seed in range(8))
    z = trials.z.dropna().abs()
    assert len(z) > 0.85 * len(trials)
    assert (z < 1.96).mean() > 0.85
    assert z.max() < 5.5
    assert (trials["std.error"] / trials["pooled.error"]).median() < 2


def test_noise_widens_an_interval():
    case = replace(CASES["Rare, strong level"], patients=2000)
    sites = case.resample(np.random.default_rng(0))
    errors = [noisy_answer(sites, case.plan).pooled[0]["std.error"] for _ in range(3)]
    assert 1.05 < np.mean(errors) / exact_fit(case.model, sites)[1][0] < 2


@pytest.mark.parametrize(
    "teaching", [["yes", "yes", "no"], [120.5, 800.5, 430.5]], ids=["category", "number"]
)
def test_a_term_that_is_constant_at_each_site_is_left_empty(teaching):
    answer, found = answered(
        "y ~ teaching + x",
        "binomial",
        lambda x, site, random: {"teaching": np.take(teaching, site), "y": events(x + site - 2, random)},
    )
    ((term, reason),) = answer.withheld.items()
    assert term.startswith("teaching") and "from the site" in reason and np.isnan(found[term][0])
    assert is_near(found["x"], 1)


def test_a_level_that_is_lost_in_the_noise_is_withheld_and_the_rest_is_answered():
    def columns(x, site, random):
        stage = random.choice(["a", "b", "c"], len(x), p=[0.6, 0.399, 0.001])
        return {"stage": stage, "y": events(x + 0.7 * (stage == "b") - 2, random)}

    answer, found = answered("y ~ x + stage", "binomial", columns)
    assert list(answer.withheld) == ["stagec"] and "erge" in answer.withheld["stagec"]
    assert is_near(found["x"], 1) and is_near(found["stageb"], 0.7)
    assert answer.references == {"stage": "a"} and answer.tests == []
    assert np.isnan(answer.covariance[2]).all() and answer.covariance[0][0] == pytest.approx(
        found["x"][1] ** 2
    )


def test_a_term_that_follows_from_others_is_left_empty():
    answer, found = answered(
        "y ~ x + I(2 * x)", "gaussian", lambda x, site, random: {"y": x + random.random(len(x))}
    )
    assert list(answer.withheld) == ["I(2 * x)"] and is_near(found["x"], 1)


def test_a_copy_of_a_column_gets_no_narrow_interval():
    answer, found = answered(
        "y ~ x + twin", "binomial", lambda x, site, random: {"twin": 2 * x, "y": events(x, random)}
    )
    assert "x" in answer.withheld or found["x"][1] > 0.2


def test_an_outcome_that_the_family_cannot_have_is_refused():
    answer, found = answered("y ~ x", "binomial", lambda x, site, random: {"y": 1 + events(x, random)})
    assert "must be 0 or 1" in answer.error and not found


def test_a_column_that_is_lost_is_named():
    def columns(x, site, random):
        return {"lab": np.where(random.random(len(x)) < 0.001, x, np.nan), "y": events(x, random)}

    assert "'lab' is lost in the noise" in answered("y ~ x + lab", "binomial", columns)[0].error


def test_the_answer_says_where_the_outcome_was_capped_and_which_rows_were_dropped():
    def columns(x, site, random):
        return {"crp": random.poisson(1.5, len(x)), "y": random.poisson(np.exp(1 + 0.3 * x))}

    answer, found = answered("y ~ x + log(crp)", "poisson", columns)
    assert any("Values of y were capped at 0 and" in note for note in answer.notes)
    assert answer.dropped["a term has no value"] == pytest.approx(4500 * np.exp(-1.5), rel=0.2)
    assert answer.rows == pytest.approx(4500 * (1 - np.exp(-1.5)), rel=0.06)
    assert is_near(found["x"], 0.3)


def test_a_common_intercept_and_a_subset():
    def columns(x, site, random):
        old = random.integers(2, size=len(x))
        return {"old": old, "y": 50 + 2 * x * old + random.standard_normal(len(x))}

    _, found = answered("y ~ x", "gaussian", columns, common_intercept=True, subset="old == 1")
    assert is_near(found["(Intercept)"], 50) and is_near(found["x"], 2)


def test_rows_of_one_patient_are_clustered():
    case = CASES["Five visits a patient"]
    sites = case.resample(np.random.default_rng(0))
    answer = noisy_answer(sites, case.plan)
    assert answer.pooled[0]["std.error"] > exact_fit(case.model, sites)[1][0]
    assert any("clustered by patient" in note for note in answer.notes)


@pytest.mark.parametrize("name", ["Interaction", "Survival", "Skewed counts"])
def test_no_site_fails_for_having_no_outcome_no_covariate_or_one_row(name):
    """Others would see the failure."""
    case = CASES[name]
    sites = case.resample(np.random.default_rng(0))
    few = sites[0].subset(np.arange(30))
    sites += [few.subset(np.arange(1))]
    sites += [
        replace(few, values=[each + np.nan if at in lost else each for at, each in enumerate(few.values)])
        for lost in (case.model.outcomes, case.model.inputs)
    ]
    answer = noisy_answer(sites, case.plan)
    assert is_near((answer.pooled[0]["estimate"], answer.pooled[0]["std.error"]), case.truth[0])


def test_with_no_term_that_varies_within_sites_there_is_no_answer():
    answer, _ = answered(
        "y ~ big", "binomial", lambda x, site, random: {"big": 1 * (site > 0), "y": events(x, random)}
    )
    assert "No term can be estimated" in answer.error


def test_a_number_that_fills_one_octave_is_not_lost_among_few_patients():
    def columns(x, site, random):
        return {"age": (50 + 10 * x).round(1), "y": x + random.standard_normal(len(x))}

    errors = [answered("y ~ age", "gaussian", columns, patients=450)[0].error for _ in range(6)]
    assert errors.count(None) >= 5


def test_a_rare_flag_is_not_taken_to_be_constant_at_each_site():
    def columns(x, site, random):
        return {"rare": 1 * (x > 1.7), "y": 1.5 * (x > 1.7) + random.standard_normal(len(x))}

    assert [answered("y ~ rare", "gaussian", columns, patients=3000)[0].error for _ in range(8)] == [None] * 8
