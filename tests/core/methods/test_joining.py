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
from cipherfill.core.noisy.census import updated
from cipherfill.core.privacy import budget
from cipherfill.core.study import Plan, Privacy, Settings
from cipherfill.core.summary import run_in_the_clear
from cipherfill.tasks.work import OnOneMachine

LOCATE = locate_in("the table")


@pytest.fixture(autouse=True)
def seeded_noise(monkeypatch):
    random = np.random.default_rng(0)
    monkeypatch.setattr(budget, "add_noise", lambda x, scale: x + np.rint(random.normal(0, scale, len(x))))
    monkeypatch.setattr(secrets, "token_bytes", lambda size=32: random.bytes(size))


def noisily(frame, epsilon=3, method="gaussian"):
    """The completed table, and the first site's model."""
    schema = detect_schema([(frame, LOCATE)], group="site", by_dtype=True)[0]
    plan = Plan(table=schema, model=Settings(method=method), privacy=Privacy(epsilon=epsilon))
    tables = [rows for _, rows in frame.groupby("site")]
    sites = [OnOneMachine(parse(rows, schema, LOCATE), plan, "").steps(len(tables)) for rows in tables]
    learned = [finish().learned for finish in run_in_the_clear(sites)]
    filled = [complete(rows, schema, each.values) for rows, each in zip(tables, learned, strict=True)]
    return pd.concat(filled).loc[frame.index], learned[0]


def alone(frame, method="gaussian"):
    return pd.concat(
        MultilevelImputer("site", method=method).fit_transform(rows) for _, rows in frame.groupby("site")
    ).loc[frame.index]


def error(completed, truth, gappy, names):
    return np.sqrt(np.nanmean((completed[names] - truth[names]).where(gappy[names].isna()) ** 2))


def sites(rows):
    return [f"s{row % 3}" for row in range(rows)]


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
