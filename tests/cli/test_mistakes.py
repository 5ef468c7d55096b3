"""Mistakes that intensive-care and imaging registries have, in synthetic tables."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from consortium import Consortium, cli, save


def registry(rows=120, seed=0):
    random = np.random.default_rng(seed)
    size = random.normal(size=3 * rows)
    frame = pd.DataFrame(
        {
            "age": random.integers(18, 90, 3 * rows),
            "height": np.round(170 + 9 * size),
            "weight": np.round(75 + 8 * size + random.normal(0, 5, 3 * rows)),
        }
    )
    return frame.mask(random.random(frame.shape) < 0.15)


def impute(frame, folder, *options, method="gaussian"):
    """What was printed, the findings, and the completed table."""
    sites = {
        name: frame.iloc[rows] for name, rows in zip("abc", np.array_split(range(len(frame)), 3), strict=True)
    }
    out = folder / "out"
    output = cli("impute", *save(sites, folder), "--out", out, "--no-prefect", "--method", method, *options)
    after = pd.concat([pd.read_csv(out / f"{name}.csv") for name in sites], ignore_index=True)
    return output, json.loads((out / "run.json").read_text())["findings"], after


def option_in(finding):
    return shlex.split(re.search(r"give (--.*)", finding["message"])[1])


@pytest.mark.parametrize(
    "options",
    [["--method", "svd"], ["--method", "forest"], ["--epsilon", "3"]],
    ids=" ".join,
)
def test_wild_values_and_codes_are_found_kept_and_spoil_no_fill(options, tmp_path):
    clean = registry()
    spoilt = clean.copy()
    spoilt.loc[[3, 4], "height"], spoilt.loc[10:15, "age"], spoilt.loc[20:29, "weight"] = (
        [17_000, 1.7],
        300,
        -999,
    )
    _, findings, after = impute(spoilt, tmp_path, "--draws", "2", *options)
    assert {(each["column"], each["kind"], *each["sites"]) for each in findings} == {
        ("height", "wild value", "a"),
        ("age", "undeclared code", "a"),
        ("weight", "undeclared code", "a"),
    }
    assert after.where(spoilt.notna()).equals(spoilt)
    gaps = spoilt.isna()
    draws = pd.read_csv(tmp_path / "out/draws/a.csv").query("`.imp` == 1").reset_index(drop=True)
    for name in clean:
        filled = after[name][gaps[name]]
        assert filled.loc[:119].mean() == pytest.approx(clean[name].mean(), abs=0.6 * clean[name].std())
        for each in (filled, draws[name][gaps[name][:120]]):
            assert each.between(clean[name].min() - 20, clean[name].max() + 20).all()

    (tmp_path / "new.csv").write_text("age,height,weight\n50,170,\n50,,-999\n")
    cli("apply", tmp_path / "out/sites/a/model.json", tmp_path / "new.csv", "--out", tmp_path / "new")
    new = pd.read_csv(tmp_path / "new/new.csv")
    assert 68 < new.weight[0] < 82 and 163 < new.height[1] < 177 and new.weight[1] == -999


def test_a_rare_one_among_zeros_is_no_typo(tmp_path):
    frame = registry(rows=300).assign(dialysis=lambda frame: 1 * frame.index.isin([0, *range(300, 310)]))
    output, findings, _ = impute(frame, tmp_path, "--epsilon", "3")
    assert findings == [] and "typo" not in output


def test_noisy_totals_show_other_units_and_codes_to_that_site_alone(tmp_path):
    frame = registry(rows=300).assign(sex=["1", "2"] * 150 + ["M", "F"] * 300)
    frame.loc[:299, "weight"] *= 10
    _, findings, _ = impute(frame, tmp_path, "--epsilon", "3", "--categorical", "sex")
    assert [(each["column"], each["kind"], *each["sites"]) for each in findings] == [
        ("weight", "other units", "a"),
        ("sex", "other codes", "a"),
    ]


def test_a_tiny_site_is_told_of_a_value_that_dwarfs_all_others(tmp_path):
    frame = registry()
    frame.loc[0, "height"] = 17_000
    files = save({"a": frame[:4], "b": frame[4:150], "c": frame[150:]}, tmp_path)
    assert "'height' at a: One value, 17000," in cli(
        "impute", *files, "--out", tmp_path / "out", "--no-prefect"
    )


@pytest.mark.parametrize("signed", [False, True])
def test_one_code_in_many_columns_gets_one_message_whose_option_settles_it(signed, tmp_path):
    random, frame = np.random.default_rng(1), registry()
    scales = {f"q{k}": random.integers(0, top, len(frame)) for k, top in enumerate([2, 3, 5, 7, 40] * 3)}
    frame = frame.assign(**scales).mask(lambda frame: random.random(frame.shape) < 0.08, -1)
    coded = list(frame)
    if signed:  # Here -1 is a value like any other.
        frame["change"] = random.integers(-4, 5, len(frame))
    output, findings, _ = impute(frame, tmp_path)
    assert {each["column"] for each in findings} == set(coded)
    assert output.count("may be a code") == len({each["message"] for each in findings}) == 1
    assert (option_in(findings[0]) == ["--missing=-1"]) != signed
    _, left, after = impute(frame, tmp_path, *option_in(findings[0]))
    assert left == [] and (after[coded] >= 0).all(axis=None)
    assert not signed or after.change.equals(frame.change)


def test_keys_with_joined_names_are_not_modelled_as_numbers(tmp_path):
    random, frame = np.random.default_rng(2), registry()
    keys = {"patientunitstayid": 900_000, "hospitalid": 6, "wardid": 200, "bedid": 30, "thyroid": 4}
    frame = frame.assign(**{name: random.integers(1, top, len(frame)) for name, top in keys.items()})
    output, findings, _ = impute(frame, tmp_path)
    assert "patientunitstayid (id), wardid (id)" in output and "hospitalid (5 levels)" in output
    assert [(each["column"], option_in(each)) for each in findings] == [("bedid", ["--id", "bedid"])]


def falls():
    random, frame = np.random.default_rng(3), registry()
    frame["falls"] = random.poisson(1.5, len(frame)).astype(float)
    for name in ("injury", "days"):
        frame[name] = pd.Series(random.integers(1, 30, len(frame))).where(frame.falls > 0)
    return frame.mask(random.random(frame.shape) < 0.1)


def test_a_rule_that_compares_is_suggested_once_and_holds(tmp_path):
    _, findings, _ = impute(frame := falls(), tmp_path)
    assert [option_in(each) for each in findings] == [["--only-if", "injury,days:falls>0"]] * 2
    _, left, after = impute(frame, tmp_path, *option_in(findings[0]))
    assert left == [] and after.falls.notna().all()
    assert after.injury.notna().equals(after.falls > 0) and after.days.notna().equals(after.falls > 0)


def test_formulas_build_on_each_other(tmp_path):
    frame = registry().assign(bmi=lambda frame: (frame.weight / (frame.height / 100) ** 2).round(1))
    frame["fifth"] = (frame.bmi / 5).round(2)
    frame.loc[::7, ["bmi", "weight"]] = np.nan  # Here the last of the chain settles the first.
    frame.loc[1::7, "fifth"] = np.nan
    *_, after = impute(frame, tmp_path, "--derive", "fifth=bmi/5", "--derive", "bmi=weight/(height/100)^2")
    assert (after.bmi - after.weight / (after.height / 100) ** 2).abs().max(skipna=False) < 0.25
    assert (after.fifth - after.bmi / 5).abs().max(skipna=False) < 0.05
    circle = "--derive", "fifth=bmi/5", "--derive", "bmi=fifth*5"
    assert "circle" in cli("impute", tmp_path / "a.csv", "--out", tmp_path / "out", *circle, status=2)


def test_a_new_patient_is_filled_in_the_sites_own_units_to_their_precision(tmp_path):
    frame = registry()
    frame.loc[:119, "height"] /= 100
    (own := tmp_path / "own.toml").write_text("format = 1\n[a]\nheight = { factor = 100 }\n")
    impute(frame, tmp_path, "--harmonise", own)
    for others in ("", "50,2,99\n"):
        (tmp_path / "new.csv").write_text(f"age,height,weight\n50,,83\n{others}")
        cli("apply", tmp_path / "out/sites/a/model.json", tmp_path / "new.csv", "--out", tmp_path / "new")
        assert 1.72 < pd.read_csv(tmp_path / "new/new.csv").height[0] < 1.8


def test_study_check_counts_the_values_outside_declared_bounds(tmp_path):
    consortium = Consortium(tmp_path)
    consortium.amend(
        ('name = "x1"\ntype = "numeric"', 'name = "x1"\ntype = "numeric"\nmax = 45'), approvers=[]
    )
    x1 = consortium.tables["lyon"].x1
    output = cli("study", "check", consortium.study, "--home", consortium.homes["lyon"])
    assert f"'x1': {(x1 > 45).sum()} of {x1.count()} values are outside its declared bounds" in output
