"""A consortium's year of questions, and its upgrade, through real runs."""

import json
import shutil

import pandas as pd
import pytest
from consortium import ROOT, Before, Consortium, cli, hospitals, save, stop
from registry import TRUTH, assert_right, before_follow_up, registry

from cipherfill.core.errors import InputError
from cipherfill.storage.privacy import read_account

GAUSSIAN = [('method = "auto"', 'method = "gaussian"'), ("draws = 0", "draws = 2")]
SPENT_BUDGET = ROOT / "tests/formats/2-more/spent-budget"


def analysis(name, formula, *lines):
    return "[guards]", "\n".join(
        ["[[analysis]]", f'name = "{name}"', f'formula = "{formula}"', *lines, "[guards]"]
    )


def facts(consortium, site="lyon"):
    found = json.loads((consortium.homes[site] / "out/run.json").read_text())
    return found | {"analyses": {each["name"]: each for each in found["analyses"]}}


def table(consortium, name):
    return pd.read_csv(consortium.homes["lyon"] / f"out/analysis/{name}.csv")


def status(consortium, site="lyon"):
    return json.loads(cli("status", "--home", consortium.homes[site], "--format", "json"))


def states(consortium):
    return {each["name"]: each["state"] for each in status(consortium)["analyses"]}


def approval(consortium, *edits):
    consortium.amend(*edits, approvers=[each for each in consortium.homes if each != "lyon"])
    return " ".join(cli("site", "approve", consortium.study, "--home", consortium.homes["lyon"]).split())


@pytest.mark.slow
def test_a_year_from_a_trial_to_a_reviewers_question(tmp_path):
    whole = registry(2000)
    consortium = Consortium(tmp_path, whole, noisy=True, edits=GAUSSIAN)
    text = consortium.study.read_text()
    orders = [text[at : text.index("\n", at)] for at in range(len(text)) if text.startswith("levels = ", at)]
    arms, deaths = (next(each for each in orders if word in each) for word in ("drug", "yes"))
    mortality = analysis("mortality", "died ~ arm + age", 'family = "binomial"')
    shown = approval(
        consortium, (arms, 'levels = ["control", "drug"]'), (deaths, 'levels = ["no", "yes"]'), mortality
    )
    assert "40% on the imputation model" in shown and "30% on analysis mortality" in shown

    early = {site: before_follow_up(each) for site, each in whole.items()}
    save(early | {"lille": early["lille"].assign(weight=early["lille"].weight * 1000)}, tmp_path / "data")
    assert consortium.run(trial=True) == {}
    assert "weight" in [each["column"] for each in facts(consortium, "lille")["findings"]]
    assert status(consortium)["privacy"]["left"] >= 0.9 and status(consortium)["recent"][0]["trial"]

    save(early, tmp_path / "data")
    assert consortium.run() == {}
    assert "weight" not in [each["column"] for each in facts(consortium, "lille")["findings"]]
    filled = pd.read_csv(consortium.homes["lille"] / "out/lille.csv").weight[whole["lille"].weight.isna()]
    assert filled.mean() == pytest.approx(75, abs=4)
    assert states(consortium) == {"mortality": "waiting"} and status(consortium)["privacy"]["left"] > 0.59

    save({site: before_follow_up(each, 0.25) for site, each in whole.items()}, tmp_path / "data")
    assert consortium.run() == {}
    assert "no outcome yet" in facts(consortium)["analyses"]["mortality"]["waiting"]

    save(whole, tmp_path / "data")
    assert consortium.run() == {}
    answer, first = facts(consortium)["analyses"]["mortality"], table(consortium, "mortality")
    assert_right(first.to_dict("records"), TRUTH["mortality"])
    assert abs(answer["rows"] - 6000) < 400 and answer["date"]

    shown = approval(consortium, analysis("pressure", "sbp ~ arm + weight + age"), ("arm + age", "age + arm"))
    assert "Nothing on analysis mortality" in shown and "30% on analysis pressure" in shown
    assert consortium.run() == {}
    assert_right(table(consortium, "pressure").to_dict("records"), TRUTH["pressure"])
    assert states(consortium) == {"mortality": "answered", "pressure": "answered"}

    assert "will be outdated" in approval(consortium, ('["control", "drug"]', '["drug", "control"]'))
    assert consortium.run() == {}
    answer = facts(consortium)["analyses"]["mortality"]
    assert table(consortium, "mortality")[["term", "estimate"]].equals(first[["term", "estimate"]])
    assert "arm.levels" in answer["outdated"][0]
    assert ["control", "drug"] in [each["levels"] for each in answer["made_under"]["columns"]]
    assert "arm.levels" in (consortium.homes["lyon"] / "out/report.html").read_text()
    assert set(states(consortium).values()) == {"outdated"}

    for site in whole:
        privacy = status(consortium, site)["privacy"]
        assert 2.8 < privacy["spent"] <= 3 and privacy["patients"] == 2000 and not privacy["caveats"]
    assert cli("audit", "verify", consortium.exchange, "--study", consortium.study).count("is whole") == 6


