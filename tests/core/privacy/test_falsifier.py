"""The falsifier finds nothing in the product, and finds the faults that are put there."""

import numpy as np
import pytest

from benchmarks.falsify import CASES, Worlds, noise_times
from cipherfill.core.cells import patients
from cipherfill.core.privacy import queries

pytestmark = pytest.mark.slow
FIRST = next(iter(CASES))


@pytest.mark.parametrize("case", CASES)
def test_the_bound_stands_and_would_not_with_two_thirds_of_the_noise(case):
    worlds = Worlds(CASES[case])
    for name in CASES[case].analyses:  # It must get as far as its last kind of release.
        assert {f"analysis {name}: score", f"analysis {name}: groups"} & set(worlds.releases)
    assert not worlds.verdict(3).broken
    with noise_times(2 / 3):
        assert worlds.verdict(4).broken


@pytest.mark.parametrize("case", [FIRST, "Poisson and Cox models"])
def test_a_single_release_without_noise_is_caught_whatever_its_kind(case):
    names = (worlds := Worlds(CASES[case])).releases
    kinds = {name.rpartition(": ")[2]: at for at, name in enumerate(names) if case == FIRST or ":" in name}
    assert len(kinds) > 1
    for at in kinds.values():
        with noise_times(0, only=at, of=len(names)):
            assert worlds.verdict(2).broken, names[at]


def test_a_sum_that_is_not_clipped_is_caught(monkeypatch):
    monkeypatch.setattr(queries, "_clipping", lambda lengths, bound: np.ones(len(lengths)))
    assert Worlds(CASES[FIRST]).verdict(3).broken


def test_a_reader_that_looks_across_rows_is_caught(monkeypatch):
    def centred(*arguments, parse=patients.parse, **options):
        cells = parse(*arguments, **options)
        cells.values[0] = cells.values[0] - np.nanmean(cells.values[0])
        return cells

    monkeypatch.setattr(patients, "parse", centred)
    assert Worlds(CASES[FIRST]).verdict(3).broken
