"""Awkward tables. Every method must give the right answer for each, or a clear message."""

import numpy as np
import pandas as pd
import pytest
from stats_tables import METHODS, NUMBERS, federate, mixed, rmse, with_gaps

from cipherfill.core.errors import InputError
from cipherfill.core.simulation import multilevel_normal

pytestmark = pytest.mark.filterwarnings("error")

TRUTH = mixed(sizes=(50, 40, 30))
GAPPY = with_gaps(TRUTH)
EVERY_SIXTH = TRUTH.index % 6 == 0


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture
def impute(method):
    def run(frame, **settings):
        run = federate(frame, **{"pooled": method == "auto"} | METHODS[method] | settings)
        completed = run.completed()
        assert run.learned.converged
        pd.testing.assert_frame_equal(completed.mask(frame.isna()), frame, check_dtype=False)
        completed.attrs["notices"] = " ".join(run.learned.notices)
        return completed

    return run


@pytest.mark.parametrize("value", [0.0, 0.1, 1e12 + 0.3, "same"])
def test_constant_column(impute, value):
    completed = impute(GAPPY.assign(k=pd.Series(value, TRUTH.index).mask(EVERY_SIXTH)))
    assert (completed.k == value).all()
    pd.testing.assert_frame_equal(completed[NUMBERS], impute(GAPPY)[NUMBERS], atol=0.5)


@pytest.mark.parametrize(("value", "rows"), [(-7.25, 1), ("only", 110)])
def test_one_value_and_gaps(impute, value, rows):
    assert (impute(GAPPY.assign(k=pd.Series([value] * rows))).k == value).all()


def test_nothing_varies(impute):
    frame = pd.DataFrame({"k": [2.0, None, 2.0, None], "site": list("aabb")})
    assert impute(frame, draws=2, evaluate=True).k.tolist() == [2] * 4


def test_column_empty_everywhere(impute):
    completed = impute(GAPPY.assign(k=np.nan))
    assert completed.k.isna().all() and completed[NUMBERS].notna().all(axis=None)
    assert "'k' is empty at every site" in completed.attrs["notices"]


def test_empty_row_gets_its_groups_means(impute):
    frame = GAPPY.copy()
    frame.loc[0, frame.columns != "site"] = np.nan
    misses = impute(frame).loc[0, NUMBERS] - TRUTH.loc[TRUTH.site == "s0", NUMBERS].mean()
    assert (misses.abs() < 0.3 * TRUTH[NUMBERS].std()).all()


def test_site_with_nothing_observed(impute):
    frame = GAPPY.copy()
    frame.loc[frame.site == "s2", frame.columns != "site"] = np.nan
    misses = impute(frame).loc[frame.site == "s2", NUMBERS] - frame[NUMBERS].mean()
    assert (misses.abs() < 0.3 * frame[NUMBERS].std()).all(axis=None)


def test_no_gaps(impute):
    pd.testing.assert_frame_equal(impute(TRUTH), TRUTH)


def test_one_numeric_column_gets_group_means(impute):
    frame = TRUTH[["site"]].assign(x=TRUTH.x0.mask(EVERY_SIXTH) + 20 * TRUTH.site.str[1].astype(int))
    np.testing.assert_allclose(
        impute(frame).x, frame.x.fillna(frame.groupby("site").x.transform("mean")), atol=0.3
    )


def test_one_categorical_column_gets_group_modes(impute):
    modes = TRUTH.site.map({"s0": "a", "s1": "b", "s2": "c"})
    frame = TRUTH[["site"]].assign(c=modes.mask(TRUTH.index % 6 == 1, "d").mask(EVERY_SIXTH))
    assert impute(frame).c[EVERY_SIXTH].tolist() == modes[EVERY_SIXTH].tolist()


@pytest.mark.parametrize("jitter", [0, 1e-9])
def test_duplicate_columns(impute, method, jitter):
    twin = TRUTH.x0 + jitter * np.random.default_rng(0).standard_normal(len(TRUTH))
    frame = GAPPY.assign(twin=twin)
    # The gaussian model copies the twin. To a low-rank fit it is just one more clue.
    limit = 0.1 if method in ("gaussian", "auto") else rmse(impute(GAPPY), TRUTH, GAPPY, ["x0"])
    assert rmse(impute(frame), TRUTH, frame, ["x0"]) < limit


def test_nothing_but_duplicates(impute):
    frame = TRUTH[["site", "x0"]].assign(x0=GAPPY.x0, b=TRUTH.x0, c=TRUTH.x0, d=-TRUTH.x0)
    assert rmse(impute(frame, between=1, within=1), TRUTH, frame, ["x0"]) < 0.1
    # A second component has nothing to fit but the gaps themselves, and leaves them near the mean.
    assert rmse(impute(frame), TRUTH, frame, ["x0"]) < 1


