"""Findings from noisy counts, on synthetic sites. The noise here is seeded."""

import numpy as np
import pytest

from cipherfill.core.findings.noisy import factor_apart, levels_apart
from cipherfill.core.methods.histogram import bins_of
from cipherfill.core.noisy.census import OCTAVES

MEASURES = {
    "age": lambda z: np.round(64 + 12 * z).clip(18),
    "sodium": lambda z: np.round(128 + 2 * z),  # On the edge between two bins.
    "lab": lambda z: np.round(np.exp(2 + 0.7 * z), 1),
    "cost": lambda z: np.round(np.exp(7 + 1.5 * z)) * (z > -0.5),
}


def told(seed, measure, rows, noise, factor=1.0):
    """For each of four sites that differ, of which the first has its values times `factor`."""
    random = np.random.default_rng(seed)
    sites = [MEASURES[measure](random.normal(random.normal(0, 0.4), 1, rows)) for _ in range(4)]
    sites[0] = sites[0] * factor
    counts = np.bincount(bins_of(np.concatenate(sites), OCTAVES), minlength=len(OCTAVES) - 1)
    pooled = counts + random.normal(0, noise, len(counts)), noise, OCTAVES
    return [factor_apart(each, 1, pooled) for each in sites]


@pytest.mark.parametrize("measure", MEASURES)
def test_no_amount_of_noise_makes_a_site_seem_to_have_other_units(measure):
    for seed, (rows, noise) in enumerate([(20, 30), (60, 30), (200, 30), (200, 3), (2000, 10)] * 4):
        assert told(seed, measure, rows, noise) == [None] * 4


@pytest.mark.parametrize("measure", ["age", "sodium", "lab"])
@pytest.mark.parametrize("factor", [10, 0.1, 88.4])
def test_the_site_with_other_units_is_told_and_no_other(measure, factor):
    for seed in range(5):
        wrong, *right = told(seed, measure, 200, 30, factor)
        assert wrong and 1 / 4 < wrong * factor < 4
        assert right == [None] * 3


def test_other_codes_are_found_where_the_noise_allows_and_never_made_up():
    random = np.random.default_rng(0)
    for rows in [10, 40, 200, 2000] * 50:
        sites = random.multinomial(rows, [0.5, 0.45, 0.04, 0.01], 4)
        pooled = sites.sum(axis=0) + random.normal(0, 30, 4), 30, OCTAVES
        assert not any(levels_apart(each, pooled) for each in sites)
        sites[0], sites[1:, 2:] = [0, 0, rows // 2, rows // 2], 0
        pooled = sites.sum(axis=0) + random.normal(0, 30, 4), 30, OCTAVES
        wrong, *right = (levels_apart(each, pooled) for each in sites)
        assert not any(right) and (wrong or rows < 200)
