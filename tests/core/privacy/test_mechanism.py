import math

import numpy as np
import pytest
from scipy import stats

from cipherfill.core.privacy import budget
from cipherfill.core.privacy.account import Account
from cipherfill.core.privacy.mechanism import Keeper, Mechanism
from cipherfill.core.privacy.queries import Scatter, Sum
from cipherfill.core.study import Privacy

KEYS = np.arange(3, dtype=np.uint64)


def enrolled(sites=4, keeper=None, **privacy):
    mechanism = Mechanism(Privacy(epsilon=3, **privacy), sites, KEYS, "column id", keeper or Keeper())
    mechanism.enrol(1)
    return mechanism


def upload(mechanism, query):
    return next(mechanism.release("test", {"it": query})).parts["it"].values


@pytest.mark.parametrize(("epsilon", "delta"), [(0.01, 1e-6), (1, 1e-9), (3, 1e-6), (100, 0.01)])
def test_the_budget_keeps_the_gaussian_mechanisms_exact_curve_within_delta(epsilon, delta):
    """Balle and Wang's formula, which OpenDP's conversion does not use."""
    mu = math.sqrt(2 * budget.rho_of(epsilon, delta))
    exact = stats.norm.cdf(mu / 2 - epsilon / mu) - math.exp(epsilon) * stats.norm.cdf(-mu / 2 - epsilon / mu)
    assert delta / 100 < exact <= delta


@pytest.mark.parametrize(("sites", "colluders"), [(3, 1), (5, 3)])
def test_the_noise_of_the_sites_outside_a_coalition_is_enough_by_itself(sites, colluders):
    query = Sum(np.zeros((10_000, 3)), 2, share=0.5)
    noise = sum(upload(enrolled(sites, colluders=colluders), query) for _ in range(sites - colluders))
    assert stats.kstest(noise * math.sqrt(budget.rho_of(3, 1e-6)) / 2, "norm").statistic < 0.03


def test_a_symmetric_matrix_is_noised_for_its_frobenius_norm():
    zeros = np.zeros((400, 3))
    noise = upload(enrolled(2), Scatter(zeros, 1, zeros, share=0.5)) * math.sqrt(budget.rho_of(3, 1e-6))
    assert np.diag(noise).std() == pytest.approx(1, abs=0.2)
    assert noise[np.triu_indices(400, 1)].std() == pytest.approx(0.5**0.5, abs=0.02)


def test_no_seed_repeats_the_noise():
    query, uploads = Sum(np.zeros((5, 3)), 1, share=0.5), []
    for _ in range(2):
        np.random.seed(0)
        uploads.append(upload(enrolled(), query))
    assert (uploads[0] != uploads[1]).all()


def test_nothing_is_sent_beyond_the_budget():
    mechanism, query = enrolled(), Sum(np.ones((1, 3)), 1, share=0.6)
    upload(mechanism, query)
    with pytest.raises(RuntimeError, match="past the study's budget"):
        upload(mechanism, query)


def test_a_patient_who_has_spent_some_of_the_budget_counts_for_less():
    rho = budget.rho_of(3, 1e-6)

    class AfterAnAbort(Keeper):
        def account(self):
            return Account("column id", KEYS, rho * np.array([0, 0.75, 0.99]), np.zeros(3, dtype=bool))

    mechanism = enrolled(keeper=AfterAnAbort())
    query = Sum(np.eye(3), 1, share=0.999)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(budget, "add_noise", lambda numbers, scale: numbers)
        totals = upload(mechanism, query)
    assert totals == pytest.approx([1, 0.499, 0], abs=1e-5)
    assert mechanism.account.spent / rho == pytest.approx([0.999, 0.75 + 0.999 / 4, 0.99], abs=2e-3)
