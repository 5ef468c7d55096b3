"""Ordinary registries that imputers get wrong. The tables in tests/cases are synthetic."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from consortium import ROOT, cli

CASES = ROOT / "tests" / "cases"
STROKE = ROOT.parent / "shared" / "ist" / "ist.csv"


class Run:
    def __init__(self, out, files, *options):
        self.out, self.files = out, files
        self.output = cli("impute", *files, "--out", out, "--no-prefect", *options)
        self.facts = json.loads((out / "run.json").read_text())

    def stacked(self, paths, **options):
        return pd.concat(
            [pd.read_csv(each, **options).assign(site=each.stem) for each in paths], ignore_index=True
        )

    @property
    def before(self):
        return self.stacked(self.files)

    @property
    def after(self):
        return self.stacked(self.out / each.name for each in self.files)

    @property
    def everything(self):
        """The completed table, and each draw."""
        draws = self.stacked(self.out / "draws" / each.name for each in self.files)
        return [self.after, *(rows.reset_index(drop=True) for m, rows in draws.groupby(".imp") if m)]

    def finding(self, column, kind):
        (found,) = (
            each for each in self.facts["findings"] if (each["column"], each["kind"]) == (column, kind)
        )
        assert found["message"] in self.output
        assert (
            "Check these in the table" in (self.out / "sites" / found["sites"][0] / "report.html").read_text()
        )
        return found

    def suggested(self):
        rules = (re.search("--only-if .*", each["message"]) for each in self.facts["findings"])
        return [word for rule in rules if rule for word in shlex.split(rule[0])]


@pytest.fixture(
    params=[
        ["--method", "svd"],
        ["--method", "gaussian"],
        pytest.param(["--method", "auto"], marks=pytest.mark.slow),
        ["--method", "auto", "--epsilon", "3"],
    ],
    ids=" ".join,
)
def impute(request, tmp_path):
    def run(case, *options):
        files = sorted((CASES / case).iterdir())
        return Run(tmp_path / "out", files, "--draws", "3", "--seed", "1", *request.param, *options)

    return run


def once(case, tmp_path, *options):
    return Run(tmp_path / "out", sorted((CASES / case).iterdir()), *options)


@pytest.mark.parametrize(
    ("case", "column", "gate"), [("svd-runaway", "births", "sex"), ("structural", "packyears", "smoker")]
)
@pytest.mark.slow
def test_cells_that_do_not_apply_are_found_and_then_stay_empty(impute, case, column, gate):
    run = impute(case)
    before = run.before
    assert "--only-if" in run.finding(column, "does not apply")["message"]
    assert run.facts["converged"]
    assert all(
        each[column].between(before[column].min(), before[column].max()).all() for each in run.everything
    )
    applies = before[gate].isin(before[gate][before[column].notna()])
    run = impute(case, "--only-if", f"{column}:{gate}={','.join(before[gate][applies].unique())}")
    assert run.facts["findings"] == []
    assert all(each[column].notna().equals(applies) for each in run.everything)


@pytest.mark.parametrize(
    ("case", "read"),
    [("stata-hard-missing", pyreadstat.read_dta), ("spss-not-applicable", pyreadstat.read_sav)],
)
def test_not_applicable_codes_are_kept_and_other_gaps_filled(impute, case, read):
    run = impute(case)
    for path in run.files:
        (before, _), (after, _) = (read(str(each), user_missing=True) for each in (path, run.out / path.name))
        men = before.sex == "M"
        assert after.births[men].tolist() == before.births[men].tolist()
        assert after.births[~men].astype(float).between(0, 9).all()


def test_ticks_leave_their_blanks(impute):
    run = impute("tick-or-blank")
    for column in ("statin", "died"):
        assert "--no-fill" in run.finding(column, "tick or blank")["message"]
        assert all(each[column].count() == run.before[column].count() for each in run.everything)


def test_redcaps_keys_stay_and_its_fields_keep_to_their_instruments(impute):
    run = impute("redcap-repeat")
    keys, visits = (
        ["record_id", "redcap_repeat_instrument", "redcap_repeat_instance"],
        run.before.redcap_repeat_instrument.notna(),
    )
    assert "record_id (id)" in run.output
    for each in run.everything:
        assert each[keys].equals(run.before[keys])
        assert each.sbp.notna().equals(visits)
        assert each.age.notna().equals(~visits) and each.sex.notna().equals(~visits)


def test_an_outcome_can_predict_without_being_filled(impute):
    run = impute("outcome-as-predictor", "--no-fill", "died")
    assert all(each.died.equals(run.before.died) and each.sbp.notna().all() for each in run.everything)
    assert "Numeric: age, sbp, died" in run.output


@pytest.mark.parametrize(
    ("case", "column"), [("binary-draws", "diabetes"), ("scale-ceiling", "gcs"), ("numeric-codes", "race")]
)
def test_a_column_of_a_few_numbers_gets_one_of_them(impute, case, column):
    run = impute(case)
    assert all(each[column].isin(run.before[column].dropna()).all() for each in run.everything)
    assert [each["kind"] for each in run.facts["findings"]] == ["numbers as codes"] * (column == "race")


def test_a_skewed_value_keeps_to_its_range_or_its_bounds(impute):
    run = impute("skewed-lab")
    gaps, seen = run.before.crp.isna(), run.before.crp
    assert all(each.crp.between(seen.min(), seen.max()).all() for each in run.everything)
    assert all(
        each.crp[gaps].between(9, 11).all()
        for each in impute("skewed-lab", "--bounds", "crp=9:11").everything
    )


def test_draws_keep_a_spike_at_zero(impute):
    run = impute("zero-inflated", "--draws", "20")
    drawn = np.concatenate([each.icu_days[run.before.icu_days.isna()] for each in run.everything[1:]])
    assert np.mean(drawn == 0) == pytest.approx(0.79, abs=0.12)


def test_what_is_constant_in_a_patient_stays_so(impute):
    for each in impute("patient-constant", "--group", "patient_id").everything:
        assert each.notna().all(axis=None)
        assert (each.groupby(["site", "patient_id"])[["sex", "height"]].nunique() == 1).all(axis=None)


def test_a_formula_holds_in_fills_and_draws(impute):
    for each in impute("derived-bmi", "--derive", "bmi=weight / (height / 100)^2").everything:
        assert (each.bmi - each.weight / (each.height / 100) ** 2).abs().max(skipna=False) < 0.25


def test_an_undeclared_code_is_named(impute):
    assert "--missing=999" in impute("sentinel-999").finding("weight", "undeclared code")["message"]
    assert impute("sentinel-999", "--missing=999").after.weight.between(50, 95).all()


def test_a_site_in_other_units_is_told_and_spoils_no_other(impute):
    run = impute("units")
    if not run.facts["privacy"]:  # Sixty patients are too few for a noisy census.
        assert run.finding("glucose", "other units")["sites"] == ["c"]
    seen = run.before.glucose[run.before.site != "c"]
    assert all(each.glucose[seen.index].between(seen.min(), seen.max()).all() for each in run.everything)


def test_a_site_can_map_its_units_and_gets_its_own_back(impute, tmp_path):
    (own := tmp_path / "own.toml").write_text("format = 1\n[c.glucose]\nfactor = 0.0555\n")
    run = impute("units", "--harmonise", own)
    after, *draws = run.everything
    assert run.facts["findings"] == []
    assert (
        after.glucose[after.site == "c"].between(55, 140).all()
        and (after.glucose[after.site == "c"] % 1 == 0).all()
    )
    assert all(each.glucose.between(3, 8).all() for each in draws)
    cli("apply", run.out / "sites/c/model.json", run.files[2], "--out", tmp_path / "again")
    assert (tmp_path / "again/c.csv").read_bytes() == (run.out / "c.csv").read_bytes()


def test_a_site_with_other_codes_is_told_and_can_map_them(tmp_path):
    assert once("codes-12-vs-MF", tmp_path).finding("sex", "other codes")["sites"] == ["c"]
    (own := tmp_path / "own.toml").write_text('format = 1\n[c.sex]\ncodes = { 1 = "M", 2 = "F" }\n')
    run = once("codes-12-vs-MF", tmp_path, "--harmonise", own, "--draws", "2")
    assert run.facts["findings"] == []
    assert set(pd.read_csv(run.out / "c.csv").sex) == {1, 2}
    assert set(run.everything[1].sex) == {"M", "F"}


def test_signed_levels_have_one_spelling(impute):
    assert {level for each in impute("plus-minus-levels").everything for level in each.er.dropna()} == {
        "+ve",
        "-ve",
    }


def test_a_titre_is_a_category(tmp_path):
    run = once("titre-as-date", tmp_path)
    assert run.after.titre.isin(run.before.titre.dropna()).all()


@pytest.mark.parametrize("options", [[], ["--missing", "<5"]])
def test_a_value_under_a_detection_limit_keeps_its_text_and_counts_as_low(options, tmp_path):
    run = once("below-limit", tmp_path, *options)
    below = run.before.crp == "<5"
    assert "detection limit" in run.finding("crp", "detection limit")["message"]
    assert (run.after.crp == "<5").equals(below)
    (_, crp) = json.loads((run.out / "sites/a/model.json").read_text())["encoding"]["profiles"]
    assert crp["centre"][0] == pytest.approx(run.before.crp.mask(below, "2").astype(float).mean())


def test_repeated_headers_pass_through(tmp_path):
    run = once("redcap-label-headers", tmp_path, "--draws", "1")
    assert (run.out / "a.csv").read_text().splitlines()[::2] == [
        "Age,Complete?,Weight,Complete?",
        "55,Complete,70,Incomplete",
    ]
    assert pd.read_csv(run.out / "draws/a.csv").shape == (4, 6)


@pytest.mark.parametrize("row", ["1", "2"])
def test_a_row_of_labels_is_named_and_can_be_skipped(row, tmp_path):
    path = CASES / "label-row/a.csv"
    assert "row 2 holds labels or units" in cli("impute", path, "--out", tmp_path, "--no-prefect", status=2)
    lines = (once("label-row", tmp_path, "--header-row", row).out / "a.csv").read_text().splitlines()
    assert lines[:3] == path.read_text().splitlines()[:3]
    assert re.fullmatch(r"55,1\d\d", lines[3])


def test_a_complete_table_has_nothing_to_converge(tmp_path):
    run = once("no-gaps", tmp_path, "--max-iter", "100")
    assert run.facts["converged"]
    assert "Warning" not in run.output


def test_all_errors_come_at_once(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("x,y\n1,2\n2,3\n3,4\n4,5\n5,6\noops,7\n7,n.d.\nalas,9\n")
    output = cli(
        "impute", *sorted(tmp_path.glob("*.csv")), "--out", tmp_path / "out", "--no-prefect", status=2
    )
    assert output.count("is not a number") == 6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--only-if", "births"], "COLUMN:OTHER=LEVEL"),
        (["--only-if", "birth:sex=F"], "Did you mean 'births'"),
        (["--only-if", "births:gender=F"], "no column 'gender'"),
        (["--only-if", "births:sex=female"], "cannot hold"),
        (["--only-if", "births:sex=F", "--only-if", "sex:births=1"], "circle"),
        (["--bounds", "age=9:1"], "min above max"),
        (["--bounds", "age=low:"], "number"),
        (["--derive", "age=__import__('os')"], "not allowed"),
        (["--derive", "age=sex + 1"], "numeric columns"),
        (["--header-row", "99"], "nothing in row 99"),
    ],
)
def test_a_bad_rule_is_named(options, cause, tmp_path):
    assert cause in cli(
        "impute", CASES / "svd-runaway/a.csv", "--out", tmp_path, "--no-prefect", *options, status=2
    )


@pytest.mark.skipif(not STROKE.exists(), reason="the stroke trial is absent")
@pytest.mark.slow
def test_the_stroke_trial_converges_and_its_survivors_get_no_day_of_death(tmp_path):
    options = "--site-column", "COUNTRY", "--group", "HOSPNUM"
    run = Run(tmp_path / "first", [STROKE], *options)
    assert run.facts["converged"] and run.facts["rounds"] <= 60
    skipped = {each["column"] for each in run.facts["findings"] if each["kind"] == "does not apply"}
    assert skipped >= {"DDEADD", "FDENNIS", "FRECOVER", "FPLACE"}
    after = Run(tmp_path / "second", [STROKE], *options, *run.suggested()).after
    assert after.DDEADD.notna().equals(after.DDEAD == "Y")
