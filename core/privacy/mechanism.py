"""The one way out of a site in a noisy run: clip, charge the account, add noise."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..cells.fingerprints import Prints
from ..schema import Flags, Floats, Record
from ..study import Privacy
from ..summary import Part, Steps, Summary, Totals
from . import budget
from .account import Account, no_keys
from .budget import Budget
from .marks import Marks
from .queries import Counts, Query

STEPS = 2**20
"""Sums are rounded to whole steps. A query's sensitivity is this many."""
# Covers the rounding errors of the clipping and the summing.
SLACK = 1.001
# A patient with less than this share of a run's budget left would add next to nothing.
SPENT = 0.05


class Expense(Record):
    round: int
    statistic: str
    share: float
    """Of the budget."""
    sent: bool
    """False for a value that was noised, and then used only at the site."""


@dataclass(frozen=True, kw_only=True)
class NoisySummary(Summary):
    """Only `Mechanism` makes these. Each number is a whole number of its step."""

    steps: Floats


class Keeper:
    """What must outlast a site's process. This one lasts no longer than the process does."""

    withheld: Prints = no_keys()
    """Patients who must not be summed in this run, as it is in doubt who they are."""

    def once(self, name: str, make: Callable[[], bytes]) -> bytes:
        """The same bytes again, if the run is resumed."""
        return make()

    def account(self) -> Account:
        """As it stood before the run."""
        return Account()

    def charge(self, account: Account, expenses: list[Expense]) -> None:
        """Must be durable when it returns."""

    def marks(self, name: str) -> Marks:
        """As they stood before the run."""
        return Marks()

    def mark(self, name: str, marks: Marks) -> None:
        """For later runs."""


