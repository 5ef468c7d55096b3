"""How an answer reaches its readers: on the console, in the analysis folder, and in the report."""

import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from consortium import Consortium, cli, hospitals, save
from described import cohort, exactly
from reports import HOSTILE, alone, patients

from cipherfill.cli.answers import show_answer
from cipherfill.core.analyses.answer import Answer
from cipherfill.core.release import RELEASE
from cipherfill.core.study import Study
from cipherfill.core.study.analysis import Analysis
from cipherfill.report.answers import show
from cipherfill.report.pages import render
from cipherfill.storage.outputs import staged
from cipherfill.tasks.delivery import write_run

NAN = float("nan")
CHANGE = "The levels of 'arm' have been reordered since."


def row(term, estimate, error):
    limits = {"conf.low": estimate - 2 * error, "conf.high": estimate + 2 * error}
    return {"term": term, "estimate": estimate, "std.error": error, "p.value": 0.02 + 0 * error, **limits}


ANSWER = Answer(
    analysis=Analysis(formula="vital ~ arm + stage", family="binomial"),
    rows=1234,
    event='vital == "Dead"',
    references={"arm": "placebo"},
    dropped={"outside the subset": 56},
    withheld={"stageiv": "Too few patients have it. Merge levels."},
    date="2026-03-01",
    pooled=[row("armnew", 0.7, 0.1), row("stageiv", NAN, NAN)],
    covariance=[[0.01, NAN], [NAN, NAN]],
    tests=[{"term": "arm", "statistic": 49.0, "p.value": 0.002}],
)


def changed(**fields):
    return ANSWER.model_copy(update=fields)


@pytest.fixture(scope="module")
def result():
    return alone(patients(60))


@pytest.fixture
def deliver(result, tmp_path, capsys):
    """Gives each place that shows an answer, with its text."""

    def run(*answers):
        results = [replace(result, imputation=replace(result.imputation, answers=answers))]
        with staged(tmp_path, []) as stage:
            write_run(stage, results, render(results), {"lyon": {}})
        for each in answers:
            show_answer(each, each.notes, tmp_path)
        files = [tmp_path / "report.html", *tmp_path.glob("analysis/*")]
        texts = {path.name: path.read_text().replace("&#39;", "'").replace("&#34;", '"') for path in files}
        return texts | {"console": "".join(capsys.readouterr())}

    return run


def test_every_account_says_what_was_estimated(deliver):
    shown = deliver(ANSWER)
    for place in ("console", "model.txt", "report.html"):
        for fact in ("1,234 rows", "2026-03-01", 'vital == "Dead"', "'placebo' for arm", "56 (outside the"):
            assert fact in shown[place], place
        assert "Withheld: 'stageiv'. Too few patients have it." in shown[place]
    assert not any("outdated" in text or re.search(r"\bnan\b", text) for text in shown.values())


def test_a_withheld_term_keeps_its_row_in_every_table(deliver, tmp_path):
    deliver(ANSWER)
    for name, column in (("model", "estimate"), ("model.ratios", "odds ratio"), ("model.vcov", "armnew")):
        table = pd.read_csv(tmp_path / f"analysis/{name}.csv", index_col="term")
        assert table[column].isna().to_dict() == {"armnew": False, "stageiv": True}
    assert list(table.columns) == ["armnew", "stageiv"] and table.armnew["armnew"] == 0.01
    assert pd.read_csv(tmp_path / "analysis/model.tests.csv")["p.value"].tolist() == [0.002]


def test_every_place_says_that_an_answer_is_outdated(deliver, tmp_path):
    deliver(ANSWER)
    shown = deliver(changed(outdated=(CHANGE,)))
    assert {"model.svg", "model.vcov.csv", "model.txt"} < set(shown)
    assert [place for place, text in shown.items() if CHANGE not in text] == []
    assert not (tmp_path / "earlier-answers").exists(), "it is still the same answer"


