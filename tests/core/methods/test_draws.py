"""Multiple imputation. benchmarks/coverage.py measures its coverage on far more runs."""

import numpy as np
import pandas as pd
import pytest
from stats_tables import CATEGORIES, NUMBERS, federate, mixed, with_gaps

from cipherfill.core.estimator import MultilevelImputer

TRUTH = mixed(sizes=(150,) * 4)
GAPPY = with_gaps(TRUTH, 0.2)


def stacked(run, columns):
    return np.array([run.completed(m)[columns] for m in range(len(run.imputations[0].draws))])


@pytest.fixture(scope="module")
def run():
    return federate(GAPPY, 5, draws=39)


def test_draws_fill_every_gap_and_keep_what_was_observed(run):
    first, second = run.completed(0), run.completed(1)
    assert first.notna().all(axis=None)
    pd.testing.assert_frame_equal(first.mask(GAPPY.isna()), GAPPY)
    assert (first[NUMBERS] != second[NUMBERS]).sum(axis=None) > 0.99 * GAPPY[NUMBERS].isna().sum(axis=None)


def test_ninety_percent_intervals_hold_ninety_percent_of_the_truth(run):
    low, high = np.sort(stacked(run, NUMBERS), axis=0)[[1, -2]]
    inside = ((low < TRUTH[NUMBERS]) & (TRUTH[NUMBERS] < high)).to_numpy()[GAPPY[NUMBERS].isna()]
    assert 0.85 < inside.mean() < 0.95


def test_drawn_categories_are_right_as_often_as_they_agree_with_each_other(run):
    drawn, gaps = stacked(run, CATEGORIES), GAPPY[CATEGORIES].isna().to_numpy()
    right = (drawn == TRUTH[CATEGORIES].to_numpy())[:, gaps].mean()
    assert right == pytest.approx((drawn[1:] == drawn[:-1])[:, gaps].mean(), abs=0.05)
    assert right > 0.55


def test_draws_keep_spreads_and_correlations(run):
    drawn = np.mean([np.cov(each.T) for each in stacked(run, NUMBERS)], axis=0)
    spread = TRUTH[NUMBERS].std()
    assert (np.abs(drawn - TRUTH[NUMBERS].cov()) < 0.07 * np.outer(spread, spread)).all(axis=None)


def test_a_sites_mean_in_a_column_that_it_lacks_stays_uncertain():
    frame = GAPPY.assign(x0=GAPPY.x0.mask(GAPPY.site == "s0"))
    means = stacked(federate(frame, pooled=True, draws=30), "x0").reshape(30, 4, -1).mean(axis=2)
    spreads = means.std(axis=0)
    assert spreads[0] > 5 * spreads[1:].max()


def test_draws_of_a_column_that_one_site_alone_has_stay_in_range():
    frame = GAPPY.assign(x0=GAPPY.x0.where(GAPPY.site == "s0"))
    drawn = stacked(federate(frame, pooled=True, draws=100), "x0")
    assert np.abs(drawn - frame.x0.mean()).max() < 15 * frame.x0.std()


def test_draws_depend_on_the_sites_secrets_alone():
    first, again, other = (federate(GAPPY, draws=1, secret=secret).completed(0) for secret in "aab")
    assert first.equals(again) and not first.equals(other)


def test_the_estimator_repeats_draws_only_when_seeded():
    def two_draws(seed):
        imputer = MultilevelImputer("site", random_state=seed).fit(GAPPY)
        return [imputer.draw(GAPPY, m=1)[0] for _ in range(2)]

    assert pd.DataFrame.equals(*two_draws(3))
    assert not pd.DataFrame.equals(*two_draws(None))


def test_new_rows_of_an_unseen_group_can_be_drawn():
    rows = GAPPY[:20].assign(site="new")
    draws = MultilevelImputer("site").fit(GAPPY).draw(rows, m=3)
    assert len(draws) == 3 and all(each.notna().all(axis=None) for each in draws)
    assert not draws[0].equals(draws[1])
