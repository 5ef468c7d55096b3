"""Noisy totals, as users meet them: on one machine, and in a federation over many runs."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from consortium import NUMBERS, SITES, Before, Consortium, cli, hospitals, save, stop

from cipherfill import impute_federated
from cipherfill.core.privacy.budget import rho_of
from cipherfill.core.simulation import multilevel_normal
from cipherfill.core.study import RESERVE
from cipherfill.core.summary import Summary, scalar
from cipherfill.crypto.errors import BadMessage, Refusal
from cipherfill.crypto.messages import Message
from cipherfill.storage.home import Home
from cipherfill.storage.privacy import read_account, read_shared_model, read_spent
from cipherfill.tasks.work import AtSite

RHO = rho_of(3, 1e-6)
GAUSSIAN = [('method = "auto"', 'method = "gaussian"')]


def error(filled, truth):
    return np.sqrt(np.nanmean((filled - truth) ** 2)) / truth.std()


@pytest.mark.parametrize(
    "options",
    [
        ["--method", "svd"],
        ["--method", "svd", "--solver", "gram", "--within", "auto", "--between", "auto", "--no-scale"],
        ["--method", "gaussian"],
        ["--method", "auto", "--draws", "3"],
    ],
    ids=" ".join,
)
def test_a_site_learns_a_column_that_it_lacks_in_few_rounds(options, tmp_path):
    tables = hospitals(rows=800)
    truth = tables["lyon"].pop("x1")
    out, files = tmp_path / "out", save(tables, tmp_path)
    output = cli("evaluate", *files, "--epsilon", "3", *options, "--out", out, "--no-prefect")
    facts = json.loads((out / "run.json").read_text())
    assert (facts["privacy"]["epsilon"], facts["privacy"]["delta"]) == (3, 1e-6)
    assert 2.9 < facts["privacy"]["epsilon_spent"] <= 3
    assert sum(facts["privacy"]["spent_on"].values()) == pytest.approx(1, abs=0.06)
    assert facts["rounds"] <= 12
    assert "no patient has spent more than ε = 3" in output
    assert pd.read_csv(out / "absent-columns/lyon.csv").x1.corr(truth) > 0.4
    assert pd.read_csv(out / "lyon.csv").notna().all(axis=None)
    federation, _, mean = facts["evaluation"]["paris"]
    assert federation["rmse"] < 0.9 * mean["rmse"]
    assert "20.1 times as likely" in (out / "sites/lyon/report.html").read_text()
    ledger = cli("audit", "open", out / "exchange", "--home", out / "sites/lyon", "--round", "1")
    assert "of the budget: How columns go together" in ledger
    cli("apply", out / "sites/lyon/model.json", files[1], "--out", tmp_path / "again")
    assert (tmp_path / "again/lyon.csv").read_bytes() == (out / "lyon.csv").read_bytes()


def test_a_wide_table_takes_the_power_method():
    random = np.random.default_rng(0)
    values, sites = multilevel_normal([2000] * 3, 90, 0.7, random)
    truth = pd.DataFrame(50 + 5 * values).add_prefix("x")
    gappy = truth.mask(random.random(truth.shape) < 0.1)
    tables = {str(k): gappy[sites == k] for k in range(3)}
    noisy, exact = (impute_federated(tables, epsilon=each) for each in (3, None))
    assert "The strongest patterns among the columns" in noisy.privacy["spent_on"]
    errors = [
        np.sqrt(((pd.concat(each.tables.values()) - truth) ** 2).mean(axis=None)) for each in (noisy, exact)
    ]
    assert errors[0] < 1.05 * errors[1]
    assert noisy.rounds <= 12
    assert exact.privacy is None


def test_with_too_few_patients_each_site_works_alone():
    tables = hospitals(rows=15)
    with pytest.warns(UserWarning, match="too few patients"):
        result = impute_federated(tables, epsilon=0.5, method="gaussian", draws=2)
    assert result.tables["lyon"].notna().all(axis=None)
    assert result.draws["lyon"][1].notna().all(axis=None)


def visits(name):
    tables = hospitals(rows=900)
    return {
        site: table.drop(columns="patient").assign(**{name: table.index // 3})
        for site, table in tables.items()
    }


@pytest.mark.parametrize("name", ["patient", "animal"])
def test_a_group_of_visits_is_bounded_as_one_patient(name):
    assert impute_federated(visits(name), group=name, epsilon=3, method="gaussian").privacy["patient"] == name


def test_a_study_that_would_not_bound_patients_with_visits_is_refused(tmp_path):
    consortium = Consortium(tmp_path, visits("patient"), noisy=True)
    consortium.amend(('patient = "patient"', ""), approvers=[])
    assert "several rows" in cli(
        "study", "check", consortium.study, "--home", consortium.homes["lyon"], status=2
    )
    refusal = cli("site", "approve", consortium.study, "--home", consortium.homes["lyon"], status=2)
    assert "what a patient is" in refusal


def test_a_study_says_plainly_what_its_totals_give_away(tmp_path):
    consortium = Consortium(tmp_path, noisy=True)
    assert "private with ε = 3" in cli("study", "check", consortium.study)
    consortium.amend(("epsilon = 3", "exact = true"))
    for command in (["study", "check"], ["site", "approve"]):
        assert "whole rows" in cli(*command, consortium.study, "--home", consortium.homes["lyon"])
    text = consortium.study.read_text()
    consortium.study.write_text(text[: text.index("[privacy]")] + text[text.index("[guards]") :])
    assert "no [privacy] section" in cli("study", "check", consortium.study, status=2)
    consortium.study.write_text(consortium.study.read_text().replace("format = 3", "format = 1"))
    assert "whole rows" in cli("study", "check", consortium.study)


def test_a_summary_with_no_stated_sensitivity_cannot_be_sent(tmp_path, monkeypatch):
    def careless(work, sites):
        yield Summary("counts", {"rows": scalar(len(work.cells))})

    consortium = Consortium(tmp_path, noisy=True)
    monkeypatch.setattr(AtSite, "steps", careless)
    assert any(isinstance(each, Refusal) for each in consortium.run().values())
    assert "upload" not in cli("audit", "show", consortium.exchange, "--format", "csv")


def summed_in_each_run(home):
    """By the noisy counts in the site's ledgers."""
    state = Home(home).state
    entries = (entry for run in state.runs() for entry in state.ledger(run) if entry.direction == "received")
    return [each.values[0] for entry in entries for each in entry.statistics if each.name == "patients"]


