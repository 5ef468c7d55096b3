"""A baseline table or survival curves under noise."""

from ...analyses.answer import Answer
from ...privacy.mechanism import Mechanism
from ...schema import Cells
from ...study import Plan
from ...study.analysis import Analysis
from ...study.descriptive import Survival, question_of
from ...summary import Steps
from ..shared import SharedModel
from .survival import survival_noisily
from .table import table_noisily


def describe_noisily(
    analysis: Analysis, cells: Cells, plan: Plan, model: SharedModel, mechanism: Mechanism, share: float
) -> Steps[Answer]:
    question = question_of(analysis, plan.table)
    if isinstance(question, Survival):
        return survival_noisily(question, cells, mechanism, share)
    return table_noisily(question, cells, model, mechanism, share)