def test_huge_values_with_a_small_spread_beside_tiny_ones(impute, method):
    completed = impute(GAPPY.assign(x0=GAPPY.x0 + 1e12, x1=GAPPY.x1 * 1e-9), raw=True)
    restored = completed.assign(x0=completed.x0 - 1e12, x1=completed.x1 * 1e9)
    # Other values hide other cells from the cross-validation, which may then choose another model.
    tolerance = 0.5 if method == "auto" else 1e-3
    pd.testing.assert_frame_equal(restored[NUMBERS], impute(GAPPY, raw=True)[NUMBERS], atol=tolerance)


@pytest.mark.parametrize("unit", [1e3, 1e5, 1e12])
def test_unscaled_columns_of_very_different_sizes(impute, unit):
    completed = impute(GAPPY.assign(x0=GAPPY.x0 * unit, x1=GAPPY.x1 / unit), scale=False, pooled=True)
    assert rmse(completed.assign(x0=completed.x0 / unit, x1=completed.x1 * unit), TRUTH, GAPPY) < 1.1


def test_infinity_is_refused(impute):
    with pytest.raises(InputError, match=r"row 3, column 'x0'.*infinite"):
        impute(GAPPY.assign(x0=GAPPY.x0.mask(GAPPY.index == 2, -np.inf)))


def test_group_of_one_row(impute):
    frame = GAPPY.assign(site=GAPPY.site.mask(GAPPY.index == GAPPY.x0.isna().idxmax(), "lone"))
    assert rmse(impute(frame), TRUTH, frame) < 0.65


def test_every_group_is_one_row(impute):
    frame = GAPPY.assign(site=GAPPY.index)
    assert rmse(impute(frame, pooled=True), TRUTH, frame) < 0.8


def test_one_group(impute):
    assert rmse(impute(GAPPY.assign(site="all")), TRUTH, GAPPY) < 0.8


def test_two_rows(impute):
    frame = pd.DataFrame({"a": [1.0, 3.0], "b": [5.0, None], "c": ["u", "v"], "site": "s"})
    assert impute(frame).b.tolist() == [5, 5]


@pytest.mark.parametrize("labels", [(10, 2, 3), (0.5, 1.0, None), ("é", None, "a b")], ids=str)
def test_group_labels_of_any_kind(impute, labels):
    frame = GAPPY.assign(site=GAPPY.site.map(dict(zip(["s0", "s1", "s2"], labels, strict=True))))
    pd.testing.assert_frame_equal(
        impute(frame, raw=True)[NUMBERS], impute(GAPPY, raw=True)[NUMBERS], atol=1e-4
    )


def test_category_constant_within_each_group(impute):
    region = TRUTH.site.map({"s0": "north", "s1": "south", "s2": "north"})
    assert impute(GAPPY.assign(region=region.mask(EVERY_SIXTH))).region.tolist() == region.tolist()


@pytest.mark.slow
def test_two_hundred_levels(impute):
    truth = mixed(sizes=(200, 200))
    truth["code"] = pd.Categorical([f"k{i // 2}" if i % 2 else "common" for i in truth.index])
    frame = with_gaps(truth, 0.05)
    completed = impute(frame, pooled=True, tol=1e-4)
    assert completed.code[frame.code.isna()].eq("common").mean() > 0.8
    assert rmse(completed, truth, frame) < 0.8


def test_more_columns_than_rows(impute):
    values, groups = multilevel_normal([8] * 3, 60, 0.3, np.random.default_rng(0))
    truth = pd.DataFrame(values).add_prefix("x").assign(site=groups)
    frame = with_gaps(truth, 0.1)
    assert rmse(impute(frame), truth, frame, truth.columns[:-1]) < 0.52


@pytest.mark.parametrize("solver", ["power", "gram"])
class TestRanks:
    @pytest.mark.parametrize(("ranks", "most"), [({"between": 3}, 2), ({"within": 8}, 7)])
    def test_more_than_the_data_allow(self, solver, ranks, most):
        with pytest.raises(InputError, match=f"more than these data allow. Ask for at most {most},"):
            federate(GAPPY, solver=solver, **ranks)

    def test_defaults_are_lowered_with_a_notice(self, solver):
        learned = federate(GAPPY[GAPPY.site != "s2"], solver=solver).learned
        assert learned.choice.candidate.between == 1
        assert learned.notices == ["These data allow 1 between components, not 2; using 1."]

    def test_zero_at_both_levels_gives_the_mean(self, solver):
        completed = federate(GAPPY, solver=solver, between=0, within=0, raw=True).completed()
        np.testing.assert_allclose(completed[NUMBERS], GAPPY[NUMBERS].fillna(GAPPY[NUMBERS].mean()))

    def test_zero_within_and_all_between_gives_group_means(self, solver):
        completed = federate(GAPPY, solver=solver, within=0, raw=True, tol=1e-14).completed()
        means = GAPPY.groupby("site")[NUMBERS].transform("mean")
        np.testing.assert_allclose(completed[NUMBERS], GAPPY[NUMBERS].fillna(means), atol=1e-5)