@pytest.mark.parametrize(
    "later",
    [
        Answer(analysis=ANSWER.analysis, waiting="It needs 400 more outcomes."),
        Answer(analysis=ANSWER.analysis, error="The outcome is separated."),
        changed(analysis=Analysis(formula="vital ~ arm + age", family="binomial")),
        changed(date="2027-03-01"),
    ],
    ids=["waiting", "failed", "edited", "answered again"],
)
def test_another_answer_of_the_same_name_deletes_no_file(later, deliver, tmp_path):
    deliver(ANSWER)
    before = {path.name: path.read_bytes() for path in tmp_path.glob("analysis/model.*")}
    shown = deliver(later)
    assert {path.name: path.read_bytes() for path in tmp_path.glob("earlier-answers/*/*")} == before
    assert ("model.csv" in shown) == bool(later.pooled)
    for place in ("console", "report.html"):
        assert (later.waiting or later.error or later.date) in shown[place]


def shapes(figure, kind):
    """The horizontal places of each path of this class."""
    paths = (each for each in ElementTree.fromstring(figure) if each.get("class") == kind)
    return [[float(x) for x in re.findall(r"[ML]([-\d.]+)", each.get("d"))] for each in paths]


@pytest.mark.parametrize("sign", [1, -1])
def test_an_interval_that_runs_past_the_axis_crosses_no_effect_and_has_arrows(sign):
    answer = changed(pooled=[row("armnew", sign * 2.0, 0.01)])
    figure = show(answer, [row("armnew", sign * 1.5, 40.0)]).figure
    ((line, _),), (joint, own) = shapes(figure, "no-effect"), shapes(figure, "span")
    assert own[0] + 10 < line < own[1] - 10 and not joint[0] < line < joint[1]
    assert sorted(tip for _, tip, _ in shapes(figure, "arrow")) == own


@pytest.mark.parametrize("term", [*HOSTILE, "bell\x07 and \udc80"])
def test_a_figure_is_well_formed_whatever_a_term_is_called(term):
    figure = ElementTree.fromstring(
        show(changed(pooled=[row(term, 1e12, 1e11), row("age", 0.1, 0.1)])).figure
    )
    assert {each.tag.partition("}")[2] for each in figure} == {"title", "rect", "text", "path", "circle"}
    assert any((each.text or "").startswith(term[:4]) for each in figure)


def test_a_study_keeps_no_files_that_could_go_stale_unmarked(result, tmp_path):
    """On one machine, by contrast, several commands may share a folder."""
    study = Study.model_construct(**dict(result.plan))
    for plan, expected in ((result.plan, {"model", "renamed"}), (study, {"renamed"})):
        for name in ("model", "renamed"):
            answer = changed(analysis=ANSWER.analysis.model_copy(update={"name": name}))
            results = [replace(result, plan=plan, imputation=replace(result.imputation, answers=[answer]))]
            with staged(tmp_path, []) as stage:
                write_run(stage, results, {}, {"lyon": {}})
        assert {path.name.partition(".")[0] for path in tmp_path.glob("analysis/*")} == expected
    assert list(tmp_path.glob("earlier-answers/*/model.ratios.csv"))


def test_the_methods_name_only_what_has_a_result(deliver):
    cox = Analysis(name="cox", formula="Surv(t, d) ~ arm", family="cox")
    draft = deliver(ANSWER, Answer(analysis=cox, error="It failed."))["methods.draft.txt"]
    for fact in (RELEASE, "logistic regression vital ~ arm + stage", "Rubin's", "no differential privacy"):
        assert fact in draft
    assert "Cox" not in draft and "No estimate is given for stageiv" in draft
    assert "Rubin" not in deliver(changed(noisy=True))["methods.draft.txt"]
    assert "methods.draft.txt" not in deliver(Answer(analysis=cox, error="It failed."))


def test_a_curve_is_drawn_where_it_has_estimates():
    frame = cohort(600)
    frame.loc[:1, "arm"] = HOSTILE[2]
    answer = exactly(frame, "Surv(time, died) ~ arm", times=(365, 730, 1460))
    figure = show(answer).figure
    none, new, old = shapes(figure, "curve")
    assert len(none) == 1 and new == old and np.diff(new).tolist() == [140, 140]
    texts = [each.text for each in ElementTree.fromstring(figure)]
    assert str(((frame.arm == "new") & (frame.time >= 365)).sum()) in texts and "1460" in texts


