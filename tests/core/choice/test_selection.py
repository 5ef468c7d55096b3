"""Automatic choice of the model, and the evaluation of what a site gains."""

import numpy as np
import pandas as pd
import pytest
from stats_tables import federate, mixed, rmse, with_gaps

from cipherfill.core.choice import selection
from cipherfill.core.methods.svd.fitter import SvdFitter
from cipherfill.core.simulation import multilevel_normal

GAPPY = with_gaps(mixed())
RANKS = {"between": "auto", "within": "auto", "pooled": True}


def low_rank(ranks, sizes, columns, noise=0.5):
    values, groups = multilevel_normal(sizes, columns, noise, np.random.default_rng(0), ranks)
    return pd.DataFrame(values).add_prefix("x").assign(site=groups)


@pytest.mark.parametrize("ranks", [(1, 3), (3, 1), (5, 4)])
def test_cross_validation_does_as_well_as_the_true_ranks(ranks):
    truth = low_rank(ranks, [30] * 12, 16)
    gappy, columns = with_gaps(truth), truth.columns[:-1]
    chosen, known = federate(gappy, **RANKS), federate(gappy, pooled=True, between=ranks[0], within=ranks[1])
    assert chosen.learned.choice.candidate.within == ranks[1]
    assert rmse(chosen.completed(), truth, gappy, columns) < 1.02 * rmse(
        known.completed(), truth, gappy, columns
    )


def test_a_given_rank_is_kept_while_the_other_is_chosen():
    scores = federate(GAPPY, pooled=True, between=1, within="auto").learned.choice.scores
    assert {score.candidate.between for score in scores} == {1}
    assert len({score.candidate.within for score in scores}) > 3


@pytest.mark.parametrize(
    ("setting", "value", "method"),
    [
        ("selection.PRIORS", selection.PRIORS, "gaussian"),
        ("selection.PRIORS", (1000.0,), "svd"),
        ("candidates.MAX_DENSE_WIDTH", 5, "svd"),
    ],
)
def test_auto_takes_svd_only_where_gaussian_is_worse_or_too_large(monkeypatch, setting, value, method):
    monkeypatch.setattr(f"cipherfill.core.choice.{setting}", value)
    assert federate(GAPPY, pooled=True, method="auto", raw=True).learned.choice.candidate.method == method


def test_candidates_share_rounds_and_poor_ones_stop_early():
    run = federate(GAPPY, pooled=True, method="auto", raw=True)
    iterations = [score.iterations for score in run.learned.choice.scores]
    assert len(run.rounds) < sum(iterations)
    assert sum(count <= selection.HEATS[0] for count in iterations) >= len(iterations) / 3


def test_a_candidate_that_never_settles_does_not_win_however_well_it_scores(monkeypatch):
    best, step = federate(GAPPY, **RANKS).learned.choice.candidate, SvdFitter.step

    def restless(fitter):
        yield from step(fitter)
        if fitter.changes and fitter._ranks == {"between": best.between, "within": best.within}:
            fitter.changes[-1] = len(fitter.changes)

    monkeypatch.setattr(SvdFitter, "step", restless)
    learned = federate(GAPPY, **RANKS).learned
    assert learned.choice.scores[0].candidate == best != learned.choice.candidate
    assert learned.converged


def test_ranks_that_really_diverge_are_flagged_and_never_chosen():
    truth = mixed(noise=1)
    gappy = with_gaps(truth, 0.3)
    reckless = federate(gappy, pooled=True, between=1, within=7, regularize=False, max_iter=100, raw=True)
    assert "look degenerate" in reckless.learned.notices[0]
    assert not reckless.learned.converged and rmse(reckless.completed(), truth, gappy) > 1
    damped = federate(gappy, pooled=True, between=1, within=7, regularize=False, max_iter=100).learned
    assert damped.converged and "stalled" in damped.notices[-1]
    chosen = federate(gappy, regularize=False, **RANKS)
    assert chosen.learned.converged and rmse(chosen.completed(), truth, gappy) < 0.9


def test_scores_that_a_sparse_row_leaves_open_do_not_blow_up():
    truth = mixed(noise=1)
    gappy = with_gaps(truth, 0.3)
    assert rmse(federate(gappy, pooled=True, within=5, regularize=False).completed(), truth, gappy) < 2


def test_too_few_cells_to_hide_falls_back_with_a_notice():
    learned = federate(mixed(sizes=(6, 6)), 5, method="auto").learned
    assert learned.choice.candidate.method == "forest"
    assert "too few cells" in learned.notices[-1]


@pytest.mark.parametrize("method", ["svd", "gaussian"])
def test_evaluation_shows_what_small_sites_gain(method):
    truth = low_rank((2, 2), [8] * 12, 8)
    run = federate(truth, 5, method=method, evaluate=True)
    errors = pd.DataFrame(error.model_dump() for each in run.imputations for error in each.errors)
    scores = errors.groupby(["hidden", "imputer"]).agg({"rmse": "mean", "cells": "sum"})
    scattered, columns = scores.loc["10% of cells"], scores.loc["whole columns"]
    assert scattered.rmse.federation < scattered.rmse.alone < scattered.rmse["mean"]
    assert scattered.cells.nunique() == 1 and scattered.cells.alone == pytest.approx(0.1 * 96 * 8, rel=0.3)
    assert columns.rmse.federation < 0.85 * columns.rmse["mean"]
    assert columns.cells.to_dict() == {"alone": 0, "federation": 96 * 8, "mean": 96 * 8}


def test_evaluation_leaves_the_result_alone_and_finds_nothing_in_noise():
    random = np.random.default_rng(0)
    noise = pd.DataFrame(random.standard_normal((2000, 3))).add_prefix("x")
    frame = with_gaps(noise.assign(coin=random.choice(["heads", "tails"], 2000), site=np.arange(2000) % 4))
    run = federate(frame, pooled=True, method="gaussian", evaluate=True)
    pd.testing.assert_frame_equal(
        run.completed(), federate(frame, pooled=True, method="gaussian").completed()
    )
    for error in run.imputations[0].errors[:3]:
        assert (error.rmse, error.wrong) == pytest.approx((1, 0.5), abs=0.1)
