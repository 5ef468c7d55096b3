"""Trees at the site, logarithms in the shared model, and draws from donors."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError
from scipy import stats
from stats_tables import NUMBERS, federate, mixed, rmse, with_gaps

from cipherfill import MultilevelImputer
from cipherfill.core.methods.forest.trees import MAX_NODES, MAX_TREES, Trees, grow
from cipherfill.core.methods.gaussian.leave_one_out import leave_one_out
from cipherfill.core.methods.histogram import bins_of, count_in, round_edges
from cipherfill.core.methods.model import Model


def bent(rows=1500):
    """y bends with x, lab is skewed, days has a spike at zero, and score a ceiling."""
    random = np.random.default_rng(0)
    x, e = random.standard_normal(rows), random.standard_normal((4, rows))
    columns = {
        "x": x,
        "y": x**2 + 0.3 * e[0],
        "lab": np.round(np.exp(2 + x + 0.5 * e[1]), 1) + 0.1,
        "days": np.round(np.maximum(3 * (x + e[2]) - 3, 0)),
        "score": np.minimum(np.round(14 - 2 * x + e[3]), 15),
    }
    return pd.DataFrame(columns).assign(site=[f"s{row % 3}" for row in range(rows)])


TRUTH = bent()
GAPPY = with_gaps(TRUTH, 0.2)


@pytest.fixture(scope="module")
def runs():
    return {method: federate(GAPPY, method=method, draws=5) for method in ("gaussian", "forest")}


def test_trees_find_what_is_not_linear_and_send_nothing_more(runs):
    linear, forest = (rmse(each.completed(), TRUTH, GAPPY, ["y", "lab"]) for each in runs.values())
    assert forest < 0.75 * linear
    kinds = [{summary.kind for summary, _ in each.rounds} for each in runs.values()]
    assert kinds[0] == kinds[1]


def test_trees_cost_little_where_all_is_linear():
    truth = mixed(sizes=(200, 200, 10))
    gappy = with_gaps(truth)
    linear, forest = (federate(gappy, method=each) for each in ("gaussian", "forest"))
    assert rmse(forest.completed(), truth, gappy, NUMBERS) < 1.02 * rmse(
        linear.completed(), truth, gappy, NUMBERS
    )
    assert forest.imputations[2].learned.model.fit.forests == {}


def test_a_site_that_lacks_a_skewed_column_gets_its_shape_from_the_totals():
    gappy = TRUTH[["x", "lab", "days", "site"]].mask(
        (TRUTH.site == "s0").to_numpy()[:, None] & [False, True, True, False]
    )
    linear, forest = (federate(gappy, method=each, draws=1) for each in ("gaussian", "forest"))
    assert rmse(forest.completed(), TRUTH, gappy, ["lab"]) < 0.95 * rmse(
        linear.completed(), TRUTH, gappy, ["lab"]
    )
    for run in (linear, forest):
        for name in ("lab", "days"):
            assert stats.ks_2samp(run.completed(0)[name][gappy.lab.isna()], TRUTH[name]).statistic < 0.1


@pytest.mark.parametrize("method", ["gaussian", "forest"])
def test_draws_keep_each_columns_shape_and_its_bends(runs, method):
    draws = [runs[method].completed(m) for m in range(5)]
    for name in ("y", "lab", "days", "score"):
        drawn = np.concatenate([each[name][GAPPY[name].isna()] for each in draws])
        assert stats.ks_2samp(drawn, TRUTH[name], method="asymp").statistic < 0.08
    rows = GAPPY.y.isna() & GAPPY.x.notna()
    assert np.mean([each.y[rows].corr(each.x[rows] ** 2) for each in draws]) > 0.65


def test_a_model_keeps_its_trees_as_data_and_fills_as_before(runs):
    learned = runs["forest"].learned
    stored = json.loads(learned.model.model_dump_json())
    assert learned.model.fit.forests
    imputer = MultilevelImputer("site", method="forest")
    completed = imputer.fit_transform(GAPPY)
    assert b"sklearn.tree" not in pickle.dumps(imputer)
    imputer._model = Model.model_validate_json(imputer._model.model_dump_json())
    pd.testing.assert_frame_equal(imputer.transform(GAPPY), completed)

    trees = next(iter(stored["fit"]["forests"].values()))
    trees["rights"] = trees["features"]  # A walk could now go round for ever.
    with pytest.raises(ValidationError, match="do not fit"):
        Model.model_validate(stored)


def test_stored_trees_predict_as_scikit_learns_do():
    random = np.random.RandomState(0)
    features, targets = random.rand(300, 4).astype(np.float32), random.rand(300, 2)
    grown = [grow(features[:200], targets[:200], leaf, 0.5, random) for leaf in (1, 5, 200)]
    expected = np.mean([each.predict(features)[:, :, 0] for each in grown], axis=0)
    np.testing.assert_allclose(Trees.of(grown, 0.5).predict(features, 2).T, expected / 2, atol=1e-6)


def chain(forks, copies=1):
    """Trees in which every fork has a leaf on its left, and all the rest on its right."""
    size = 2 * forks + 1
    features = np.tile(np.append(np.tile([0, -1], forks), -1), copies)
    rights = np.where(features < 0, np.cumsum(features < 0) - 1, np.arange(len(features)) + 2)
    return Trees(
        roots=size * np.arange(copies),
        features=features,
        thresholds=np.zeros(len(features)),
        rights=rights,
        values=np.zeros(copies * (forks + 1)),
    )


def test_trees_that_no_run_could_have_grown_are_refused():
    assert chain(400, MAX_TREES).fits(1, 1)
    assert not chain(MAX_NODES).fits(1, 1)
    assert not chain(1, MAX_TREES + 1).fits(1, 1)
    two = chain(2, 2)
    for roots in ([0, 0], [5, 0], [0, 2], [5], []):  # Shared, out of order, or run into one another.
        assert not two.model_copy(update={"roots": np.array(roots, dtype=np.int32)}).fits(1, 1)


@pytest.mark.parametrize("method", ["gaussian", "forest"])
def test_a_drawn_spike_is_exactly_the_value_that_was_recorded(method):
    random, limit = np.random.default_rng(0), np.log(2)
    x = random.standard_normal(600)
    cost = np.where(random.random(600) < 0.3, 0, np.exp(4 + x + random.standard_normal(600)))
    truth = pd.DataFrame({"cost": cost, "lab": np.maximum(np.exp(x), limit), "x": x + random.random(600)})
    gappy = with_gaps(truth.assign(site=[f"s{row % 3}" for row in range(600)]), 0.3)
    gappy.loc[gappy.site == "s0", "cost"] = np.nan
    drawn = federate(gappy, method=method, draws=1).completed(0)
    for name, spike in (("cost", 0), ("lab", limit)):
        near = drawn[name][gappy[name].isna() & ((drawn[name] - spike).abs() < 1e-5)]
        assert len(near) > 30 and (near == spike).all()


def test_one_pass_predicts_each_cell_as_if_it_alone_were_hidden():
    gappy = with_gaps(mixed(sizes=(12, 9, 3)))
    imputer = MultilevelImputer("site", method="gaussian").fit(gappy)
    table = imputer._model.encoding.encode(imputer._cells)
    fit = imputer._model.fit.model_copy(update={"groups": {}})
    found = leave_one_out(fit, table)
    for at, each in enumerate(table.variables):
        for row in np.setdiff1d(np.arange(len(table)), each.gaps)[::4]:
            variables, gaps = list(table.variables), np.union1d(each.gaps, [row])
            variables[at] = replace(each, gaps=gaps)
            fill = fit.fill(replace(table, variables=variables))[at][:, np.searchsorted(gaps, row)]
            np.testing.assert_allclose(found[each.span, row], fill, atol=0.05 if each.numeric else 0.2)


@pytest.mark.parametrize("decimals", [0, 2, None])
def test_counting_on_a_grid_agrees_with_looking_each_value_up(decimals):
    values = 5 + 3 * np.random.default_rng(0).standard_t(2, 5000)
    edges, unit = round_edges(5, 3, decimals, signed=True)
    values = np.concatenate([values.round(decimals or 12), edges, [np.nan, -1e15, 1e15]])
    expected = np.bincount(bins_of(values, edges - unit / 2) + 1, minlength=len(edges))[1:]
    np.testing.assert_array_equal(count_in(values, edges, unit), expected)
