"""Attacks by one site on its own records. docs/privacy.md admits those that work on exact totals."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from stats_tables import federate

from benchmarks.falsify import Spy, observe, replay
from cipherfill.core.cells.detection import detect_schema
from cipherfill.core.cells.parsing import locate_in, parse
from cipherfill.core.privacy.mechanism import STEPS
from cipherfill.core.site.imputation import secret_for_draws
from cipherfill.core.study import Plan, Privacy, Settings

GAPPY = 3
"""Only this many columns, the first, ever have gaps."""
noisy_or_not = pytest.mark.parametrize("noisy", [False, True], ids=["exact", "epsilon 3"])


def registry(seed, columns=14):
    """Whole numbers, at four sites."""
    random = np.random.default_rng(seed)
    sites = np.repeat(np.arange(4), random.integers(100, 200, 4))
    values = random.normal(size=(len(sites), 3)) @ random.normal(size=(3, columns)) / 3
    values += random.normal(size=values.shape) + random.normal(size=(4, columns))[sites] / 2
    frame = pd.DataFrame(np.round(100 + 10 * values)).add_prefix("x")
    return frame.assign(site=[f"s{k}" for k in sites]), random


def without(frame, **rows):
    return frame.assign(**{name: frame[name].mask(frame.index.isin(at)) for name, at in rows.items()})


def prepared(frame, group=None, **settings):
    locate = locate_in("the table")
    schema, _ = detect_schema([(frame, locate)], ids=["site"], group=group, by_dtype=True)
    plan = Plan(table=schema, model=Settings(**settings), privacy=Privacy(epsilon=3))
    return plan, [parse(rows, schema, locate) for _, rows in frame.groupby("site")]


@dataclass
class View:
    """The best that the totals say of sums over all rows of v·vᵀ, where v is 1 and then the row less 100."""

    products: list
    """For each round."""
    between: np.ndarray
    """The same in the first round, with each row at its group's mean."""
    observed: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, frame, noisy, group="site", min_count=5):
        def summed(rows, mean, second):
            return rows * np.block([[np.ones((1, 1)), mean[None]], [mean[:, None], second]])

        if noisy:
            plan, tables = prepared(frame, None if group == "site" else group, method="gaussian")
            models = []
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(
                    Spy, "save", lambda spy, model: models.append(setattr(spy, "model", model) or model)
                )
                observe(tables, plan)
            last, rows = models[-1], len(frame)  # Told the true counts, for good measure.
            assert len(last.labels) == plan.table.width
            means = last.mean - 100
            between = np.diag(last.between) + np.outer(means, means)
            products = [summed(rows, means, between + each.within) for each in models[::4] if each.labels]
            observed = frame.select_dtypes(float).count().to_numpy()
            return cls(products, summed(rows, means, between), observed, means)

        run = federate(frame, min_count, group=group, solver="gram")
        encoding = run.learned.model.encoding
        rounds = [totals for _, totals in run.rounds if "within" in totals]
        units = np.diag([1, *encoding.scale])
        units[1:, 0] = encoding.centre - 100

        def in_units(totals, *levels):
            return (
                units @ summed(encoding.rows, totals["mean"], sum(totals[each] for each in levels)) @ units.T
            )

        observed = np.array([each.observed for each in encoding.profiles])
        products = [in_units(each, "between", "within") for each in rounds]
        return cls(products, in_units(rounds[0], "between"), observed, encoding.centre - 100)

    @property
    def complete(self):
        return [0, *range(1 + GAPPY, len(self.between))]


def reduced(basis, embed):
    """Lenstra, Lenstra and Lovász: a basis of the same lattice whose images under `embed` are short."""
    basis, k = np.array(basis, dtype=float), 1
    for _ in range(20_000):
        if k == len(basis):
            break
        r = np.linalg.qr((basis[: k + 1] @ embed).T, mode="r")
        for j in reversed(range(k)):
            times = np.rint(r[j, k] / r[j, j])
            basis[k] -= times * basis[j]
            r[:, k] -= times * r[:, j]
        if r[k, k] ** 2 + r[k - 1, k] ** 2 < 0.9 * r[k - 1, k - 1] ** 2:
            basis[[k - 1, k]], k = basis[[k, k - 1]], max(k - 1, 1)
        else:
            k += 1
    return basis


