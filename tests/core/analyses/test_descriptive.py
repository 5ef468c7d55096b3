"""Baseline tables and survival curves over exact totals: against R, and against whoever would subtract."""

import shutil
import subprocess
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from described import cohort, exactly
from scipy.optimize import linprog

from cipherfill.core.errors import InputError

CURVE, TIMES = "Surv(time, died) ~ arm", (30, 200, 365, 730, 1000)
COLUMNS = ["n.risk", "n.event", "estimate", "conf.low", "conf.high"]


def table(*arguments, **keys):
    answer = exactly(*arguments, **keys)
    assert not answer.error
    return pd.DataFrame(answer.table)


def survfit(frame, times, formula=CURVE):
    if not shutil.which("Rscript"):
        pytest.skip("R is not on PATH")
    script = (
        f"library(survival); s <- summary(survfit({formula}, read.csv('stdin')), "
        f"times = c({', '.join(map(str, times))}), extend = TRUE); "
        "write.csv(with(s, data.frame(n.risk, n.event, estimate=surv, conf.low=lower, conf.high=upper)))"
    )
    done = subprocess.run(
        ["Rscript", "-e", script], input=frame.to_csv(), capture_output=True, text=True, check=True
    )
    return pd.read_csv(StringIO(done.stdout))[COLUMNS]


def test_without_the_guard_a_curve_is_survfits():
    frame = cohort(400).assign(died=lambda each: each.died + 1)
    frame.loc[::2, "time"] = frame.time.round(-1)
    answer = exactly(frame, CURVE, times=TIMES, min_count=0, subset="age > 50")
    ours = pd.DataFrame(answer.table)
    assert list(ours.group) == ["new"] * 5 + ["old"] * 5
    np.testing.assert_allclose(ours[COLUMNS], survfit(frame[frame.age > 50], TIMES), rtol=0, atol=1e-9)
    assert (answer.event, answer.dropped) == ("died == 2", {"outside the subset": (frame.age <= 50).sum()})


def test_with_the_guard_a_curve_of_tied_times_is_survfits():
    frame, times = cohort(4000).assign(time=lambda each: np.ceil(each.time / 120)), (1, 2.5, 5, 7)
    np.testing.assert_allclose(
        table(frame, CURVE, times=times)[COLUMNS], survfit(frame, times), rtol=0, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["continuous", "whole days", "most leave on one day"])
def test_with_the_guard_any_curve_is_close_to_survfits(shape):
    frame = cohort(3000, seed=1)
    if shape != "continuous":
        frame["time"] = frame.time.round()
    if shape == "most leave on one day":
        leaves = (frame.time > 300) & (frame.index % 5 > 0)
        frame.loc[leaves, ["time", "died"]] = 300, 0
        frame = frame[(frame.died == 1) | (frame.time >= 300) | (frame.index < 20)]
    ours, theirs = table(frame, CURVE, times=TIMES)[COLUMNS], survfit(frame, TIMES)
    np.testing.assert_allclose(ours[COLUMNS[1:]], theirs[COLUMNS[1:]], rtol=0, atol=0.005)
    assert ours["n.risk"].count() >= 4 and (ours["n.risk"] - theirs["n.risk"]).abs().max() == 0


@pytest.mark.parametrize("seed", range(20))
def test_no_total_of_a_curve_is_a_small_count_or_leaves_one(seed):
    frame, totals = cohort(60 + 20 * seed, seed), []
    ours = table(frame, "Surv(time, died) ~ 1", times=(0, 5, 10, *TIMES, 1400), totals=totals)
    rows, *bins = next(each for name, each in totals if name.endswith("rows, events and censorings"))
    assert rows == len(frame) and min(bins) >= 5 and not 0 < rows - sum(bins) < 5
    shown = ours.assign(events=ours["n.event"].cumsum()).dropna(subset="n.risk")
    censored = np.diff(rows - shown["n.risk"] - shown.events, prepend=0)
    counts = np.concatenate([censored, ours["n.event"], ours["n.risk"]])
    assert not ((counts > 0) & (counts < 5)).any()
    assert (ours.estimate.isna() <= ours["n.event"].isna() | (ours["n.risk"] == 0)).all()


