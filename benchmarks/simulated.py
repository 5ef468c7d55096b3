"""Many simulated studies: the sites' real code, with totals added in the clear to save time."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from unittest import mock

import numpy as np

from cipherfill.core.privacy import budget
from cipherfill.core.schema import Cells
from cipherfill.core.site.imputation import Imputation
from cipherfill.core.study import Plan
from cipherfill.core.summary import run_in_the_clear
from cipherfill.tasks.work import OnOneMachine


def run_study(tables: Sequence[Cells], plan: Plan, seed: int) -> list[Imputation]:
    sites = [OnOneMachine(cells, plan, str(seed)).steps(len(tables)) for cells in tables]
    return [finish() for finish in run_in_the_clear(sites)]


def seeded_noise() -> AbstractContextManager[object]:
    """Normal noise of the same variance as OpenDP's sampler gives, which is slower."""
    random = np.random.default_rng(0)
    return mock.patch.multiple(
        budget,
        add_noise=lambda numbers, scale: numbers + np.rint(random.normal(0, scale, numbers.shape)),
        cost=lambda sensitivity, scale: (sensitivity / scale) ** 2 / 2,
    )
