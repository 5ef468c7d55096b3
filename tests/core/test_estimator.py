"""MultilevelImputer, as a user of scikit-learn expects it."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted
from stats_tables import METHODS, NUMBERS, mixed, rmse, with_gaps

from cipherfill.core.errors import ConvergenceWarning, ImputationWarning, InputError
from cipherfill.core.estimator import MultilevelImputer

TRUTH = mixed().sample(frac=1, random_state=0).rename(index="row {}".format)
GAPPY = with_gaps(TRUTH)


@pytest.fixture(scope="module", params=METHODS)
def fitted(request):
    imputer = MultilevelImputer("site", **METHODS[request.param])
    return imputer, imputer.fit_transform(GAPPY)


def test_transform_repeats_the_fit_and_survives_pickling(fitted):
    imputer, completed = fitted
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(imputer)).transform(GAPPY), completed)
    pd.testing.assert_frame_equal(completed.mask(GAPPY.isna()), GAPPY)
    assert with_gaps(TRUTH).equals(GAPPY)


def test_one_row_is_filled_as_it_is_in_a_batch(fitted):
    imputer, completed = fitted
    for label in GAPPY.index[:12]:
        pd.testing.assert_frame_equal(imputer.transform(GAPPY.loc[[label]]), completed.loc[[label]])


def test_a_batch_that_lacks_levels_and_reorders_columns(fitted):
    imputer, completed = fitted
    rows = GAPPY.c1.isna() | (GAPPY.c1 == "low")
    pd.testing.assert_frame_equal(imputer.transform(GAPPY[rows].iloc[:, ::-1]), completed[rows].iloc[:, ::-1])


def test_an_unseen_level_is_kept_and_ignored(fitted):
    imputer, _ = fitted
    unseen, absent = (imputer.transform(GAPPY.assign(c1=value)) for value in ("novel", None))
    assert (unseen.c1 == "novel").all()
    pd.testing.assert_frame_equal(unseen[NUMBERS], absent[NUMBERS])


def test_an_unseen_group_is_learned_from_its_own_rows(fitted):
    imputer, completed = fitted
    renamed = imputer.transform(GAPPY.assign(site="new " + GAPPY.site))
    assert rmse(renamed, TRUTH, GAPPY) < 1.1 * rmse(completed, TRUTH, GAPPY)
    assert imputer.transform(GAPPY[:1].assign(site="new", x0=np.nan)).notna().all(axis=None)


def test_memberships_add_up_to_one_and_name_the_imputed_level(fitted):
    imputer, completed = fitted
    memberships = imputer.memberships_.filter(like="c1=")
    np.testing.assert_allclose(memberships.sum(axis=1), 1, atol=1e-6)
    assert memberships.idxmax(axis=1).equals("c1=" + completed.c1)


def test_components_of_a_complete_table_are_those_of_a_direct_svd():
    imputer = MultilevelImputer("site", tol=1e-14).fit(TRUTH[[*NUMBERS, "site"]])
    scaled = (TRUTH[NUMBERS] - TRUTH[NUMBERS].mean()) / TRUTH[NUMBERS].std(ddof=0)
    means = scaled.groupby(TRUTH.site).transform("mean")
    scores = {"between": imputer.between_scores_.loc[TRUTH.site], "within": imputer.within_scores_}
    for level, part in {"between": means, "within": scaled - means}.items():
        left, values, right = np.linalg.svd(part, full_matrices=False)
        fit = scores[level].to_numpy() @ getattr(imputer, f"{level}_loadings_").loc[NUMBERS].to_numpy().T
        np.testing.assert_allclose(fit, left[:, :2] * values[:2] @ right[:2], atol=1e-6)
        shares = getattr(imputer, f"{level}_explained_variance_ratio_")
        np.testing.assert_allclose(shares, values[:2] ** 2 / np.sum(values**2), atol=1e-6)


def test_the_gaussian_model_has_no_components():
    imputer = MultilevelImputer("site", method="gaussian").fit(GAPPY)
    assert (imputer.method_, imputer.n_within_, hasattr(imputer, "within_loadings_")) == (
        "gaussian",
        None,
        False,
    )


def test_clone_keeps_the_settings_and_drops_the_fit():
    imputer = MultilevelImputer("site", n_within=1).fit(GAPPY)
    check_is_fitted(imputer)
    assert (imputer.n_features_in_, list(imputer.get_feature_names_out())) == (8, list(GAPPY))
    copy = clone(imputer)
    assert repr(copy) == "MultilevelImputer(group='site', n_within=1)"
    with pytest.raises(NotFittedError):
        copy.transform(GAPPY)


def test_a_pipeline_can_be_searched_on_arrays():
    table = GAPPY[NUMBERS[1:]].assign(site=GAPPY.site.str[1].astype(float)).to_numpy()
    pipeline = make_pipeline(MultilevelImputer(group=4), LinearRegression())
    search = GridSearchCV(pipeline, {"multilevelimputer__n_within": [0, 1]}, cv=KFold(3), error_score="raise")
    assert search.fit(table, TRUTH.x0).best_score_ > 0.3
    assert isinstance(search.best_estimator_[0].transform(table), np.ndarray)
    assert isinstance(pipeline.set_output(transform="pandas")[0].fit_transform(table), pd.DataFrame)


def test_editing_the_training_frame_does_not_reach_the_fit():
    frame = GAPPY.copy()
    imputer = MultilevelImputer("site").fit(frame)
    scores = imputer.within_scores_
    frame.iloc[:, 0] = 0.0
    pd.testing.assert_frame_equal(imputer.within_scores_, scores)


def test_stopping_early_and_lowering_ranks_are_warned_of():
    with pytest.warns(ConvergenceWarning, match="2 iterations"):
        imputer = MultilevelImputer("site", max_iter=2).fit(GAPPY)
    assert (imputer.n_iter_, imputer.converged_) == (2, False)
    with pytest.warns(ImputationWarning, match="allow 0 between"):
        assert MultilevelImputer().fit(GAPPY).n_between_ == 0


def test_numpy_integers_are_settings_too():
    imputer = MultilevelImputer("site", n_within=np.int64(1), random_state=np.int64(2)).fit(GAPPY)
    assert imputer.n_within_ == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "jungle"}, "method"),
        ({"n_within": -1}, "within"),
        ({"tol": 0}, "tol"),
        ({"group": "sight"}, "no.* column 'sight'|No table has a column 'sight'"),
    ],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises(InputError, match=message):
        MultilevelImputer(**options).fit(GAPPY)


@pytest.mark.filterwarnings("ignore::cipherfill.ImputationWarning")
@parametrize_with_checks([MultilevelImputer(), MultilevelImputer(method="gaussian")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_asking_for_frames_keeps_each_columns_name(fitted):
    imputer, completed = pickle.loads(pickle.dumps(fitted))
    backward = imputer.set_output(transform="pandas").transform(GAPPY.iloc[:, ::-1])
    pd.testing.assert_frame_equal(backward, completed.iloc[:, ::-1])


def test_an_array_must_have_every_column_and_takes_their_names_from_the_fit():
    imputer = MultilevelImputer(n_between=0).fit(GAPPY[NUMBERS])
    np.testing.assert_array_equal(
        imputer.transform(GAPPY[NUMBERS].to_numpy()), imputer.transform(GAPPY[NUMBERS])
    )
    with pytest.raises(InputError, match="X has 2 features"):
        imputer.transform(np.array([[np.nan, 5.8]]))


def test_an_arrow_table_is_a_frame():
    frame = GAPPY.reset_index(drop=True)
    completed = MultilevelImputer("site").fit_transform(pa.Table.from_pandas(frame))
    pd.testing.assert_frame_equal(completed, MultilevelImputer("site").fit_transform(frame))
