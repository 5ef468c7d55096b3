"""The svd method against missMDA 1.21's `imputeMultilevel`, run to its fixed point (threshold 1e-20)."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stats_tables import SHARED, federate, heart

from cipherfill.core.estimator import MultilevelImputer

FOLDER = Path(__file__).parents[2] / "reference"
CASES = json.loads((FOLDER / "cases.json").read_text())
every_start = pytest.mark.parametrize(
    ("solver", "seed"), [("gram", 0), *(("power", seed) for seed in range(4))]
)


def assert_matches(completed, gappy, expected):
    for name in gappy.columns.drop("site"):
        if name in expected:
            assert (completed[name] - expected[name]).abs().max() < 1e-4 * gappy[name].std()
        else:
            likeliest = expected.filter(regex=f"^{name}=").idxmax(axis=1).str.removeprefix(f"{name}=")
            assert completed[name].tolist() == likeliest.tolist()


@every_start
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_pooled_fit_reaches_the_reference(case, solver, seed):
    gappy, expected = (pd.read_csv(FOLDER / f"{case['name']}.{kind}.csv") for kind in ("input", "expected"))
    imputer = MultilevelImputer(
        "site",
        solver=solver,
        n_between=case["between"],
        n_within=case["within"],
        scale=case["scale"],
        regularize=case["regularized"],
        tol=1e-16,
        raw=True,
        random_state=seed,
    )
    assert_matches(imputer.fit_transform(gappy), gappy, expected)
    memberships = imputer.memberships_
    np.testing.assert_allclose(memberships, expected[memberships.columns], atol=1e-4)


@every_start
def test_four_hospitals_reach_the_reference(solver, seed):
    gappy = heart()
    expected = pd.read_csv(SHARED / "reference" / "heart.expected.csv")
    run = federate(gappy, solver=solver, seed=seed, tol=1e-16, raw=True)
    assert_matches(run.completed(), gappy, expected)
