"""The two purses, and when a question is asked."""

import math
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from consortium import ROOT
from registry import (
    FIRST_DAY,
    MORTALITY,
    PRESSURE,
    TRUTH,
    InTheClear,
    Memory,
    assert_right,
    before_follow_up,
    registry,
)
from scipy import stats

from cipherfill.core.noisy import shares
from cipherfill.core.privacy import budget
from cipherfill.core.privacy.account import Account
from cipherfill.core.privacy.mechanism import Mechanism
from cipherfill.core.study import Plan
from cipherfill.core.summary import Summary, advance, run_in_the_clear


def spent_on(spending, statistic):
    return sum(each.share for each in spending.expenses if each.statistic == statistic)


def test_the_model_never_touches_the_reserve_and_a_question_is_paid_for_once():
    sites = InTheClear(registry(1500))
    sites.run()
    model, reserve = sites.spent()
    assert 0.35 < model.min() <= model.max() <= 0.4 and not reserve.any()

    sites.settings["analysis"] = [PRESSURE]
    (answer,) = sites.run().answers
    assert_right(answer.pooled, TRUTH["pressure"])
    assert answer.date == str(FIRST_DAY + timedelta(weeks=1)) and abs(answer.rows - 4500) < 400
    paid = sites.spent()[1]
    assert 0.25 < paid.min() <= paid.max() <= 0.3

    sites.settings["analysis"] = [{"name": "renamed", "formula": "sbp~age+arm +weight", "budget": 0.2}]
    sites.grow(800, seed=1)
    (again,) = sites.run().answers
    assert "800 patients have an outcome and are not in the answer" in sites.last["lyon"].notices[0]
    assert (again.analysis.name, again.analysis.formula) == ("renamed", PRESSURE["formula"])
    assert (again.date, again.outdated) == (answer.date, ())
    assert pd.DataFrame(again.pooled).equals(pd.DataFrame(answer.pooled))
    assert sites.spent()[1].sum() == pytest.approx(paid.sum())


def test_a_changed_question_is_asked_while_the_reserve_lasts_and_no_answer_is_lost():
    sites = InTheClear(registry(800), [PRESSURE])
    (first,) = sites.run().answers
    sites.settings["analysis"] = [PRESSURE | {"formula": "sbp ~ arm"}]
    second, earlier = sites.run().answers
    assert [row["term"] for row in second.pooled] == ["armdrug"]
    assert earlier.analysis.name == f"pressure_{first.date}" and "no longer" in earlier.outdated[0]
    assert pd.DataFrame(earlier.pooled).equals(pd.DataFrame(first.pooled))

    sites.settings["analysis"] = [PRESSURE | {"formula": "sbp ~ age"}]
    before, (third, *kept) = sites.spent()[1], sites.run().answers
    assert "800 of this site's 800 patients cannot pay" in third.waiting and len(kept) == 2
    assert sites.spent()[1].tolist() == before.tolist()


@pytest.mark.slow
def test_a_year_of_waiting_for_outcomes_costs_next_to_nothing_and_leaves_room_for_a_second_analysis():
    whole = registry(1500)
    sites = InTheClear({site: before_follow_up(table) for site, table in whole.items()}, [MORTALITY])
    for week in range(26):
        sites.tables = {site: before_follow_up(table, week / 100) for site, table in whole.items()}
        (answer,) = sites.run().answers
        assert "outcome" in answer.waiting
    assert sites.spent()[1].max() < 0.008

    sites.tables = {site: before_follow_up(table, 0.9) for site, table in whole.items()}
    sites.settings["analysis"].append(PRESSURE)
    mortality, pressure = sites.run().answers
    assert_right(mortality.pooled, TRUTH["mortality"])
    assert abs(mortality.rows - 0.9 * 4500) < 300 and abs(pressure.rows - 4500) < 300
    assert np.sum(sites.spent()[1] < 0.31) == 150  # Those without an outcome have not paid for it.


