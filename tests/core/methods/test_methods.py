"""What every method promises, pooled or over several sites."""

import numpy as np
import pandas as pd
import pytest
from stats_tables import CATEGORIES, METHODS, NUMBERS, every_method, federate, heart, mixed, rmse, with_gaps

from cipherfill.core.cells.parsing import locate_in, parse
from cipherfill.core.methods.census import take_census
from cipherfill.core.methods.gaussian.conditional import Conditional, Patterns
from cipherfill.core.methods.gaussian.prior import BETWEEN, MEAN, WITHIN, Prior
from cipherfill.core.methods.model import Model
from cipherfill.core.methods.svd import solvers
from cipherfill.core.noisy.shared import Moments
from cipherfill.core.schema import Cells, Column, Schema
from cipherfill.core.simulation import multilevel_normal
from cipherfill.core.site.imputation import impute_site
from cipherfill.core.site.own_prior import SharedPrior
from cipherfill.core.study import Settings
from cipherfill.core.summary import run_in_the_clear

TRUTH = mixed()
GAPPY = with_gaps(TRUTH)
GAPPY.loc[GAPPY.site == "s3", "x1"] = np.nan


def assert_same(one, other, tolerance):
    assert ((one[NUMBERS] - other[NUMBERS]).abs() <= tolerance * TRUTH[NUMBERS].std()).all(axis=None)
    pd.testing.assert_frame_equal(one[CATEGORIES], other[CATEGORIES])


@every_method
@pytest.mark.parametrize("min_count", [0, 5])
def test_sites_get_the_pooled_result(options, min_count):
    gappy = GAPPY.assign(x0=TRUTH.x0.mask(TRUTH.index == 7))
    apart, pooled = (federate(gappy, min_count, pooled=flag, raw=True, **options) for flag in (False, True))
    assert_same(apart.completed(), pooled.completed(), 1e-6)
    assert len(apart.rounds) == len(pooled.rounds)
    assert all(each.learned.choice == apart.learned.choice for each in apart.imputations)


@every_method
def test_gaps_are_filled_well_and_nothing_else_changes(options):
    run = federate(GAPPY, **options)
    completed = run.completed()
    assert run.learned.converged
    assert rmse(completed, TRUTH, GAPPY, ["x0", "x2", "x3", "x4"]) < 0.65
    assert rmse(completed, TRUTH, GAPPY, ["x1"]) < rmse(
        GAPPY.fillna({"x1": GAPPY.x1.mean()}), TRUTH, GAPPY, ["x1"]
    )
    assert (completed[CATEGORIES] != TRUTH[CATEGORIES]).sum(axis=None) < 0.4 * GAPPY[CATEGORIES].isna().sum(
        axis=None
    )
    assert completed.notna().all(axis=None)
    pd.testing.assert_frame_equal(completed.mask(GAPPY.isna()), GAPPY)


@every_method
def test_order_of_rows_and_columns_does_not_matter(options):
    shuffled = GAPPY.sample(frac=1, random_state=0).iloc[:, ::-1]
    assert_same(
        *(federate(each, pooled=True, raw=True, **options).completed() for each in (GAPPY, shuffled)), 1e-6
    )


@every_method
def test_a_saved_model_repeats_the_run(options):
    run = federate(GAPPY, **options)
    for table, imputation in zip(run.tables, run.imputations, strict=True):
        model = Model.model_validate_json(imputation.learned.model.model_dump_json())
        imputed = model.impute(parse(table, run.schema, locate_in("the table")))
        np.testing.assert_allclose(imputed, imputation.learned.values, atol=1e-9)
        assert list(model.fit.groups) == [table.site.iloc[0]]


def test_a_model_whose_parts_disagree_is_refused():
    content = federate(GAPPY).learned.model.model_dump()
    content["fit"]["mean"].pop()
    with pytest.raises(ValueError, match="do not fit together"):
        Model.model_validate(content)


@pytest.mark.parametrize("options", [METHODS["power"], METHODS["gaussian"]])
def test_imputed_numbers_look_like_observed_ones(options):
    base = mixed(noise=0.1).x0.to_numpy()
    whole, cents, signed = np.round(10 * base), np.round(base, 2), base - base.mean()
    columns = {
        "whole": whole,
        "cents": cents,
        "dose": np.maximum(signed, 0),
        "bounded": np.clip(whole, -4, 7),
    }
    bounds = {"bounded": {"min": -4.5, "max": 7.5}}
    schema = Schema(
        columns=tuple(Column(name=name, type="numeric", **bounds.get(name, {})) for name in columns)
    )
    gappy = with_gaps(pd.DataFrame(columns))
    cells = Cells(list(gappy.to_numpy().T), np.zeros(len(base), dtype=int), ("",))

    def impute(raw):
        (imputation,) = run_in_the_clear(
            [impute_site(cells, schema, Settings(raw=raw, **options), 0, secret="")]
        )
        return imputation.learned.values

    (whole, cents, dose, bounded), raw = impute(raw=False), impute(raw=True)
    inner = (gappy.whole.quantile(0.05) < raw[0]) & (raw[0] < gappy.whole.quantile(0.95))
    np.testing.assert_array_equal(whole[inner], raw[0].round()[inner])
    np.testing.assert_array_equal(cents[inner], raw[1].round(2)[inner])
    np.testing.assert_array_equal(dose[inner], raw[2].clip(0)[inner])
    np.testing.assert_array_equal(bounded, raw[3].clip(-4, 7).round())
    assert (
        (whole.min(), whole.max()) == (gappy.whole.min(), gappy.whole.max()) != (raw[0].min(), raw[0].max())
    )
    assert (raw[0] != whole).any() and raw[2].min() < 0 and raw[3].min() < -4.5


