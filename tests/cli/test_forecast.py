"""`study forecast`, against the answer that then comes."""

import json

import numpy as np
import pandas as pd
import pytest
from consortium import SITES, Consortium, cli, contents
from scipy.special import expit

ANALYSIS = '[[analysis]]\nname = "death"\nformula = "died ~ age + arm + stage"\nfamily = "binomial"\n'


def registry(random, rows=1200):
    age, arm = random.normal(60, 12, rows).round(), random.choice(["new", "old"], rows)
    died = random.random(rows) < expit(0.05 * (age - 60) + 0.5 * (arm == "old") - 1.5)
    stage = np.where(np.arange(rows) < 2, "rare", "common")
    ids = [f"P{row}" for row in range(rows)]
    return pd.DataFrame(
        {"patient": ids, "age": age, "arm": arm, "stage": stage, "died": np.where(died, "yes", "no")}
    )


@pytest.mark.slow
def test_a_forecast_spends_nothing_and_is_near_the_answer(tmp_path):
    random = np.random.default_rng(0)
    edits = [("draws = 0", "draws = 2"), ('method = "auto"', 'method = "gaussian"')]
    consortium = Consortium(tmp_path, {name: registry(random) for name in SITES}, edits=edits, noisy=True)
    home = consortium.homes["lyon"]
    command = "study", "forecast", consortium.study, "--home", home
    assert "no [[analysis]]" in cli(*command, status=2)
    assert consortium.run() == {}
    consortium.amend(("[guards]", f"{ANALYSIS}[guards]"))

    before = contents(tmp_path)
    (found,) = json.loads(cli(*command, "--format", "json"))["analyses"]
    assert contents(tmp_path) == before
    assert found["patients"] == pytest.approx(3600, rel=0.1)
    terms = pd.DataFrame(found["terms"]).set_index("term")
    assert terms.withheld.notna().tolist() == [False, False, True]
    shown = terms.iloc[:2]
    assert (shown.exact_width < shown.width).all()

    output = cli(*command, "--patients", "40000")
    assert "with 40,000 patients" in output and "×/÷" in output
    assert consortium.run() == {}
    real = pd.read_csv(home / "out/analysis/death.csv").set_index("term")
    assert (shown.width / (real["conf.high"] - real["conf.low"])).mean() == pytest.approx(1, abs=1 / 3)


def test_before_any_run_a_forecast_goes_by_the_sites_own_rows(tmp_path):
    random = np.random.default_rng(0)
    edits = [("draws = 0", "draws = 2"), ("[guards]", f"{ANALYSIS}[guards]")]
    consortium = Consortium(
        tmp_path, {name: registry(random, 300) for name in SITES}, edits=edits, noisy=True
    )
    command = "study", "forecast", consortium.study, "--home"
    output = cli(*command, consortium.homes["lyon"], "--patients", "60")
    assert "this site's own rows" in output and "Too few patients" in output
    assert "Give a site's --home" in cli(*command, consortium.homes["coordinator"], status=2)