def test_a_date_holds_an_analysis_back_for_free_and_then_sends_it_ahead_with_the_outcomes_there_are():
    tables = {site: before_follow_up(table, 0.3) for site, table in registry(1500).items()}
    day = FIRST_DAY + timedelta(days=3)
    sites = InTheClear(tables, [MORTALITY | {"after": day}])
    assert str(day) in sites.run().answers[0].waiting and not sites.spent()[1].any()
    (answer,) = sites.run().answers
    assert abs(answer.rows - 1350) < 300

    sites.settings["analysis"][0]["after"] = day + timedelta(weeks=1)
    later, earlier = sites.run().answers
    assert later.date > earlier.date == answer.date


def test_a_question_waits_for_a_site_that_is_away():
    sites = InTheClear(registry(600), [PRESSURE])
    occasion = replace(sites.occasion(), lacks_a_site=True)
    spending, *_ = run_in_the_clear([sites.steps(site, occasion) for site in sites.tables])
    assert spending.summed and "all sites" in spending.answers[0].waiting and not sites.spent()[1].any()


@pytest.mark.parametrize("edit", [{"levels": ["drug", "control"]}, {"missing": ["?"]}, {"no_fill": True}])
def test_an_edit_of_a_column_outdates_an_answer_and_never_relabels_it(edit):
    sites = InTheClear(registry(600), [PRESSURE])
    (first,) = sites.run().answers
    sites.settings["table"]["columns"][3] |= edit
    sites.grow(600, seed=1)
    (answer,) = sites.run().answers
    assert pd.DataFrame(answer.pooled).equals(pd.DataFrame(first.pooled))
    assert f"arm.{next(iter(edit))}" in answer.outdated[0] and "`after`" in answer.outdated[-1]


def test_corrected_rows_outdate_an_answer_at_their_site_and_everywhere_if_they_are_many():
    sites = InTheClear(registry(800), [PRESSURE])
    sites.run()
    sites.tables["lille"].loc[:2, "sbp"] += 1
    sites.tables["paris"]["died"] = "no"
    sites.run()
    assert "rows of 3 of its patients" in sites.last["lille"].answers[0].outdated[0]
    assert sites.last["lyon"].answers[0].outdated == sites.last["paris"].answers[0].outdated == ()

    sites.tables["lille"]["weight"] *= 2.2
    assert "many of the rows" in sites.run().answers[0].outdated[0]
    assert "privacy.relearn" in sites.last["lille"].notices[0]


def test_the_model_is_learnt_anew_from_the_reserve_once():
    right = registry(1000)
    sites = InTheClear({site: table.assign(weight=table.weight * 2.2) for site, table in right.items()})
    sites.run()
    sites.tables, sites.settings["privacy"]["relearn"] = right, FIRST_DAY + timedelta(weeks=2)
    means = []
    for _ in range(3):
        sites.run()
        means.append(sites.model.mean[sites.model.labels.index("weight")])
    assert means == pytest.approx([165, 75, 75], rel=0.1)
    assert 0.25 < sites.spent()[1].max() <= 0.3


@pytest.mark.parametrize("privacy", [{}, {"reserve": 0}, {"format": 2}], ids=str)
def test_a_trial_spends_a_tenth_at_most_and_the_next_run_reuses_it(privacy):
    sites = InTheClear(registry(1000), [] if privacy else [PRESSURE], **privacy)
    trial = sites.run(trial=True)
    assert 0.05 < 1 - trial.left <= shares.TRIAL and not sites.model.labels
    assert all("trial" in each.waiting for each in trial.answers)
    first = sites.run()
    assert first.summed and not spent_on(first, "bins") and sites.model.trial is None
    assert sites.model.mean[:3] == pytest.approx([60, 75, 116], rel=0.05)


@pytest.mark.parametrize("change", ["rows", "study", "growth"])
def test_a_trial_is_not_reused_after_a_correction(change):
    sites = InTheClear(registry(1000))
    sites.run(trial=True)
    if change == "rows":
        sites.tables["lille"]["weight"] += 1
    elif change == "study":
        sites.settings["table"]["columns"][0]["max"] = 120
    else:
        sites.grow(1000, seed=1)
    assert spent_on(sites.run(), "bins") and sites.spent()[0].max() <= 0.4


