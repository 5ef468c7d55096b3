"""Trees at the site, logarithms in the shared model, and draws from donors."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError
from scipy import stats
from stats_tables import NUMBERS, federate, mixed, rmse, with_gaps

from cipherfill import MultilevelImputer
from cipherfill.core.methods.forest.trees import Trees, grow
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
