"""Watching a site's sums in a single run, to compare them on neighbouring tables."""

from collections.abc import Callable
from unittest import mock

import numpy as np

from cipherfill.core.noisy.run import share_noisily
from cipherfill.core.noisy.sharing import ModelKeeper
from cipherfill.core.privacy import budget
from cipherfill.core.privacy.account import Account
from cipherfill.core.privacy.mechanism import Expense
from cipherfill.core.schema import Cells, Floats
from cipherfill.core.study import Plan
from cipherfill.core.summary import Summary, Totals, advance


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
