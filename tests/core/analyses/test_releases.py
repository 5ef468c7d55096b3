"""What a site can make of an exact regression's totals alone. docs/privacy.md admits what works."""

import itertools

import numpy as np
import pandas as pd
import pytest
from regressions import answered

from tests.core.privacy.test_reconstruction import reduced, whole_vectors

COMPLETE = [f"z{k}" for k in range(15)]
MODEL = {"formula": f"y ~ x0 + x1 + {' + '.join(COMPLETE)}", "common_intercept": True}
KNOWN = [0, *range(3, 3 + len(COMPLETE))]
"""The intercept, and the terms that have no gaps."""


def registry(rows, **gaps):
    """Whole numbers at three sites, and the rows that lack x0."""
    random = np.random.default_rng(2)
    values = random.normal(size=(rows, 3)) @ random.normal(size=(3, 18)) / 3 + random.normal(size=(rows, 18))
    frame = pd.DataFrame(np.round(10 * values), columns=["y", "x0", "x1", *COMPLETE])
    frame["y"] += frame.x0
    for name, count in gaps.items():
        frame.loc[random.choice(rows, count, replace=False), name] = np.nan
    return {f"s{k}": frame[k::3] for k in range(3)}, frame[frame.x0.isna()].assign(one=1)[["one", *COMPLETE]]


def summed(run, ending):
    """The analysis's own sums, without those of the outcome's model, which has no common intercept."""
    parts = (part for totals in run.rounds for name, part in totals.items() if name.endswith(ending))
    return [each for each in parts if len(each) == len(KNOWN) + 2]


def recovered(changes, scatter, truth):
    """Changes that are sums of multiples of a few rows span those rows, which are short whole vectors."""
    whiten = np.linalg.inv(np.linalg.cholesky(scatter[np.ix_(KNOWN, KNOWN)])).T
    basis = reduced(whole_vectors(np.array(changes)[:, KNOWN], len(truth), 1e-6), whiten)
    guesses = np.array(list(itertools.product((-1, 0, 1), repeat=len(truth)))) @ basis
    return sum((guesses == row).all(axis=1).any() for row in truth.to_numpy())


def by_information(run, truth):
    first, *later = summed(run, "information")
    return recovered([each[1] - first[1] for each in later], first, truth)


def by_scores(run, truth):
    scores = next(each for each in summed(run, "score") if each.shape[1] > 1).T
    return recovered(scores - scores[0], summed(run, "information")[0], truth)


def test_the_five_patients_who_lack_a_column_hide_among_the_others_with_gaps():
    """With an information matrix for each draw, all five rows would follow."""
    tables, five = registry(600, x0=5, x1=200)
    run = answered(tables, MODEL, draws=20)
    assert by_information(run, five) == by_scores(run, five) == 0
    rows_of_x0 = {each[1].round(6).tobytes() for each in summed(run, "information")}
    assert len(rows_of_x0) == 3  # The filled table, the complete cases, and the draws' mean.


def test_where_they_alone_have_gaps_their_draws_are_alike():
    tables, _ = registry(600, x0=5)
    run = answered(tables, MODEL, draws=20)
    assert all(each.shape[1] == 1 for each in summed(run, "score"))
    assert len({each.round(6).tobytes() for each in summed(run, "information")}) == 1
    assert run.draws.groupby(level=0).x0.nunique().max() == 1
    assert not run.answers[0].complete_cases and "filled alike" in run.answers[0].notes[0]


def test_unless_they_are_over_a_fiftieth_of_the_rows_and_then_the_scores_give_them_away():
    tables, five = registry(200, x0=5)
    assert by_scores(answered(tables, MODEL, draws=20), five) == 5


def test_the_one_patient_who_lacks_a_column_moves_no_total():
    tables, one = registry(600, x0=1, x1=200)
    for min_count, found in ((0, 1), (5, 0)):
        first, *_, last = summed(answered(tables, MODEL, draws=5, min_count=min_count), "information")
        change = (last - first)[1, KNOWN]
        assert found == (abs(change[0]) > 1e-6 and np.allclose(change / change[0], one))


def test_a_rare_flag_that_is_drawn_for_one_patient_alone_gives_that_row_away():
    tables, gappy = registry(600, x0=12)
    tables = {name: each.assign(x0=(each.index % 50 == 0) + 0 * each.x0) for name, each in tables.items()}
    found = 0
    for draws in (3, 4, 5, 6):
        first, *_, last = summed(answered(tables, MODEL, draws=draws), "information")
        change = (last - first)[1, KNOWN]
        found += abs(change[0]) > 1e-6 and np.isclose(change / change[0], gappy).all(axis=1).any()
    assert found


def test_of_three_sites_one_can_solve_for_the_others_own_slopes():
    run = answered(registry(600)[0], {"formula": "y ~ x0"})
    sums = {
        name.split(": ")[-1]: each[0]
        for totals in run.rounds
        for name, each in totals.items()
        if "slopes" in name
    }
    joint, (mine, *theirs) = (
        run.answers[0].pooled[0]["estimate"],
        (each.answers[0].own[0] for each in run.sites),
    )
    weight, offset = run.tables["s0"].x0.var(ddof=0) * 200, mine["estimate"] - joint
    total, squares = sums["weights"] - weight, sums["squared weights"] - weight**2
    weights = np.roots([1, -total, (total**2 - squares) / 2])
    mean = (sums["times estimates"] - weight * offset) / total
    spread = (sums["times their squares"] - weight * offset**2) / total - mean**2
    solutions = [
        joint + mean + sign * np.sqrt(spread * weights[::-1] / weights) * [1, -1] for sign in (1, -1)
    ]
    assert any(sorted(each) == pytest.approx(sorted(row["estimate"] for row in theirs)) for each in solutions)