def test_no_total_shows_that_one_patient_died_on_a_stated_day():
    frame, seen = cohort(900), []
    for day in (365, 365.01):
        frame.loc[0, ["time", "died"]], totals = (day, 1), []
        ours = table(frame, "Surv(time, died) ~ 1", times=(200, 365, 730), totals=totals)
        rows, *bins = next(each for name, each in totals if name.endswith("rows, events and censorings"))
        at_risk = ours["n.risk"][1]
        assert at_risk == (frame.time >= 365).sum()
        # Some run of the censorings' bins, which come first, accounts for everyone else who has gone.
        seen.append(rows - at_risk - ours["n.event"][:2].sum() in np.cumsum(bins))
    assert seen == [True, True]


def test_the_last_few_patients_are_not_counted_if_they_die_on_the_last_stated_day():
    frame = cohort(900).query("time < 365").reset_index(drop=True)
    frame.loc[:1, ["time", "died"]] = 365, 1
    assert table(frame, "Surv(time, died) ~ 1", times=(200, 365))["n.risk"].isna().tolist() == [False, True]


def test_a_few_rows_that_are_in_no_curve_cannot_be_counted():
    frame = cohort(900)
    frame.loc[:2, "arm"] = "rare"
    answer = exactly(frame, CURVE, times=(0, 365))
    ours = pd.DataFrame(answer.table).set_index("group")
    assert ours.loc["rare", COLUMNS].isna().all(axis=None) and "rare" in answer.withheld
    assert answer.rows == 900 and not answer.dropped and ours[ours.time == 0]["n.risk"].count() == 1


@pytest.mark.parametrize(
    ("column", "value", "cause"), [("time", -1, "negative"), ("died", 2, "must be 0 or 1")]
)
def test_an_impossible_outcome_gives_no_curve(column, value, cause):
    frame = cohort(200)
    frame.loc[0, column] = value
    assert cause in exactly(frame, CURVE, times=TIMES).error


@pytest.mark.parametrize(("min_count", "sites"), [(0, 3), (5, 3), (5, 12)])
def test_a_table_has_the_summaries_of_the_pooled_rows(min_count, sites):
    frame = cohort(1500).assign(far=lambda each: 1e9 + each.crp, tenths=lambda each: each.crp.round(1))
    frame.loc[::7, ["crp", "stage"]] = np.nan
    ours = table(frame, "arm ~ age + crp + far + tenths + stage", min_count=min_count, sites=sites)
    assert len(ours) == 3 * 7
    for row in ours.to_dict("records"):
        values = frame[(frame.arm == row["group"]) | (row["group"] == "Overall")][row["column"]]
        assert row["missing"] == values.isna().sum()
        if row["level"]:
            assert row["n"] == (values == row["level"]).sum()
            assert row["percent"] == pytest.approx(100 * row["n"] / values.count())
            continue
        assert [row["n"], row["mean"], row["sd"]] == pytest.approx(
            values.agg(["count", "mean", "std"]).tolist()
        )
        errors = np.abs(values.quantile([0.25, 0.5, 0.75]) - [row["q1"], row["median"], row["q3"]])
        assert errors.max() <= min(row["step"], 0.1 * row["sd"]) and row["step"] < 0.4 * row["sd"]


def test_imputed_values_are_summarised_beside_the_recorded_ones():
    frame = cohort(600)
    frame.loc[:99, ["crp", "stage"]] = np.nan

    def draw(cells):
        return [[np.nan_to_num(each, nan=fill) for each in cells.values] for fill in (0, 2, 2, 2)]

    ours = table(frame, "~ crp + stage", draw=draw)
    assert ours["mean"][0] == pytest.approx(frame.crp.mean())
    assert ours.loc[0, ["imputed.mean", "imputed.median"]].tolist() == [1.5, 2]
    assert ours["imputed.percent"][1:].tolist() == [25, 0, 75]