def whole_vectors(matrix, rank, precision):
    """A basis of the whole-number vectors in the matrix's leading row space."""
    normals, basis = np.linalg.svd(matrix)[2][rank:].T, np.eye(matrix.shape[1])
    for weight in np.geomspace(100, 1 / precision, 4):
        basis = reduced(basis, np.hstack([np.eye(len(basis)), weight * normals]))
    return basis[np.argsort(np.linalg.norm(basis @ normals, axis=1))[:rank]]


def group_sums(view, groups):
    """Groups' sizes and sums are whole numbers, and at right angles under the inverse of their scatter."""
    between = view.between[np.ix_(view.complete, view.complete)]
    values, vectors = np.linalg.eigh(between)
    found = reduced(whole_vectors(between, groups, 1e-10), vectors[:, -groups:] / np.sqrt(values[-groups:]))
    return found * np.sign(found[:, :1])


def recovered(guesses, frame, groups):
    """How many of these groups of rows have their exact size and sums among the guesses."""
    rows = frame.select_dtypes(float).iloc[:, GAPPY:] - 100
    truths = [[len(each), *rows.loc[each].sum()] for each in groups]
    return sum(any(np.array_equal(guess, truth) for guess in guesses) for truth in truths)


@noisy_or_not
def test_every_sites_size_and_means(noisy):
    frame, random = registry(0)
    frame = without(frame, x0=random.choice(len(frame), 60))
    sites = frame.groupby("site").groups.values()
    assert recovered(group_sums(View.of(frame, noisy), 4), frame, sites) == (0 if noisy else 4)


@pytest.mark.parametrize(("noisy", "min_count", "rows"), [(False, 0, 1), (False, 5, 0), (True, 5, 0)])
def test_the_row_of_a_ward_with_one_patient(noisy, min_count, rows):
    frame, random = registry(1, columns=18)
    frame = without(frame, x0=random.choice(len(frame), 60)).assign(ward=frame.site)
    frame.loc[len(frame) - 1, "ward"] = "icu"
    view = View.of(frame, noisy, "ward", min_count)
    guesses = [*group_sums(view, 4), *group_sums(view, 5)]
    assert recovered(guesses, frame, [[len(frame) - 1]]) == rows


@noisy_or_not
def test_the_rows_of_the_five_patients_who_lack_a_column(noisy):
    """From round to round, only their rows change the column's cross-products."""
    frame, random = registry(2, columns=18)
    five, *others = (random.choice(len(frame), count, replace=False) for count in (5, 200, 250))
    view = View.of(without(frame, x0=five, x1=others[0], x2=others[1]), noisy)
    changes = np.array(
        [each[1, view.complete] - view.products[0][1, view.complete] for each in view.products]
    )
    scatter = view.products[0][np.ix_(view.complete, view.complete)]
    whiten = np.linalg.inv(np.linalg.cholesky(scatter)).T
    guesses = np.array(list(itertools.product((-1, 0, 1), repeat=5))) @ reduced(
        whole_vectors(changes, 5, 1e-6), whiten
    )
    guesses = guesses[guesses[:, 0] == 1]
    shortest = guesses[np.argsort(np.linalg.norm(guesses @ whiten, axis=1))[:5]]
    found = recovered(shortest, frame, five[:, None])
    assert found == 0 if noisy else found >= 3


def by_remainders(factor, products, modulus, near):
    """For each product, the x closest to `near` for which factor·x leaves the same remainder."""
    tries = np.arange(modulus) - modulus // 2 + np.rint(near).astype(int)[:, None]
    misses = (round(factor) * tries - np.rint(products).astype(int)[:, None]) % modulus
    return tries[np.arange(len(tries)), misses.argmin(axis=1)]