def test_the_finest_site_sets_the_precision_and_any_site_the_sign():
    frame = TRUTH.assign(x0=TRUTH.x0.abs().round())
    frame.loc[0, "x0"] = -0.25
    profile = federate(frame).imputations[-1].learned.model.encoding.profiles[0]
    assert (profile.decimals, profile.signed) == (2, True)


@pytest.mark.parametrize(("width", "count"), [(6, 80), (20, 3000)])
def test_conditional_means_and_covariances_follow_the_textbook(width, count):
    random = np.random.default_rng(0)
    covariance = np.cov(random.standard_normal((width, 2 * width)))
    rows = random.standard_normal((width, count))
    gaps, groups = random.random(rows.shape) < 0.4, np.repeat([0, 1], count // 2)
    expected, doubt = rows.copy(), np.zeros((2, width, width))
    for row, gap, group in zip(expected.T, gaps.T, groups, strict=True):
        slopes = covariance[gap][:, ~gap] @ np.linalg.inv(covariance[~gap][:, ~gap])
        row[gap] = slopes @ row[~gap]
        doubt[group][np.ix_(gap, gap)] += covariance[gap][:, gap] - slopes @ covariance[~gap][:, gap]
    conditional = Conditional(Patterns(gaps, groups), covariance)
    np.testing.assert_allclose(conditional.complete(rows), expected, atol=1e-10)
    np.testing.assert_allclose(conditional.covariance_by_group(2), doubt, atol=1e-10)


def test_totals_that_are_nearly_all_noise_leave_a_site_with_its_own_fit():
    schema = Schema(columns=tuple(Column(name=name, type="numeric") for name in NUMBERS))
    cells = parse(TRUTH, schema, locate_in("the table"))
    cells = Cells(cells.values, np.arange(len(cells)) % 3, ("a", "b", "c"))
    (census,) = run_in_the_clear([take_census(cells, schema, 0)])
    table, width = census.encoding.encode(cells), len(NUMBERS)
    misleading = Moments(np.full(width, 2.0), np.full(width, 5.0), np.eye(width), effective_rows=0.001)
    moments = {MEAN: np.zeros(width), BETWEEN: 0.3 * np.eye(width), WITHIN: np.cov(table.matrix)}
    alone, helped = (
        prior.maximise(moments) for prior in (Prior(table.encoding), SharedPrior(table, misleading))
    )
    for part in ("mean", "between", "within"):
        np.testing.assert_allclose(getattr(helped, part), getattr(alone, part), atol=1e-3)


def test_gaussian_model_recovers_both_covariances():
    random = np.random.default_rng(0)
    between, within = np.array([[1, -0.5], [-0.5, 0.5]]), np.array([[1, 0.8], [0.8, 2]])
    groups = np.repeat(np.arange(2000), 4)
    rows = random.multivariate_normal([0, 0], between, 2000)[groups]
    rows += random.multivariate_normal([0, 0], within, len(groups))
    frame = with_gaps(pd.DataFrame(rows, columns=["a", "b"]).assign(site=groups), 0.3)
    model = federate(frame, pooled=True, method="gaussian").learned.model
    units = np.outer(model.encoding.scale, model.encoding.scale)
    np.testing.assert_allclose(model.fit.between * units, between, atol=0.1)
    np.testing.assert_allclose(model.fit.within * units, within, atol=0.1)


def test_power_solver_traffic_grows_linearly_with_columns():
    def largest_message(columns):
        values, groups = multilevel_normal([30] * 3, columns, 1, np.random.default_rng(0))
        run = federate(with_gaps(pd.DataFrame(values).add_prefix("x").assign(site=groups)), pooled=True)
        return max(summary.flatten().size for summary, _ in run.rounds)

    assert largest_message(200) <= 2 * largest_message(100)


@pytest.mark.parametrize(("method", "rounds", "ciphertexts"), [("svd", 35, 40), ("auto", 150, 900)])
def test_heart_stays_within_its_budget(method, rounds, ciphertexts):
    run = federate(heart(), 5, method=method)
    slots = np.array([summary.flatten().size * (12 if summary.wide else 3) for summary, _ in run.rounds])
    assert run.learned.converged
    assert len(slots) <= rounds
    assert np.ceil(slots / 2047).sum() <= ciphertexts


@pytest.mark.parametrize("sizes", [(60, 50), (60, 50, 40), (30,) * 4, (20,) * 9], ids=len)
@pytest.mark.parametrize("options", [{}, {"between": 1, "within": 4}, {"method": "auto"}], ids=str)
def test_rounding_errors_that_differ_between_sites_do_not_grow(sizes, options, monkeypatch):
    frame, random, exact = with_gaps(mixed(sizes=sizes)), np.random.default_rng(0), solvers.orthonormal
    alike = federate(frame, raw=True, **options).completed()
    monkeypatch.setattr(
        solvers, "orthonormal", lambda block: exact(block * random.normal(1, 3e-16, block.shape))
    )
    unlike = federate(frame, raw=True, **options).completed()
    np.testing.assert_allclose(unlike[NUMBERS], alike[NUMBERS], rtol=0, atol=1e-9)
