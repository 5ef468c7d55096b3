"""What a site makes of the shared model once the noisy rounds are over."""

from ..analyses.answer import Answer
from ..analyses.joint import Joint
from ..choice.holdout import hide_row_by_row, purpose_of
from ..noisy.run import Spending
from ..noisy.shared import SharedModel
from ..randomness import local_stream
from ..schema import Cells
from ..study import Plan
from ..summary import Steps
from .evaluation import compare
from .imputation import Imputation, extended
from .own_fit import learn_at_site, sample_at_site


def impute_from(
    shared: SharedModel,
    cells: Cells,
    plan: Plan,
    sites: int,
    spending: Spending,
    *,
    secret: str,
    current: Cells | None = None,
) -> Steps[Imputation]:
    """The rest of a noisy run. It takes no round, unless an analysis is marked as exact."""
    shared = shared.with_trial()
    learned, settings, random = (
        learn_at_site(cells, plan, shared, sites),
        plan.model,
        local_stream("draws", secret),
    )
    model, fits, errors = learned.model, [], []
    if settings.draws and model.fit:
        fits = sample_at_site(model.encoding.encode(cells), plan, shared, sites, random)
    joint = Joint(plan.exact_analyses, model, cells, plan.guards.min_count)
    yield from joint.prepare(learned.values, None)
    draws, exact = yield from joint.answer(
        model.draw(cells, fits, random) or [learned.values] * settings.draws, fits, random
    )
    if settings.evaluate and model.fit:
        visible = hide_row_by_row(cells, plan.table, purpose_of(settings))
        errors = compare(
            cells, visible, learn_at_site(visible, plan, shared, sites).values, model.encoding, settings
        )
    current_answers = [each.analysis for each in spending.answers if _is_current(each)]
    alone = Joint(current_answers, model, cells, min_count=0).by_itself(learned.values, draws, fits, random)
    own = {each.name: table for each, table in zip(current_answers, alone, strict=True)}
    answers = exact + [
        each.model_copy(update={"own": own.get(each.analysis.name, [])}) for each in spending.answers
    ]
    result = Imputation(learned, draws, errors, spending, answers)
    return result if current is None else extended(result, cells, current, fits, random)


def _is_current(answer: Answer) -> bool:
    """A site's own estimate is set only beside a regression that was made as the study now stands."""
    return bool(answer.pooled) and not answer.outdated