class Mechanism:
    def __init__(
        self, privacy: Privacy | Budget, sites: int, keys: Prints, basis: str, keeper: Keeper
    ) -> None:
        """`keys` has each row's patient."""
        assert privacy.epsilon
        self.budget = (
            privacy
            if isinstance(privacy, Budget)
            else Budget(privacy.epsilon, privacy.delta, colluders=privacy.colluders)
        )
        self.rho, self.sites, self.keys, self._keeper = self.budget.rho, sites, keys, keeper
        self.honest = max(sites - privacy.colluders, 1)
        """The sites whose noise alone must be enough."""
        self.account = keeper.account().opened_for(keys, basis)
        self._patient_of_row = np.searchsorted(self.account.keys, keys)
        self._rows = np.bincount(self._patient_of_row, minlength=len(self.account.keys))
        self._rows[np.isin(self.account.keys, keeper.withheld)] = 0
        self._weights: Floats = np.zeros(len(self._rows))
        self._from_reserve, self._allowance = False, 0.0
        self.unit = 1.0
        """The part of the whole budget of which queries state their shares. Enrolling sets it to 1."""
        self.expenses: list[Expense] = []
        self.rounds = 0

    @property
    def enrolled(self) -> Flags:
        """For each row."""
        return (self._weights > 0)[self._patient_of_row]

    def in_the_model(self) -> Flags:
        """For each row: whether the model has spent most of its purse on the patient."""
        left = self.budget.left_for_model(self.account)
        return (left < (1 - self.budget.reserve) / 2)[self._patient_of_row]

    def enrol_newcomers(self, share: float = 1) -> None:
        """Later queries, of `share` in all, sum the patients on whom the model has never spent anything."""
        account = self.account
        self._enrol(
            (account.spent == account.reserved) & (self.budget.left_for_model(account) >= share), share
        )

    def enrol(self, share: float) -> None:
        """Later queries, of `share` in all, sum each patient at the weight that the model's purse affords.

        A weight of w scales the patient's sensitivity by w, and so the cost by w².
        """
        left = np.minimum(self.budget.left_for_model(self.account) / share, 1)
        self._enrol((np.sqrt(left) - (SLACK - 1) * (left < 1)) * (left > SPENT), share)

    def enrol_from_reserve(self, share: float, rows: Flags) -> None:
        """Later queries sum the patients who have one of `rows`, and `share` left in the reserve.

        No one else pays. A row's flag may depend on its own patient alone.
        """
        wanted = np.bincount(self._patient_of_row, rows, len(self._rows)) > 0
        self._enrol(wanted & (self.budget.left_in_reserve(self.account) >= share), share, from_reserve=True)

    def _enrol(self, weights: Floats | Flags, share: float, *, from_reserve: bool = False) -> None:
        self._weights, self.unit = (weights * (self._rows > 0)).astype(np.float64), 1.0
        self._from_reserve, self._allowance = from_reserve, share * (1 + 1e-9)

    def noise(self, share: float, *, kept: bool = False) -> float:
        """The standard deviation of the noise in a total, for a sensitivity of 1."""
        return math.sqrt((1 if kept else self.sites / self.honest) / (2 * share * self.unit * self.rho))

    def count_patients(self, share: float) -> Counts:
        return Counts(np.zeros((1, len(self._patient_of_row)), dtype=np.intp), 1, share=share)

    def release(self, kind: str, queries: Mapping[str, Query]) -> Steps[Totals]:
        """One round. This site adds its share of the noise."""
        noised = {name: self._noised(name, query, sent=True) for name, query in queries.items()}
        self.rounds += 1
        steps = np.concatenate([steps for _, steps in noised.values()])
        return (yield NoisySummary(kind, {name: part for name, (part, _) in noised.items()}, steps=steps))

    def keep(self, name: str, query: Query) -> Floats:
        """A sum over this site alone, with all the noise. It is not sent, but later queries may use it."""
        return self._noised(name, query, sent=False)[0].values

    def _noised(self, name: str, query: Query, *, sent: bool) -> tuple[Part, Floats]:
        part = self._total(query)
        steps = np.full(part.values.shape, query.sensitivity / STEPS)
        if part.symmetric:  # An entry off the diagonal counts twice in the Frobenius norm, and travels once.
            steps /= np.where(np.eye(len(steps)), 1, math.sqrt(2))
        steps = replace(part, values=steps).flatten()
        # Rounding moves each entry of the difference between two sums by up to one step.
        sensitivity = STEPS * SLACK + math.sqrt(len(steps))
        expense = Expense(round=self.rounds + 1, statistic=name, share=query.share * self.unit, sent=sent)
        scale = sensitivity * (1 + 1e-9) / math.sqrt(2 * expense.share * self.rho)
        reach = np.where(self._weights > 0, 1 - (1 - self._weights) * STEPS * SLACK / sensitivity, 0)
        if not self._charge(budget.cost(sensitivity, scale) * reach**2, expense):
            part = self._total(query)
        own_scale = scale / math.sqrt(self.honest if sent else 1)
        noised = self._keeper.once(
            f"noise-{len(self.expenses)}",
            lambda: budget.add_noise(np.rint(part.flatten() / steps), own_scale).astype("<f8").tobytes(),
        )
        return replace(part, values=part.unflatten(np.frombuffer(noised, "<f8") * steps)), steps

    def _total(self, query: Query) -> Part:
        return query.total((self._weights / np.maximum(self._rows, 1))[self._patient_of_row])

    def _charge(self, costs: Floats, expense: Expense) -> bool:
        """Returns whether all could pay, as enrolling them should have ensured.

        Others can see an error, so it turns on public shares alone. A patient who cannot pay is left out.
        """
        self._allowance -= expense.share
        if self._allowance < 0:
            raise RuntimeError("A query would take its patients past the study's budget.")
        account = self.account
        left = self.budget.left_in_reserve if self._from_reserve else self.budget.left_for_model
        short = (costs > 0) & ((costs > left(account) * self.rho) | (account.spent + costs > self.rho))
        self._weights, costs = self._weights * ~short, costs * ~short
        reserved = account.reserved + costs * self._from_reserve
        self.account = replace(account, spent=account.spent + costs, reserved=reserved)
        self.expenses.append(expense)
        self._keeper.charge(self.account, self.expenses)
        return not short.any()
