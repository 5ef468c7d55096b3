"""No patient moves a regression's sums beyond their sensitivity, whatever totals the site is sent."""

import math
from contextlib import suppress
from unittest import mock

import numpy as np
import pytest

from cipherfill.core.noisy.answers import answer_noisily
from cipherfill.core.noisy.shared import SharedModel
from cipherfill.core.noisy.shares import budget_of
from cipherfill.core.privacy import budget, queries
from cipherfill.core.privacy.account import basis_of
from cipherfill.core.privacy.mechanism import SLACK, STEPS, Keeper, Mechanism
from cipherfill.core.schema import Cells, Column, Schema
from cipherfill.core.study import Plan, Privacy, Settings
from cipherfill.core.study.analysis import Analysis
from cipherfill.core.summary import Summary, advance

PATIENTS, SITES = 700, 3
ODD = [0, 1, 1e-12, -3.5, 70, 1e6, -1e24, 1e24, np.nan]
FORMULAS = {
    "gaussian": "t ~ x * c + z + total",
    "binomial": "y ~ x + log(z) + c + total",
    "poisson": "y ~ x + c + offset(log(t))",
    "cox": "Surv(t, y) ~ x + z + c",
}
COLUMNS = (
    *(Column(name=name, type="numeric") for name in ("y", "t", "x", "z", "total")),
    Column(name="c", type="categorical", levels=("a", "b", "c")),
)


class Recorder(Keeper):
    """Notes each sum before its noise. With `twin`, it takes that site's noised values."""

    def __init__(self, twin=None):
        self.twin, self.noised, self.plain, self.expenses = twin, {}, [], []

    def once(self, name, make):
        add_noise = budget.add_noise
        with mock.patch.object(
            budget, "add_noise", lambda *given: self.plain.append(given[0]) or add_noise(*given)
        ):
            self.noised[name] = make()
        return (self.twin or self).noised.get(name, self.noised[name])

    def charge(self, account, expenses):
        self.expenses = list(expenses)


def neighbours(random):
    """With and without a patient who has odd values in a few rows. `total` follows from x and z."""
    extra = int(random.integers(1, 5))
    patients = np.append([0] * extra, np.repeat(np.arange(1, PATIENTS), 2)).astype(np.uint64)
    x, z = random.standard_normal(len(patients)).round(1), random.integers(1, 30, len(patients))
    values = np.array([x > random.logistic(size=len(x)), random.exponential(1, len(x)), x, z, x + z, z % 3])
    values[2:][random.random((4, len(x))) < 0.05] = np.nan
    values[0, :extra], values[1, :extra] = random.integers(2, size=extra), random.choice([1e-9, 1e9], extra)
    values[2:5, :extra] = random.choice(ODD, (3, extra))
    larger = Cells(list(values), np.zeros(len(x), dtype=np.intp), ("",), patients)
    return larger, larger.subset(np.arange(extra, len(x)))


def forged(total, random):
    """Huge, tiny, negative, or nearly singular."""
    kind = random.integers(4)
    if kind == 0 and total.ndim == 2:
        direction = np.linalg.eigh(total)[1][:, 0]
        return 1e12 * (np.eye(len(total)) - np.outer(direction, direction))
    return total * [1e12, 1e-12, -1, 1][kind] * random.random(total.shape)


def distances(family, seed, first_forged=math.inf):
    """For each statistic, how far the patient moved it, as a share of its stated sensitivity."""
    random, analysis = np.random.default_rng(seed), Analysis(formula=FORMULAS[family], family=family)
    plan = Plan(
        table=Schema(columns=COLUMNS, patient="id"),
        model=Settings(draws=2),
        privacy=Privacy(epsilon=10),
        analysis=(analysis,),
    )
    recorders, sites = [first := Recorder(), Recorder(first)], []
    for cells, recorder in zip(neighbours(random), recorders, strict=True):
        mechanism = Mechanism(budget_of(plan), SITES, cells.patients, basis_of(plan.table), recorder)
        mechanism.enrol_from_reserve(0.5, np.ones(len(cells), dtype=bool))
        sites.append(answer_noisily(analysis, cells, plan, SharedModel(), mechanism, 0.499, "secret"))
    totals, rounds = None, 0
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        while isinstance(summary := advance(sites[0], totals), Summary):
            advance(sites[1], totals)
            totals, rounds = summary.unflatten(SITES * summary.flatten()), rounds + 1
            if rounds >= first_forged:
                totals = {name: forged(each, random) for name, each in totals.items()}
    assert recorders[0].expenses == recorders[1].expenses
    assert sum(each.share for each in first.expenses) <= 0.499
    return [
        (expense.statistic.partition(": ")[2], np.linalg.norm(a - b) / (STEPS * SLACK + math.sqrt(len(a))))
        for expense, a, b in zip(first.expenses, *(each.plain for each in recorders), strict=True)
    ]


@pytest.mark.parametrize("family", FORMULAS)
def test_no_patient_moves_a_sum_beyond_its_sensitivity(family):
    found = [each for seed in range(2) for each in distances(family, seed)]
    assert {name for name, _ in found} >= {
        *("rows by use", "kinds of rows", "margins", "whole numbers", "histograms", "variation within sites"),
        *("own means of the columns", "own means of the terms", "own intercept"),
        *("score", "information", "products of scores"),
        *["squared residuals"] * (family in ("gaussian", "poisson")),
    }
    assert 0.99 < max(distance for _, distance in found) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("family", FORMULAS)
def test_nor_under_forged_totals(family):
    found = [each for first in range(1, 11) for each in distances(family, first, first)]
    assert sum(name == "score" for name, _ in found) > 15
    assert max(distance for _, distance in found) <= 1


def test_that_check_catches_a_sum_that_is_not_clipped(monkeypatch):
    monkeypatch.setattr(queries, "_clipping", lambda lengths, bound: np.ones(len(lengths)))
    assert max(distance for seed in range(2) for _, distance in distances("gaussian", seed)) > 1
