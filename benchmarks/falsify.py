"""Trying to break the privacy bound. A site that knows every other row guesses whether one patient took part.

It subtracts its own upload, and is even handed the other sites' secrets and noised group means. It
replays their code with and without the patient, and weighs the totals by their likelihood ratio.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
from scipy.stats import beta

from cipherfill.core.noisy.run import share_noisily
from cipherfill.core.noisy.sharing import ModelKeeper
from cipherfill.core.privacy import budget
from cipherfill.core.privacy.account import Account
from cipherfill.core.privacy.mechanism import STEPS, Expense
from cipherfill.core.schema import Cells, Column, Floats, Schema
from cipherfill.core.study import Plan, Privacy, Settings
from cipherfill.core.summary import Summary, Totals, advance

from .page import DOCS, publish, table

EPSILON, DELTA, SITES = 3, 1e-6, 3
CONFIDENCE = 0.95
THRESHOLDS = (0, 0.5, 1, 1.5)


class Spy(ModelKeeper):
    """Notes each of a site's sums, in whole steps, before and after the noise."""

    def __init__(self, twin: "Spy | None" = None, adapt: Callable[[bytes], bytes] = bytes) -> None:
        """With `twin`, it takes that site's secret and the values that it noised and kept."""
        super().__init__()
        self._twin, self._adapt, self.made = twin, adapt, dict[str, bytes]()
        self.expenses: list[Expense] = []
        self.plain: list[Floats] = []
        self.noised: list[Floats] = []

    def charge(self, account: Account, expenses: list[Expense]) -> None:
        self.expenses = list(expenses)

    def once(self, name: str, make: Callable[[], bytes]) -> bytes:
        twin, add_noise = self._twin, budget.add_noise
        if not name.startswith("noise"):
            return self.made.setdefault(name, twin.made[name] if twin else make())

        def watched(numbers: Floats, scale: float) -> Floats:
            self.plain.append(numbers)
            self.noised.append(numbers if twin else add_noise(numbers, scale))
            return self.noised[-1]

        with mock.patch.object(budget, "add_noise", watched):
            self.made[name] = make()
        return self._adapt(twin.made[name]) if twin and not self.expenses[-1].sent else self.made[name]


def observe(tables: list[Cells], plan: Plan) -> tuple[list[Spy], list[Totals]]:
    spies, history = [Spy() for _ in tables], []
    sites = [
        share_noisily(cells, plan, len(tables), spy, "") for cells, spy in zip(tables, spies, strict=True)
    ]
    states = [advance(steps, None) for steps in sites]
    while summaries := [each for each in states if isinstance(each, Summary)]:
        history.append(summaries[0].unflatten(np.sum([each.flatten() for each in summaries], axis=0)))
        states = [advance(steps, history[-1]) for steps in sites]
    return spies, history


def replay(cells: Cells, plan: Plan, sites: int, spy: Spy, history: list[Totals]) -> Spy:
    """What a site with these cells would have summed, had it been sent the same totals."""
    steps = share_noisily(cells, plan, sites, spy, "")
    for totals in (None, *history):
        advance(steps, totals)
    return spy


def study(method: str, random: np.random.Generator) -> tuple[Plan, list[Cells], Cells]:
    """Synthetic sites, and the second with one more patient, who is extreme in every column."""
    wide = method == "svd, wide"
    rows, levels = (700, 39) if wide else (300, 3)
    columns = [Column(name=name, type="numeric") for name in "xy"]
    columns += [Column(name=name, type="categorical", levels=tuple(map(str, range(levels)))) for name in "ab"]
    plan = Plan(
        table=Schema(columns=tuple(columns)),
        model=Settings(method=method.split(",")[0]),
        privacy=Privacy(epsilon=EPSILON, delta=DELTA),
    )
    tables = []
    for _ in range(SITES):
        x, y = 50 + 10 * random.standard_normal(rows) + 5 * random.standard_normal((2, rows))
        values = [x, y, *random.integers(3, size=(2, rows)).astype(float)]
        tables.append(Cells(values, np.zeros(rows, dtype=np.intp), ("",)))
    values = [
        np.append(each, odd) for each, odd in zip(tables[1].values, [1e6 + 0.5, -1e6, 2, 0], strict=True)
    ]
    return plan, tables, replace(tables[1], values=values, groups=np.zeros(rows + 1, dtype=np.intp))


def evidence(plan: Plan, tables: list[Cells], larger: Cells, *, took_part: bool) -> float:
    """The log-likelihood ratio of one run, for the patient against."""
    spies, history = observe([tables[0], larger if took_part else tables[1], *tables[2:]], plan)
    other = replay(tables[1] if took_part else larger, plan, SITES, Spy(spies[1]), history)
    present, absent = (spies[1], other) if took_part else (other, spies[1])
    rho, ratio = budget.rho_of(EPSILON, DELTA), 0.0
    for k, expense in enumerate(other.expenses):
        if expense.sent:
            seen = sum(spy.noised[k] for spy in spies[1:]) - sum(spy.plain[k] for spy in spies[2:])
            mark = present.plain[k] - absent.plain[k]
            ratio += (seen - absent.plain[k] - mark / 2) @ mark * 2 * rho * expense.share / STEPS**2
    return ratio


def lower_bound(method: str, runs: int) -> float:
    """On ε, from Clopper and Pearson's limits on the guesses' error rates. Half the runs have the patient."""
    world, half = study(method, np.random.default_rng(0)), runs // 2
    inside, outside = (
        np.array([evidence(*world, took_part=each) for _ in range(half)]) for each in (True, False)
    )
    risk, bounds = (1 - CONFIDENCE) / (4 * len(THRESHOLDS)), [0.0]
    for threshold in THRESHOLDS:
        for right, wrong in ((inside, outside), (-outside, -inside)):
            hits, alarms = np.sum(right > threshold), np.sum(wrong > threshold)
            if hits and alarms < half:
                ratio = (beta.ppf(risk, hits, half - hits + 1) - DELTA) / beta.ppf(
                    1 - risk, alarms + 1, half - alarms
                )
                bounds.append(np.log(max(ratio, 1)))
    return float(max(bounds))


@contextmanager
def a_tenth_of_the_noise() -> Iterator[None]:
    add_noise = budget.add_noise
    with mock.patch.object(budget, "add_noise", lambda numbers, scale: add_noise(numbers, scale / 10)):
        yield


def run(options: argparse.Namespace) -> None:
    rows, runs = [], 400 if options.quick else 2000
    for method in ("gaussian", "svd", "svd, wide"):
        honest = lower_bound(method, runs)
        with a_tenth_of_the_noise():
            faulty = lower_bound(method, runs // 2)
        rows.append(
            {"Method": method, "As built": f"{honest:.2f}", "With a tenth of the noise": f"{faulty:.2f}"}
        )
    publish(DOCS / "privacy.md", "falsify", table(rows), options)