def pinned(counts, shown):
    """The small cells of (groups, levels) that follow from those shown, and from the groups' sizes."""
    groups, levels = counts.shape
    cells = np.eye(counts.size).reshape(groups, levels, -1)
    known = np.vstack(
        [cells.sum(axis=1), np.concatenate([cells.sum(axis=0)[None], cells])[shown], cells[counts == 0]]
    )
    for cell in cells[(counts > 0) & (counts < 5)]:
        low, high = (linprog(sign * cell, A_eq=known, b_eq=known @ counts.ravel()).fun for sign in (1, -1))
        if -high - low < 1:
            yield cell


@pytest.mark.parametrize("seed", range(30))
def test_no_small_cell_is_summed_or_follows_by_subtraction(seed):
    random = np.random.default_rng(seed)
    counts = random.choice([0, 1, 2, 4, 9, 30, 60], size=(2 + seed % 2, 5))
    counts[:, 0] += 30
    pairs = np.repeat(np.argwhere(counts >= 0), counts.ravel(), axis=0)
    frame = pd.DataFrame({"arm": pairs[:, 0].astype(str), "stage": pairs[:, 1].astype(str)})
    counts, totals = counts[:, counts.any(axis=0)], []
    ours = table(frame, "arm ~ stage", totals=totals).n.to_numpy().reshape(len(counts) + 1, -1)
    shown = ~np.isnan(ours)
    assert (ours == np.vstack([counts.sum(axis=0), counts]))[shown].all()
    summed = np.concatenate([each for name, each in totals if name.endswith(": levels")])
    assert not ((summed > 0) & (summed < 5)).any() and not list(pinned(counts, shown))
    if ((counts > 0) & (counts < 5)).any():
        assert list(pinned(counts, shown | True)), "the attack works on the whole table"


def test_a_mean_does_not_count_a_few_exceptions_or_describe_a_few_patients():
    frame, totals = cohort(300).assign(flag=0.0, dose=40.0, same=2.5), []
    frame.loc[:1, ["flag", "dose"]] = 1, 80
    frame.loc[frame.index[frame.arm == "new"][3:], "crp"] = np.nan
    ours = table(frame, "arm ~ flag + dose + crp + same", totals=totals).set_index(["column", "group"])
    assert ours["mean"].dropna().index.tolist()[:2] == [("crp", "Overall"), ("same", "Overall")]
    assert not any(name.count("flag") and name.endswith("sum") for name, _ in totals)
    assert ours.loc["same", "Overall"][["mean", "sd", "median"]].tolist() == [2.5, 0, 2.5]


def test_a_small_group_is_joined_with_the_next_in_size():
    frame = cohort(600)
    frame.loc[:29, "arm"], frame.loc[30:31, "arm"] = "pilot", np.nan
    ours = table(frame, "arm ~ age")
    assert list(ours.group) == ["Overall", "new", "old", "pilot or (not recorded)"] and ours.n[3] == 32


def test_a_subset_may_not_single_a_few_out():
    frame = cohort(300)
    for subset in (f"crp < {frame.crp.max()}", f"crp > {frame.crp.nlargest(3).min()}"):
        assert "Too few rows" in exactly(frame, "~ age", subset=subset).error


@pytest.mark.parametrize(
    ("formula", "keys", "cause"),
    [
        ("arm ~ log(crp)", {}, "cannot be described"),
        ("age ~ crp", {}, "declare it as categorical"),
        ("arm ~ age", {"robust": True}, "does not apply"),
        (CURVE, {"times": ()}, "rising times"),
        (CURVE, {"times": (9, 3)}, "rising times"),
        (f"{CURVE} + stage", {"times": TIMES}, "one column of groups"),
        ("Surv(age, time, died) ~ arm", {"times": TIMES}, "no delayed entry"),
    ],
)
def test_what_cannot_be_answered_is_refused(formula, keys, cause):
    with pytest.raises(InputError, match=cause):
        exactly(cohort(30), formula, **keys)
