"""One analysis under noisy totals, from the first release to its answer."""

from ..analyses.answer import Answer
from ..cells import fingerprints
from ..privacy.account import patient_keys
from ..privacy.mechanism import Mechanism
from ..schema import Cells
from ..study import Plan
from ..study.analysis import Analysis
from ..study.descriptive import DESCRIPTIVE
from ..study.formula import Formula
from ..summary import Steps
from .descriptive import describe_noisily
from .encoding import pooled_encoding
from .regression.census import Unanswerable, uses
from .regression.purse import Purse
from .regression.rounds import fit, survey
from .regression.verdict import answer_from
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
    if analysis.family in DESCRIPTIVE:
        return (yield from describe_noisily(analysis, cells, plan, model, mechanism, share))
    schema, encoding = plan.table, pooled_encoding(plan, model.margins, mechanism.sites)
    formula, purse = Formula.of(analysis, schema), Purse(mechanism, analysis.name, share)
    prints = fingerprints.of_rows(cells, schema) + fingerprints.scramble(patient_keys(cells, schema))
    tickets = fingerprints.told_apart(prints) ^ fingerprints.of_text(secret)
    use, robust = uses(cells, schema, formula), analysis.robust or analysis.cluster is not None
    try:
        setting = yield from survey(cells, use, formula, (encoding, model.moments(encoding)), purse)
        fitted = yield from fit(cells, use == 0, setting, tickets, purse, robust=robust)
    except Unanswerable as error:
        return Answer(analysis=analysis, noisy=True, error=str(error))
    return answer_from(analysis, fitted)