@pytest.mark.slow
def test_a_consortium_that_spent_its_budget_under_release_2_keeps_its_accounts_and_its_result(tmp_path):
    old = [("format = 3", "format = 2"), ("reserve = 0.6", ""), analysis("growth", "x1 ~ x2 + sex")]
    consortium = Consortium(tmp_path, hospitals(rows=400), noisy=True, edits=[*GAUSSIAN, *old])
    for site in consortium.tables:
        (folder := consortium.homes[site] / "privacy").mkdir(exist_ok=True)
        shutil.copy(SPENT_BUDGET / f"{site}.account", folder / "account")
        shutil.copy(SPENT_BUDGET / "model.json", folder)
    before, result = read_account(consortium.homes["lyon"]), pd.read_csv(SPENT_BUDGET / "growth.csv")

    for edits in ([], [("format = 2", "format = 3"), ('"female", "male"', '"male", "female"')]):
        consortium.amend(*edits)
        assert consortium.run() == {}
        assert read_account(consortium.homes["lyon"]).spent.tolist() == before.spent.tolist()
        columns = ["term", "estimate", "std.error"]
        pd.testing.assert_frame_equal(table(consortium, "growth")[columns], result[columns])
        assert "release 0.2" in facts(consortium)["analyses"]["growth"]["outdated"][0]
    assert "cannot pay" in approval(consortium, analysis("second", "x1 ~ x3"))


@pytest.mark.slow
def test_an_exact_analysis_waits_for_its_date_and_exact_totals_have_no_trial(tmp_path):
    edits = [("draws = 0", "draws = 2"), ("max_iter = 1000", "max_iter = 2")]
    consortium = Consortium(tmp_path, edits=[*edits, analysis("late", "x1 ~ x2", "after = 2999-01-01")])
    assert isinstance(consortium.run(["coordinator"], trial=True)["coordinator"], InputError)
    assert consortium.run() == {}
    assert "2999-01-01" in facts(consortium)["analyses"]["late"]["waiting"]
    assert "regression" not in cli("audit", "show", consortium.exchange, "--format", "csv")


def test_a_trial_never_resumes_a_run_that_spends_more(tmp_path):
    consortium = Consortium(tmp_path, noisy=True)
    consortium.run(["coordinator"], {"coordinator": Before(2, stop)})
    assert "without --trial" in str(consortium.run(["coordinator"], trial=True)["coordinator"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noisy tally", "finish the fit"])
def test_a_site_that_is_interrupted_resumes_and_pays_once(kind, tmp_path):
    class Interrupting(Before):
        def run(self, party):
            party.step()
            if kind in party.title:
                stop(party)

    edits = [*GAUSSIAN, analysis("pressure", "sbp ~ arm", "budget = 0.5")]
    consortium = Consortium(tmp_path, registry(800), noisy=True, edits=edits)
    assert consortium.run(trial=True) == {}
    assert consortium.run(monitors={"lyon": Interrupting()}, resume=True) == {}
    lyon, paris = (read_account(consortium.homes[site]).spent for site in ("lyon", "paris"))
    assert lyon == pytest.approx(paris) and states(consortium) == {"pressure": "answered"}
    assert (
        len({(consortium.homes[site] / "privacy/model.json").read_bytes() for site in consortium.tables}) == 1
    )