@pytest.mark.parametrize("claimed", [0.19, 0.388, 0.392, 1])
def test_no_claim_about_a_trial_fails_a_run_whatever_its_patients_have_left(claimed):
    sites = InTheClear(registry(400))
    sites.run(trial=True)
    for keeper in sites.keepers.values():
        keeper.kept = replace(keeper.kept, spent=np.linspace(0, 0.4, 400) * budget.rho_of(3, 1e-6))
        trial = keeper.model.trial.model_copy(update={"spent": claimed})
        keeper.model = keeper.model.model_copy(update={"trial": trial})
    assert sites.run().summed and sites.model.trial is None
    assert sites.spent()[0].max() <= 0.4 + 1e-12


@pytest.mark.parametrize("spent", [0, 0.95, 1])
def test_an_overdraft_is_refused_whoever_is_at_the_site_and_no_patient_is_overdrawn(spent, monkeypatch):
    monkeypatch.setattr(budget, "add_noise", lambda numbers, scale: numbers)
    keys, keeper = np.arange(1, dtype=np.uint64), Memory()
    keeper.kept = Account("id", keys, np.array([spent * budget.rho_of(3, 1e-6)]), np.zeros(1, dtype=bool))
    mechanism = Mechanism(budget.Budget(3, 1e-6), 3, keys, "id", keeper)
    mechanism.enrol(0.1)
    with pytest.raises(RuntimeError):
        mechanism.keep("count", mechanism.count_patients(0.2))
    mechanism._enrol(np.ones(1), 0.1)  # As if enrolling had a fault.
    assert mechanism.keep("count", mechanism.count_patients(0.1)) == [spent == 0]
    assert mechanism.account.spent <= mechanism.rho


def test_trials_cannot_eat_the_models_purse():
    sites = InTheClear(registry(1000))
    for _ in range(6):
        sites.tables["lille"]["weight"] += 1
        notices = sites.run(trial=True).notices
    assert "Trials have used all" in notices[-1] and sites.spent()[0].max() < 0.22
    assert sites.run().summed


@pytest.mark.slow
def test_a_study_of_format_2_adds_up_batches_once_they_are_enough_and_only_of_one_kind():
    sites = InTheClear(registry(800), [PRESSURE], format=2)
    (first,) = sites.run().answers
    assert sum(sites.spent()).min() > 0.9
    sites.grow(100, seed=1)
    assert sites.run().answers[0].date == first.date

    sites.grow(700, seed=2)
    (both,) = sites.run().answers
    assert abs(both.rows - 4800) < 400 and both.pooled[0]["std.error"] < first.pooled[0]["std.error"]
    assert_right(both.pooled, TRUTH["pressure"])

    sites.settings["table"]["columns"][3]["levels"] = ["drug", "control"]
    sites.grow(1200, seed=3)
    later, earlier = sites.run().answers
    assert_right(later.pooled, {"armcontrol": 8})
    assert pd.DataFrame(earlier.pooled).equals(pd.DataFrame(both.pooled))


def test_one_machine_keeps_no_reserve():
    settings = InTheClear(
        registry(1), [PRESSURE, MORTALITY, PRESSURE | {"name": "c", "budget": 0.2}]
    ).settings
    plan = Plan.model_validate({key: settings[key] for key in ("table", "model", "privacy", "analysis")})
    assert [shares.share_of(each, plan) for each in plan.analysis] == pytest.approx(
        [0.24, 0.24, 0.2], rel=1e-5
    )
    assert shares.budget_of(plan.model_copy(update={"analysis": ()})).reserve == 0


@pytest.mark.parametrize(
    ("analysis", "privacy", "remedy"),
    [
        ({"budget": 0.7}, {}, "raise privacy.reserve"),
        ({}, {"reserve": 0}, "raise privacy.reserve"),
        ({"budget": 0.1, "exact": True}, {}, "take no budget"),
        ({"budget": 0.95}, {"format": 2}, "leave the model more"),
        ({}, {"format": 2, "relearn": FIRST_DAY}, "set privacy.reserve"),
    ],
)
def test_a_study_that_cannot_pay_for_its_questions_is_refused(analysis, privacy, remedy):
    with pytest.raises(ValueError, match=remedy):
        _ = InTheClear(registry(1), [PRESSURE | analysis], **privacy).study


