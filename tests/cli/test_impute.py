"""`impute`, `evaluate`, `apply` and `demo`, from files to files."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from consortium import HEART, HEART_OPTIONS, NUMBERS, ROOT, cli, contents, hospitals, save

needs_heart = pytest.mark.skipif(not HEART.is_dir(), reason="the heart data are not here")


@pytest.fixture
def files(tmp_path):
    return save(hospitals(), tmp_path / "in")


def impute(files, out, *options, status=0, command="impute"):
    return cli(command, *files, "--out", out, "--no-prefect", *options, status=status)


def text_of(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def facts_of(out):
    return json.loads((out / "run.json").read_text())


def check_completed(files, out):
    """Returns the number of gaps."""
    gaps = 0
    for path in files:
        before, after = text_of(path), text_of(out / path.name)
        assert (after != "").all(axis=None)
        assert after.where(before != "", "").equals(before)
        assert pd.read_csv(out / "imputed-cells" / path.name).equals((before == "").astype(int))
        gaps += (before == "").to_numpy().sum()
    return gaps


def test_every_gap_is_filled_and_nothing_else_changes(files, tmp_path):
    before, out = contents(files[0].parent), tmp_path / "out"
    output = impute(files, out)
    assert f"Filled {check_completed(files, out)} gaps" in output
    assert contents(files[0].parent) == before
    facts = facts_of(out)
    sent = [path.stat().st_size for path in out.glob("exchange/*/*.msg") if "coordinator" not in path.name]
    assert (facts["converged"], facts["bytes_per_site"]) == (True, round(sum(sent) / 3))
    assert facts["rounds"] == len(list(out.glob("exchange/*/*.lyon.msg"))) - 3 > facts["iterations"]
    assert (out / "report.html").exists()
    assert (out / "sites" / "lyon").stat().st_mode & 0o077 == 0


def test_two_runs_write_identical_tables(files, tmp_path):
    for out in "ab":
        impute(files, tmp_path / out, "--raw")
    assert all(
        (tmp_path / "a" / f.name).read_bytes() == (tmp_path / "b" / f.name).read_bytes() for f in files
    )


@needs_heart
def test_heart(tmp_path):
    files = sorted(HEART.glob("*.csv"))
    impute(files, tmp_path, *HEART_OPTIONS)
    facts = facts_of(tmp_path)
    assert check_completed(files, tmp_path) == 1932
    assert pd.read_csv(tmp_path / "switzerland.csv")["chol"].between(150, 350).all()
    assert [(each["column"], each["action"]) for each in facts["guards"]] == [("restecg", "gaps held")]
    assert facts["rounds"] <= 35
    assert facts["bytes_per_site"] <= 4e6


RESAVED = {
    "csv": lambda table, path: (
        table.iloc[:, ::-1].rename(columns=str.upper).to_csv(path, index=False, na_rep="NA")
    ),
    "txt": lambda table, path: table.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16", na_rep="?"
    ),
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2),
    "parquet": lambda table, path: table.to_parquet(path),
}
REREAD = {
    "csv": lambda path: pd.read_csv(path).iloc[:, ::-1].rename(columns=str.lower),
    "txt": lambda path: pd.read_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "xlsx": lambda path: pd.read_excel(path, skiprows=2),
    "parquet": pd.read_parquet,
}


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=needs_heart)], ids=["synthetic", "heart"])
def test_resaving_the_files_changes_no_imputed_value(real, tmp_path):
    files = sorted(HEART.glob("*.csv")) if real else save(hospitals("abcd"), tmp_path / "in")
    options = HEART_OPTIONS if real else []
    resaved = [tmp_path / f"{path.stem}.{suffix}" for path, suffix in zip(files, RESAVED, strict=True)]
    for path, copy in zip(files, resaved, strict=True):
        RESAVED[copy.suffix[1:]](pd.read_csv(path), copy)
    impute(files, tmp_path / "clean", *options)
    impute(resaved, tmp_path / "messy", *options)
    for path, copy in zip(files, resaved, strict=True):
        messy, clean = (
            REREAD[copy.suffix[1:]](tmp_path / "messy" / copy.name),
            pd.read_csv(tmp_path / "clean" / path.name),
        )
        pd.testing.assert_frame_equal(messy, clean, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("solver", ["power", "gram"])
def test_one_shuffled_file_split_into_sites_matches_missmda(solver, tmp_path):
    reference = ROOT / "tests" / "reference"
    table = pd.read_csv(reference / "numeric.input.csv").sample(frac=1, random_state=0)
    options = ["--site-column", "site", "--raw", "--tol", "1e-14", "--min-count", "0", "--solver", solver]
    impute(save({"all": table}, tmp_path), tmp_path / "out", *options)
    expected = pd.read_csv(reference / "numeric.expected.csv").loc[table.index].reset_index(drop=True)
    completed = pd.read_csv(tmp_path / "out" / "all.csv")
    assert completed["site"].tolist() == table["site"].tolist()
    assert ((completed[expected.columns] - expected) / expected.std()).abs().max(axis=None) < 1e-4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--tol", "0"], "tol"),
        (["--tol", "nan"], "tol"),
        (["--between", "-1"], "whole number"),
        (["--within", "some"], "whole number"),
        (["--within", "50"], "at most"),
        (["--min-count", "-1"], "min_count"),
        (["--id", "patinet"], "patient"),
        (["--numeric", "sex"], "lille.csv, row"),
        (["--site-column", "sex"], "single file"),
        (["--study", "nowhere.toml"], "nowhere.toml"),
        (["nowhere.csv"], "nowhere.csv"),
    ],
)
def test_an_impossible_setting_gets_one_message_and_no_output(options, cause, files, tmp_path):
    output = impute(files, tmp_path / "new" / "out", *options, status=2)
    (error,) = re.findall("Error: .*", output)
    assert cause in error
    assert not (tmp_path / "new").exists()


def test_a_failed_run_leaves_earlier_outputs_as_they_were(files, tmp_path):
    impute(files, tmp_path / "out")
    before = contents(tmp_path / "out")
    impute(files, tmp_path / "out", "--within", "50", status=2)
    assert contents(tmp_path / "out") == before


def test_an_output_never_overwrites_an_input(files, tmp_path):
    before = contents(tmp_path / "in")
    (tmp_path / "link").symlink_to(tmp_path / "in")
    for out in ("in", "link"):
        assert "overwrite an input" in impute(files, tmp_path / out, status=2)
    assert contents(tmp_path / "in") == before


def test_an_input_where_a_side_table_would_go_is_safe(tmp_path):
    files = save(hospitals(), tmp_path / "imputed-cells")
    before = contents(tmp_path)
    assert "overwrite an input" in impute(files, tmp_path, status=2)
    assert contents(tmp_path) == before


def test_no_convergence_is_said_plainly(files, tmp_path):
    assert "did not converge in 2 iterations" in impute(files, tmp_path / "out", "--max-iter", "2")
    assert facts_of(tmp_path / "out")["converged"] is False


def test_files_that_share_a_name_are_told_apart_by_folder(tmp_path):
    tables = hospitals()
    impute([save({"export": table}, tmp_path / name)[0] for name, table in tables.items()], tmp_path / "out")
    for name, table in tables.items():
        assert pd.read_csv(tmp_path / "out" / f"{name}-export.csv")["patient"].equals(table["patient"])


def test_a_column_that_a_site_lacks_goes_to_a_side_table(tmp_path):
    tables = hospitals()
    lacking = tables | {"lyon": tables["lyon"].drop(columns="x2")}
    empty = tables | {"lyon": tables["lyon"].assign(x2=np.nan)}
    out = tmp_path / "out"
    assert "absent-columns/lyon.csv" in impute(save(lacking, tmp_path / "lacking"), out)
    side = pd.read_csv(out / "absent-columns" / "lyon.csv")
    assert list(pd.read_csv(out / "lyon.csv")) == list(lacking["lyon"])
    impute(save(empty, tmp_path / "empty"), out)
    assert side["x2"].equals(pd.read_csv(out / "lyon.csv")["x2"])
    assert not (out / "absent-columns" / "lyon.csv").exists()


def test_guards_on_sites_and_rows_only_warn(tmp_path):
    tables = hospitals(["lyon", "lille"])
    tables["lyon"] = tables["lyon"].head(8)
    impute(save(tables, tmp_path), tmp_path / "out")
    tables["lille"] = tables["lille"].iloc[1:]
    output = impute(save(tables, tmp_path), tmp_path / "out")
    warned = [each["reason"] for each in facts_of(tmp_path / "out")["guards"] if each["action"] == "warned"]
    for words, reason in zip(
        ["fewer than 3 sites", "fewer than 20 rows", "cipherfill apply"], warned, strict=True
    ):
        assert words in reason
        assert reason in output


def test_a_wild_typo_is_pointed_out(files, tmp_path):
    assert "a typo?" not in impute(files, tmp_path / "out")
    tables = hospitals()
    tables["lyon"].loc[0, "x2"] = 7e6
    assert "'x2' at lyon: One value, 7000000, is far" in impute(save(tables, tmp_path), tmp_path / "out")


def test_too_many_sites_are_refused(tmp_path):
    table = pd.DataFrame({"site": range(501), "x": np.arange(501.0), "y": 1.5})
    assert "1 to 500" in impute(
        save({"all": table}, tmp_path), tmp_path / "out", "--site-column", "site", status=2
    )


def test_names_stay_text_in_the_terminal(tmp_path):
    tables = {name: each.rename(columns={"x1": "[red]\x1b[2Jx"}) for name, each in hospitals().items()}
    assert "[red]\\x1b[2Jx" in impute(save(tables, tmp_path), tmp_path / "out")


@pytest.mark.slow
def test_draws_are_private_unless_seeded(files, tmp_path):
    def drawn(out, *options):
        impute(files, tmp_path / out, "--draws", "2", *options)
        return pd.read_csv(tmp_path / out / "draws" / "lyon.csv")

    first = drawn("a", "--seed", "1")
    assert first.groupby(".imp")[NUMBERS].count().min(axis=1).tolist()[1:] == [60, 60]
    assert first.equals(drawn("b", "--seed", "1"))
    assert not drawn("c").equals(drawn("d"))


@pytest.mark.slow
def test_evaluate_shows_each_site_its_gain(tmp_path):
    output = impute(save(hospitals(rows=150), tmp_path), tmp_path / "out", command="evaluate")
    assert re.search(r"site +hidden +federation +alone +mean", output)
    for errors in facts_of(tmp_path / "out")["evaluation"].values():
        rmse = {(each["hidden"], each["imputer"]): each["rmse"] for each in errors}
        assert rmse["10% of cells", "federation"] < rmse["10% of cells", "mean"]
        assert rmse["whole columns", "federation"] > 0


@pytest.mark.parametrize("method", ["svd", "gaussian"])
def test_applying_a_model_to_its_training_rows_gives_the_runs_result(method, files, tmp_path):
    impute(files, tmp_path / "out", "--method", method)
    cli("apply", tmp_path / "out/sites/lyon/model.json", files[1], "--out", tmp_path / "again")
    assert (tmp_path / "again/lyon.csv").read_bytes() == (tmp_path / "out/lyon.csv").read_bytes()


def test_apply_refuses_the_rows_of_another_site(tmp_path):
    table = pd.concat(hospitals(), names=["site", None]).reset_index("site")
    everyone, own = save({"all": table, "own": table[table["site"] == "lille"]}, tmp_path)
    impute([everyone], tmp_path / "out", "--site-column", "site")
    model = tmp_path / "out/sites/lille/model.json"
    assert "row 62" in cli("apply", model, everyone, "--out", tmp_path / "new", status=2)
    assert "Filled" in cli("apply", model, own, "--out", tmp_path / "new")


@pytest.mark.parametrize("method", ["svd", "gaussian"])
@pytest.mark.slow
def test_small_tables_of_any_seed_give_a_plain_summary(method, tmp_path):
    for seed in range(4):
        tables = {name: each.iloc[:, :5] for name, each in hospitals(rows=30, seed=seed).items()}
        impute(save(tables, tmp_path), tmp_path / "out", "--method", method)
        assert facts_of(tmp_path / "out")["converged"] is True


def test_files_left_by_an_earlier_run_are_pointed_out(files, tmp_path):
    assert "earlier run's files" not in impute(files, tmp_path / "out")
    assert "earlier run's files, for paris" in impute(files[:2], tmp_path / "out")


def test_apply_takes_one_row_with_an_unseen_level_in_an_unseen_group(tmp_path):
    tables = {name: each.assign(ward=["a", "b"] * 30) for name, each in hospitals().items()}
    impute(save(tables, tmp_path), tmp_path / "out", "--group", "ward")
    (tmp_path / "new.csv").write_text("x1,x2,x3,x4,x5,sex,stage,ward\n50,,51,49,50,,terminal,c\n")
    output = cli(
        "apply", tmp_path / "out/sites/lyon/model.json", tmp_path / "new.csv", "--out", tmp_path / "new"
    )
    (row,) = pd.read_csv(tmp_path / "new/new.csv").itertuples()
    assert (row.stage, row.sex in ("female", "male"), 30 < row.x2 < 70) == ("terminal", True, True)
    assert "level new to the model" in output
    assert "groups are new" in output


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x80\x04pickle", "not UTF-8"),
        (b'{"format": 3}', "Upgrade"),
        (b'{"format": 1}', "encoding"),
        (b"[]", "format"),
    ],
)
def test_apply_refuses_what_is_not_a_model(content, cause, files, tmp_path):
    (tmp_path / "model.json").write_bytes(content)
    assert cause in cli("apply", tmp_path / "model.json", files[0], "--out", tmp_path / "out", status=2)


@pytest.mark.slow
def test_the_demo_sets_noisy_totals_beside_the_papers_svd_working_alone_and_the_mean(tmp_path):
    output = cli("demo", "--out", tmp_path, "--no-prefect")
    absent, scattered = (
        np.array(re.findall(r"\d\.\d+", line), float).reshape(-1, 2)
        for line in re.findall("\nall .*", output)
    )
    federation, svd, alone, mean = scattered
    assert (federation < alone + 0.008).all() and (federation < svd + 0.005).all() and (alone < mean).all()
    assert absent[0, 0] < 0.85 * absent[-1, 0]
    assert check_completed(list(tmp_path.glob("input/*.csv")), tmp_path) == pytest.approx(
        0.11 * 7495 * 8, rel=0.05
    )