@pytest.mark.slow
def test_a_year_of_weekly_runs_keeps_every_patient_within_the_bound_and_learns_from_the_later_ones(tmp_path):
    random, tables = np.random.default_rng(0), {}
    for name in SITES:
        x, y = random.standard_normal((2, 150 + 51 * 12))
        y[150:] = 0.9 * x[150:] + 0.44 * y[150:]  # Only the later patients show that y goes with x.
        table = pd.DataFrame({"x": 50 + 10 * x, "y": 50 + 10 * y}).round(1)
        tables[name] = table.mask(random.random(table.shape) < 0.05).assign(
            patient=table.index.map("P{}".format)
        )
    consortium, correlations = Consortium(tmp_path, tables, edits=GAUSSIAN, noisy=True), []
    for week in range(52):
        tables["lyon"].loc[week, "x"] = 50  # A correction makes no new patient.
        save({name: table.head(150 + 12 * week) for name, table in tables.items()}, tmp_path / "data")
        assert consortium.run() == {}
        within = read_shared_model(consortium.homes["paris"]).within
        correlations.append(within[0, 1] / np.sqrt(within[0, 0] * within[1, 1]))
        assert len(pd.read_csv(consortium.homes["lyon"] / "out/lyon.csv").dropna()) == 150 + 12 * week
    for name in SITES:
        account = read_account(consortium.homes[name])
        assert len(account.spent) == len(tables[name])
        assert 0 < account.spent.min() <= account.spent.max() <= (1 - RESERVE) * RHO
    batches = summed_in_each_run(consortium.homes["lyon"])
    assert 3 < len(batches) < 26
    assert 0.6 * 3 * len(tables["lyon"]) < sum(batches) < 1.2 * 3 * len(tables["lyon"])
    assert correlations[0] < 0.4 < correlations[-1]