@pytest.mark.parametrize("forged", [0, 700, -1e9, 1e9])
def test_no_count_moves_by_more_than_its_patient_pays_for(forged, monkeypatch):
    """One patient of three rows is there or not, through a trial, late outcomes and a correction."""
    monkeypatch.setattr(budget, "add_noise", lambda numbers, scale: numbers)
    whole = registry(700)
    whole["lyon"].loc[:2, "patient"] = "X"
    worlds = [InTheClear(whole, [MORTALITY], relearn=FIRST_DAY + timedelta(weeks=4)) for _ in range(2)]
    moved = 0

    def paid_by_the_patient():
        return np.subtract(*(each.keepers["lyon"].kept.spent.sum() for each in worlds))

    for week, known in enumerate([0, 0, 0.001, 1, 1]):
        lyon = before_follow_up(whole["lyon"], known).assign(age=whole["lyon"].age + (week > 3))
        worlds[0].tables["lyon"], worlds[1].tables["lyon"] = lyon, lyon[3:]
        steps = [each.steps("lyon", each.occasion(trial=not week)) for each in worlds]
        paid, states = paid_by_the_patient(), [advance(each, None) for each in steps]
        while isinstance(states[0], Summary):
            ours, theirs = (each.flatten() for each in states)
            totals = 3 * theirs
            if states[0].kind in ("noisy tally", "noisy corrections"):
                assert np.linalg.norm(ours - theirs) <= 1.001
                moved, totals = moved + (ours != theirs).any(), totals + forged
                assert (ours == theirs).all() or paid_by_the_patient() > paid + 1e-4
            paid = paid_by_the_patient()
            states = [
                advance(each, state.unflatten(totals)) for each, state in zip(steps, states, strict=True)
            ]
        assert not isinstance(states[1], Summary)
    assert moved >= 2


@pytest.mark.parametrize(("epsilon", "delta"), [(0.01, 1e-6), (1, 1e-9), (3, 1e-6), (100, 0.01)])
def test_the_best_test_between_two_normal_draws_just_keeps_the_bound(epsilon, delta):
    """By integration, which the conversion does not use."""
    mu = math.sqrt(2 * budget.rho_of(epsilon, delta))
    beyond = epsilon / mu + mu / 2
    excess = stats.norm(mu).expect(lambda x: -math.expm1(-mu * (x - beyond)), lb=beyond, epsabs=0)
    assert 0.98 * delta < excess <= delta
    assert budget.rho_of(epsilon, delta, concentrated=True) < budget.rho_of(epsilon, delta)


def test_the_docs_have_the_table_of_shares():
    batch = (1 - shares.ARRIVALS) * 0.4
    question = shares.QUESTION * 0.6
    table = {
        "Counting a patient on arrival": shares.ARRIVALS * 0.4,
        "The census": shares.CENSUS * batch,
        "Means and covariances": (1 - shares.CENSUS) * batch,
        "Each count of a patient for an analysis": shares.TALLY * question,
        "An analysis's fit": shares.FIT * question,
        "Counts of rows": shares.ROWS_BY_USE + shares.KINDS_OF_ROWS,
        "Margins of its columns": shares.MARGINS + shares.WHOLE_NUMBERS + shares.HISTOGRAM,
        "Each closer look": shares.CLOSER_LOOK,
        "For Cox, the times": shares.SURVIVAL_TIMES + shares.WHOLE_NUMBERS + shares.HISTOGRAM,
        "Sites' own centres": shares.TERM_MEANS + shares.VARIATION + 3 * shares.INTERCEPT,
        "With gaps, sites' own means": shares.COLUMN_MEANS,
        "With gaps, the dispersion": 4 * shares.DISPERSION,
        "The curvature": sum(shares.INFORMATION),
        "Robust errors": shares.SCORE_PRODUCTS,
    }
    lines = (ROOT / "docs/budget.md").read_text().splitlines()
    for name, share in table.items():
        assert any(line.startswith(f"| {name}") and line.endswith(f"| {share:.1%} |") for line in lines), name
