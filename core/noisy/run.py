"""A site's part in a noisy run, from its cells to the shared model."""

import secrets
from dataclasses import dataclass, replace

import numpy as np

from ..choice.holdout import hide_row_by_row, purpose_of
from ..privacy.account import basis_of, is_by_patient, patient_keys
from ..privacy.budget import epsilon_of
from ..privacy.mechanism import Expense, Mechanism
from ..schema import Cells
from ..study import Plan
from ..summary import Steps
from .sharing import ModelKeeper, share


@dataclass(frozen=True)
class Spending:
    expenses: list[Expense]
    """In this run."""
    summed: bool
    """False if too few patients were new, so that the run only counted them."""
    epsilon: float
    """The most that any of this site's patients has spent, over all runs."""
    untraced: bool
    """Some rows were left out, as they may be patients who were summed before."""


def share_noisily(cells: Cells, plan: Plan, sites: int, keeper: ModelKeeper, run: str) -> Steps[Spending]:
    """The rounds of a noisy run. They leave the shared model with `keeper`, for `impute_from`."""
    assert plan.noisy
    if is_by_patient(plan.table) and cells.patients is not None:  # Read as groups, two ids could be one.
        ids, groups = np.unique(cells.patients, return_inverse=True)
        cells = replace(cells, groups=groups, labels=tuple(map(str, ids)))
    cells = cells.subset(np.argsort(cells.groups, kind="stable"))
    mechanism = Mechanism(plan.noisy, sites, patient_keys(cells, plan.table), basis_of(plan.table), keeper)
    # The cells that evaluation hides must not have shaped the model that it tests.
    visible = hide_row_by_row(cells, plan.table, purpose_of(plan.model)) if plan.model.evaluate else cells
    secret = keeper.once("gaps", secrets.token_bytes).hex()
    summed = yield from share(visible, plan, mechanism, keeper, run, secret)
    account = mechanism.account
    epsilon = epsilon_of(float(account.spent.max()), plan.noisy.delta)
    return Spending(mechanism.expenses, summed, epsilon, account.untraced)
