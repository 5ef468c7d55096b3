"""Many simulated studies: the sites' real code, with totals added in the clear to save time."""

from collections.abc import Sequence

from cipherfill.core.schema import Cells
from cipherfill.core.site.imputation import Imputation
from cipherfill.core.study import Plan
from cipherfill.core.summary import run_in_the_clear
from cipherfill.tasks.work import OnOneMachine


def run_study(tables: Sequence[Cells], plan: Plan, seed: int) -> list[Imputation]:
    sites = [OnOneMachine(cells, plan, str(seed)).steps(len(tables)) for cells in tables]
    return [finish() for finish in run_in_the_clear(sites)]