@noisy_or_not
def test_the_patient_by_whom_two_columns_gaps_differ(noisy):
    """Gaps start at the mean, a fraction, whose remainders give the sum of the rows that have gaps."""
    found = 0
    for seed in range(4):
        frame, random = registry(seed)
        rows = random.choice(len(frame), 31, replace=False)
        view = View.of(without(frame, x0=rows, x1=rows[1:]), noisy)
        sums = [
            by_remainders(
                view.means[j] * count,
                view.products[0][1 + j, view.complete] * count,
                count,
                gaps * np.append(1, view.means[GAPPY:]),
            )
            for j, (count, gaps) in enumerate(zip(view.observed, (31, 30), strict=False))
        ]
        found += recovered([sums[0] - sums[1]], frame, [rows[:1]])
    assert (found > 0) != noisy


@noisy_or_not
def test_a_held_gap_in_a_column_of_round_thousands(noisy):
    """Held at the rounded mean, which is off that grid, it would leave its row in the remainders."""
    frame, random = registry(3)
    frame["x0"] = 100 + 1000 * frame.x0
    view = View.of(without(frame, x0=[300], x1=random.choice(len(frame), 60)), noisy)
    products = view.products[0][1, view.complete]
    guess = by_remainders(view.means[0], products, 1000, np.zeros(len(products)))
    assert recovered([guess], frame, [[300]]) == 0
    assert noisy or np.abs((products + 500) % 1000 - 500).max() < 1e-3


def test_even_a_site_that_knows_all_other_rows_cannot_read_a_patients_row_from_noisy_totals():
    frame, _ = registry(4)
    plan, tables = prepared(frame, method="gaussian")
    spies, history = observe(tables, plan)
    twin = replay(tables[1].subset(np.arange(1, len(tables[1]))), plan, 4, Spy(spies[1]), history)
    for k in (k for k, each in enumerate(twin.expenses) if each.statistic in ("sum", "cross-products")):
        left = sum(spy.noised[k] - spy.plain[k] for spy in spies[1:]) + spies[1].plain[k] - twin.plain[k]
        mark = spies[1].plain[k] - twin.plain[k]
        assert np.linalg.norm(left - mark) > 10 * STEPS >= 9.9 * np.linalg.norm(mark)


def test_a_seed_alone_does_not_give_a_sites_private_draws():
    plan, tables = prepared(registry(5)[0], seed=7)
    secrets = [secret_for_draws(plan, cells, "") for cells in (*tables, tables[0].subset(np.arange(100)))]
    assert len(set(secrets)) == len(secrets)
    assert secret_for_draws(plan, tables[0], "another run") == secrets[0]


@pytest.mark.parametrize("seed", range(4))
def test_evaluating_takes_no_second_census_and_hides_no_few_exceptions(seed):
    frame, random = registry(6, columns=4)
    frame["x0"] = 0.0
    frame.loc[random.choice(len(frame), 12, replace=False), "x0"] = random.uniform(1, 90, 12)
    run = federate(frame, 5, evaluate=True, seed=seed, max_iter=1, whole_columns=False)
    assert [summary.kind for summary, _ in run.rounds].count("means") == 1
    first, second = (totals["mean"][0] for summary, totals in run.rounds if summary.kind == "warm-up")
    hidden = next(totals["hidden cells"][1] for _, totals in run.rounds if "hidden cells" in totals)
    assert (abs(first - second) < 1e-12) == (0 < hidden < 5)


@pytest.mark.slow
def test_the_first_noisy_covariance_less_the_last_does_not_show_how_sites_differ():
    random, offsets = np.random.default_rng(0), np.array([[0] * 5, [0, 4, 4, 2, 3], [0, -4, -4, -2, -3]])
    frame = pd.DataFrame(100 + np.repeat(offsets, 5000, axis=0) + 10 * random.normal(size=(15_000, 5)))
    frame = (
        frame.add_prefix("x").mask(random.random(frame.shape) < 0.1).assign(site=np.repeat(list("abc"), 5000))
    )
    plan, tables = prepared(frame, method="gaussian")
    scatter = np.triu(offsets.T @ offsets / 3, 1)

    def share_shown():
        models = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                Spy, "save", lambda spy, model: models.append(setattr(spy, "model", model) or model)
            )
            observe(tables, plan)
        first, *_, last = (each.within for each in models if each.labels)
        return np.sum((first - last) * scatter) / np.sum(scatter**2)

    # The noise alone gives one run a spread of 0.2.
    assert abs(np.mean([share_shown() for _ in range(24)])) < 0.25