def test_a_rerun_with_nothing_new_spends_nothing_and_fills_from_the_last_model(tmp_path):
    consortium = Consortium(tmp_path, hospitals(rows=500), edits=GAUSSIAN, noisy=True)
    assert consortium.run() == {}
    home, first = consortium.homes["lyon"], consortium.outputs()
    before = read_account(home).spent
    (consortium.homes["lille"] / "privacy/model.json").unlink()  # The dealer must hand it over.
    assert consortium.run() == {}
    assert consortium.outputs() == first
    assert read_account(home).spent.tolist() == before.tolist()
    facts = json.loads((home / "out/run.json").read_text())
    assert (facts["rounds"], "Too few patients are new" in facts["notices"][-1]) == (1, True)

    (home / "privacy/account").unlink()
    assert "counted twice" in str(consortium.run(["coordinator", "lyon"])["lyon"])


def test_an_aborted_run_counts_and_the_next_uses_what_is_left(tmp_path):
    def fail(party):
        raise RuntimeError

    consortium = Consortium(tmp_path, hospitals(rows=500), edits=GAUSSIAN, noisy=True)
    assert len(consortium.run(monitors={"lyon": Before(6, fail)})) == 4
    spent = read_account(consortium.homes["lyon"]).spent / RHO
    home = consortium.homes["lyon"]
    expenses = read_spent(home, *Home(home).state.runs()).expenses
    assert expenses[-1].round == 3 and spent == pytest.approx(sum(each.share for each in expenses))
    assert consortium.run() == {}
    assert 0.9 < read_account(home).spent.max() / RHO / (1 - RESERVE) <= 1
    assert set(NUMBERS) < set(read_shared_model(consortium.homes["lyon"]).labels)


@pytest.mark.parametrize("change", ["a new patient", "another total"])
def test_a_resumed_site_sums_the_rows_and_the_history_that_it_began_with(change, tmp_path):
    consortium = Consortium(tmp_path, hospitals(rows=400), edits=GAUSSIAN, noisy=True)
    lyon = consortium.tables["lyon"]
    save({"lyon": lyon[1:]}, tmp_path / "data")
    with ThreadPoolExecutor() as pool:
        others = pool.submit(consortium.run, ["coordinator", "lille", "paris"])
        with pytest.raises(KeyboardInterrupt):
            consortium.act("lyon", Before(6, stop))
        if change == "a new patient":
            save({"lyon": lyon}, tmp_path / "data")
            assert len(consortium.act("lyon")[0].cells) == len(lyon)
            assert others.result() == {}
            assert len(read_account(consortium.homes["lyon"]).keys) == len(lyon) - 1
        else:
            (path,) = consortium.exchange.glob("*/00003.coordinator.msg")
            total, key = Message.read("", path.read_bytes()), Home(consortium.homes["coordinator"]).identity()
            fields = total.header.model_dump(
                include={"run", "step", "sender", "kind", "summary", "previous", "inputs"}
            )
            path.write_bytes(bytes(Message.write(key, payload=total.payload, **fields)))
            with pytest.raises(BadMessage, match="read before"):
                consortium.act("lyon")


def test_a_wild_value_at_a_tiny_site_costs_no_table():
    tables = {name: table.drop(columns="patient") for name, table in hospitals(rows=500).items()}
    for rows in range(1, 9):
        tables[f"tiny{rows}"] = tables["lyon"].tail(rows).assign(x1=[1e11, *range(50, 49 + rows)])
    filled = impute_federated(tables, method="gaussian", epsilon=3, draws=1).tables
    assert all(each.notna().all(axis=None) for each in filled.values())
    assert filled["tiny5"].x1.iloc[0] == 1e11
