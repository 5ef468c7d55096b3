"""A site does not lose by joining: not on its scattered gaps, and not on the columns that it lacks."""

import secrets

import numpy as np
import pandas as pd
import pytest
from stats_tables import federate, with_gaps

from cipherfill import MultilevelImputer
from cipherfill.core.cells.detection import detect_schema
from cipherfill.core.cells.frames import complete
from cipherfill.core.cells.parsing import locate_in, parse
from cipherfill.core.methods.histogram import Histogram
from cipherfill.core.noisy.census import OCTAVES, Margin, locate, updated
from cipherfill.core.privacy import budget
from cipherfill.core.privacy.mechanism import Keeper, Mechanism
from cipherfill.core.schema import Cells, Column
from cipherfill.core.site import after_noise
from cipherfill.core.study import Plan, Privacy, Settings
from cipherfill.core.summary import run_in_the_clear
from cipherfill.tasks.work import OnOneMachine

LOCATE = locate_in("the table")


@pytest.fixture(autouse=True)
def seeded_noise(monkeypatch):
    random = np.random.default_rng(0)
    monkeypatch.setattr(budget, "add_noise", lambda x, scale: x + np.rint(random.normal(0, scale, len(x))))
    monkeypatch.setattr(secrets, "token_bytes", lambda size=32: random.bytes(size))


def run_noisily(frame, epsilon=3, **settings):
    """The schema, the sites' tables and their results."""
    schema = detect_schema([(frame, LOCATE)], group="site", by_dtype=True)[0]
    plan = Plan(table=schema, model=Settings(**settings), privacy=Privacy(epsilon=epsilon))
    tables = [rows for _, rows in frame.groupby("site")]
    sites = [OnOneMachine(parse(rows, schema, LOCATE), plan, "").steps(len(tables)) for rows in tables]
    return schema, tables, [finish() for finish in run_in_the_clear(sites)]


def noisily(frame, epsilon=3, method="gaussian"):
    """The completed table, and the first site's model."""
    schema, tables, results = run_noisily(frame, epsilon, method=method)
    filled = [complete(rows, schema, each.learned.values) for rows, each in zip(tables, results, strict=True)]
    return pd.concat(filled).loc[frame.index], results[0].learned


def absent_draws(truth, name, epsilon=3, draws=5):
    """The draws of a column at the first site, which lacks it; and that site's notices."""
    gappy = truth.assign(**{name: truth[name].mask(truth.site == "s0")})
    schema, tables, results = run_noisily(gappy, epsilon, method="gaussian", draws=draws, tol=1e-4)
    drawn = [complete(tables[0], schema, each)[name] for each in results[0].draws]
    return pd.concat(drawn, axis=1), results[0].learned.notices


def alone(frame, method="gaussian"):
    return pd.concat(
        MultilevelImputer("site", method=method).fit_transform(rows) for _, rows in frame.groupby("site")
    ).loc[frame.index]


def error(completed, truth, gappy, names):
    return np.sqrt(np.nanmean((completed[names] - truth[names]).where(gappy[names].isna()) ** 2))


def sites(rows, count=3):
    return [f"s{row % count}" for row in range(rows)]


def test_a_column_far_from_zero_is_resolved():
    x, e = np.random.default_rng(1).standard_normal((2, 3000))
    truth = pd.DataFrame({"x": (2e6 + x).round(2), "y": x + 0.5 * e, "site": sites(3000)})
    gappy = with_gaps(truth, 0.2)
    completed, learned = noisily(gappy)
    profile = learned.census.encoding.profiles[0]
    assert abs(profile.centre[0] - 2e6) < 0.5 and 0.7 < profile.scale[0] < 2
    for name in "xy":
        assert error(completed, truth, gappy, [name]) < 1.01 * error(alone(gappy), truth, gappy, [name])


def test_a_column_too_far_from_zero_to_resolve_leaves_the_site_its_own_fills():
    x, e = np.random.default_rng(1).standard_normal((2, 600))
    truth = pd.DataFrame({"x": 3e13 + 10 * x, "y": x + 0.5 * e, "site": sites(600)})
    gappy = with_gaps(truth, 0.2)
    completed, _ = noisily(gappy)
    for name in "xy":
        assert error(completed, truth, gappy, [name]) < 1.02 * error(alone(gappy), truth, gappy, [name])


def test_small_sites_with_many_unrelated_columns_shrink_more_than_the_default_prior():
    truth = pd.DataFrame(np.random.default_rng(2).standard_normal((180, 25))).add_prefix("x")
    names, truth = list(truth), truth.assign(site=sites(180))
    gappy = with_gaps(truth, 0.1)
    default = error(alone(gappy), truth, gappy, names)
    assert error(noisily(gappy, epsilon=1)[0], truth, gappy, names) < 0.95 * default


def test_a_site_takes_its_own_logarithms_when_the_totals_are_too_few():
    x, e = np.random.default_rng(3).standard_normal((2, 150))
    gappy = with_gaps(pd.DataFrame({"cost": np.exp(x), "y": x + 0.2 * e, "site": sites(150)}), 0.1)
    _, learned = noisily(gappy, epsilon=0.1, method="forest")
    assert not learned.census.encoding.rows
    assert learned.model.encoding.labels == ["log cost", "y"]