def test_a_baseline_table_reads_as_in_a_paper():
    frame = cohort(600)
    frame.loc[:59, "stage"] = np.nan
    (table,) = show(exactly(frame, "arm ~ age + stage")).tables
    new = frame[frame.arm == "new"]
    assert {row[""]: row[f"new (n = {len(new)})"] for row in table[:1] + table[-2:]} == {
        "age, mean (SD)": f"{new.age.mean():.1f} ({new.age.std():.1f})",
        "stage: iii": f"{(new.stage == 'iii').sum()} ({(new.stage.dropna() == 'iii').mean():.1%})",
        "stage, missing": str(new.stage.isna().sum()),
    }


@pytest.mark.slow
@pytest.mark.parametrize("privacy", [(), ("--epsilon", "3")], ids=["exact", "noisy"])
@pytest.mark.parametrize(
    ("question", "columns"),
    [
        (("describe", "arm ~ age + stage"), "group column level n missing percent mean sd median q1 q3"),
        (
            ("km", "Surv(time, died) ~ arm", "--times", "90,365"),
            "group time n.risk n.event estimate conf.low conf.high",
        ),
    ],
    ids=["describe", "km"],
)
def test_from_files_to_a_table_and_a_figure(question, columns, privacy, tmp_path):
    frame, (family, *formula), out = cohort(1500), question, tmp_path / "out"
    frame.loc[::9, "stage"] = np.nan
    files = save({name: frame[k::3] for k, name in enumerate("abc")}, tmp_path)
    options = "--family", family, "--formula", *formula, "--method", "gaussian", "--draws", "2", *privacy
    # Noise can suggest a long tail, and a mean is then withheld unless the column has bounds.
    output = cli("analyze", *files, "--out", out, "--no-prefect", "--bounds", "age=10:120", *options)
    table = pd.read_csv(out / "analysis/model.csv")
    assert list(table.columns)[: len(columns.split())] == columns.split()
    new, age = table[table.group == "new"].iloc[0], frame.age[frame.arm == "new"].mean()
    assert abs(new.estimate - 0.82) < 0.1 if family == "km" else abs(new["mean"] - age) < 4
    assert ("±" in output) == ("ε = 3" in (out / "analysis/methods.draft.txt").read_text()) == bool(privacy)
    figure = (out / "analysis/model.svg").read_text()
    assert ElementTree.fromstring(figure).tag.endswith("svg")
    assert figure in (out / "report.html").read_text() and not re.search(r"\bnan\b", output + figure)


@pytest.mark.slow
@pytest.mark.parametrize("privacy", [(), ("--epsilon", "30")], ids=["exact", "noisy"])
def test_a_site_that_never_recorded_the_outcome_has_no_estimate_of_its_own(privacy, tmp_path):
    frame, out = cohort(1500)[["arm", "age", "died"]], tmp_path / "out"
    tables = {"a": frame[::3], "b": frame[1::3], "c": frame[2::3].drop(columns="died")}
    options = "--formula", "died ~ arm", "--family", "binomial", "--method", "gaussian", "--draws", "2"
    cli("analyze", *save(tables, tmp_path), "--out", out, "--no-prefect", *options, *privacy)
    shown = {name: "This site alone" in (out / f"sites/{name}/report.html").read_text() for name in tables}
    assert shown == {"a": True, "b": True, "c": False}


@pytest.mark.slow
def test_a_federation_stores_a_noisy_table_beside_an_exact_curve(tmp_path):
    asked = (
        '[[analysis]]\nname = "table"\nfamily = "describe"\nformula = "sex ~ x1"\n'
        '[[analysis]]\nname = "curve"\nfamily = "km"\nformula = "Surv(abs(x1), x2 > x1) ~ 1"\n'
        "times = [1, 1000]\nexact = true\n[guards]"
    )
    edits = [("draws = 0", "draws = 2"), ('method = "auto"', 'method = "gaussian"'), ("[guards]", asked)]
    consortium = Consortium(tmp_path, hospitals(rows=600), edits=edits, noisy=True)
    folder, tables = consortium.homes["lyon"] / "out/analysis", []
    for _ in range(2):
        assert consortium.run() == {}
        tables.append(pd.read_csv(folder / "table.csv"))
    assert tables[0].equals(tables[1]) and abs(tables[0].rows[0] - 1800) < 400
    assert pd.read_csv(folder / "curve.csv").estimate.count()
    assert "'curve' is marked as exact" in (folder / "methods.draft.txt").read_text()
    assert not (folder.parent / "earlier-answers").exists()
