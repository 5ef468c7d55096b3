"""One analysis under noisy totals, from the first release to its answer."""

from ..analyses.answer import Answer
from ..cells import fingerprints
from ..privacy.account import patient_keys
from ..privacy.mechanism import Mechanism
from ..schema import Cells
from ..study import Plan
from ..study.analysis import Analysis
from ..study.formula import Formula
from ..summary import Steps
from .encoding import pooled_encoding
from .regression import NoisyFit, fit_noisily, noisy_answer
from .rows import Rows
from .shared import SharedModel


def answer_noisily(
    analysis: Analysis,
    cells: Cells,
    plan: Plan,
    model: SharedModel,
    mechanism: Mechanism,
    share: float,
    secret: str,
) -> Steps[Answer]:
    """Spends at most `share` of the budget of the patients who are enrolled. All sites get the same answer.

    `cells` are in the order of the mechanism's keys, which is sorted by group. `secret` is the site's own.
    """
    schema, encoding = plan.table, pooled_encoding(plan, model.margins, mechanism.sites)
    tickets = fingerprints.of_rows(cells, schema) + fingerprints.scramble(patient_keys(cells, schema))
    rows = Rows(encoding.encode(cells), fingerprints.told_apart(tickets), secret)
    fit, found = NoisyFit.of(analysis, cells, rows, model.moments(encoding)), None
    if fit:
        yield from fit_noisily([fit], mechanism, share, encoding.rows)
        found = fit.result(encoding.rows, mechanism.sites)
    return noisy_answer(analysis, Formula.of(analysis, schema).labels, found, [])