def test_an_absent_category_is_little_worse_than_the_commonest_level_at_an_unusual_site():
    random = np.random.default_rng(4)
    site, x = np.arange(4200) % 6, random.standard_normal(4200)
    habits = np.array([1.3, 0.9, -0.6, 0.6, -0.5, 0.4])  # No other column shows them.
    scan = np.where(0.6 * x + habits[site] + random.standard_normal(4200) > 0, "done", "not done")
    truth = pd.DataFrame({"x": x, "scan": scan, "site": [f"s{each}" for each in site]})
    gappy = truth.assign(scan=truth.scan.mask(site == 0))
    for completed in (federate(gappy, method="gaussian").completed(), noisily(gappy)[0]):
        assert (completed.scan != truth.scan)[site == 0].mean() < (scan[site == 0] != "done").mean() + 0.01


def test_a_stray_count_far_out_is_dropped_and_a_thin_bin_is_not():
    earlier = Histogram(edges=np.array([-512.0, -256, 100, 200]), counts=np.array([60.0, 0, 400]))
    edges = np.array([-512.0, -256, 100, 125, 150, 175, 200])
    found = updated(earlier, edges, np.array([70.0, 10, 50, 150, 120, 80]), noise=35)
    assert found.edges.tolist() == [100, 125, 150, 175, 200] and found.counts.all()


@pytest.mark.parametrize(("zeros", "located"), [(300, False), (950, True)])
def test_zeros_alone_locate_a_column_only_if_nearly_all_values_are_zero(zeros, located):
    counts = np.where(OCTAVES[:-1] == 0, zeros, 0.0)
    margin = Margin(column=Column(name="cost", type="numeric"), counts=counts, patients=1000, noise=40)
    assert bool(len(margin.occupied())) == located


def test_draws_of_an_absent_number_keep_its_spread_under_heavy_noise():
    x, y = np.random.default_rng(5).standard_normal((2, 900))
    truth = pd.DataFrame({"x": x, "y": 100 + 10 * y, "site": sites(900, 5)})
    assert np.mean([absent_draws(truth, "y", epsilon=1)[0].std().mean() for _ in range(3)]) > 8


def test_draws_of_an_absent_category_have_a_level_that_the_noise_hid():
    x = np.random.default_rng(6).standard_normal(900)
    truth = pd.DataFrame({"x": x, "shock": np.where(np.arange(900) < 10, "yes", "no"), "site": sites(900)})
    drawn, _ = absent_draws(truth, "shock", epsilon=1)
    assert 0 < (drawn == "yes").mean(axis=None) < 0.15


def test_the_shared_variance_between_sites_is_not_short_where_there_are_gaps(monkeypatch):
    random, saved = np.random.default_rng(7), []
    offsets = random.permuted(np.tile(np.linspace(-0.7, 0.7, 5), (6, 1)), axis=1)
    values = offsets[:, np.arange(2000) % 5] + random.standard_normal((6, 2000))
    truth = pd.DataFrame(values.T).add_prefix("x").assign(site=sites(2000, 5))
    learn = after_noise.learn_at_site
    monkeypatch.setattr(after_noise, "learn_at_site", lambda *given: saved.append(given[2]) or learn(*given))
    noisily(with_gaps(truth, 0.3))
    assert saved[0].between.mean() == pytest.approx(offsets.var(), rel=0.2)


@pytest.mark.parametrize("skewed", [False, True])
def test_a_site_is_told_that_draws_of_a_skewed_absent_column_lack_its_tail(skewed):
    x, y = np.random.default_rng(8).standard_normal((2, 3000))
    truth = pd.DataFrame({"x": x, "cost": np.exp(y) if skewed else y, "site": sites(3000)})
    _, notices = absent_draws(truth, "cost", draws=2)
    assert any("'cost' is skewed, and absent" in each for each in notices) == skewed


def test_a_small_group_without_a_category_leans_toward_the_commonest_level():
    random = np.random.default_rng(9)
    site, x = np.arange(600) // 20, random.standard_normal(600)
    scan = np.where(x + random.standard_normal(30)[site] + random.standard_normal(600) > -0.5, "done", "no")
    gappy = pd.DataFrame({"x": x, "scan": scan, "site": [f"s{each}" for each in site]})
    gappy["scan"] = gappy.scan.mask(site < 10)
    imputer = MultilevelImputer("site", method="gaussian", random_state=0)
    imputer.fit(gappy)
    drawn = np.mean([each.scan[site < 10] == "done" for each in imputer.draw(gappy, m=10)])
    assert np.asarray(imputer.memberships_)[site < 10, 0].mean() > drawn + 0.1


@pytest.mark.parametrize(("octave", "located"), [(2.0**39, False), (2.0**-9, False), (16, True)])
def test_a_column_is_not_located_where_only_noise_stood_out(octave, located):
    column = Column(name="dose", type="numeric")
    margin = Margin(column=column, counts=300.0 * (OCTAVES[:-1] == octave), patients=450, noise=60)
    doses = np.exp(3 + 0.5 * np.random.default_rng(10).standard_normal((3, 150)))

    def site(values):
        mechanism = Mechanism(Privacy(epsilon=1), 3, np.arange(150, dtype=np.uint64), "id", Keeper())
        mechanism.enrol(1)
        return locate(Cells([values], np.zeros(150, dtype=np.intp), ("",)), [margin], 450, mechanism)

    for _ in range(10):
        assert bool(run_in_the_clear(list(map(site, doses)))[0][0].histogram) == located


def test_many_zeros_do_not_make_noise_beside_them_pass_for_negative_values():
    zero, usual = np.searchsorted(OCTAVES, [0, 64])
    counts = np.zeros(len(OCTAVES) - 1)
    counts[[zero - 1, zero, usual]] = 60, 600, 900
    margin = Margin(column=Column(name="cost", type="numeric"), counts=counts, patients=1500, noise=40)
    assert margin.occupied().tolist() == [zero, usual]
