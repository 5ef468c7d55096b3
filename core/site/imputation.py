"""All that a site computes in a run with exact totals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..analyses.answer import Answer
from ..analyses.joint import Joint
from ..cells import fingerprints
from ..methods.gaussian.fit import GaussianFit
from ..noisy.run import Spending
from ..privacy.small_groups import with_small_groups_merged
from ..randomness import local_stream
from ..schema import Cells, Floats, Indices, Schema
from ..study import Plan, Settings
from ..study.analysis import Analysis
from ..summary import Steps, both
from .evaluation import Error, evaluate
from .learning import Learned, learn, sample_posterior


@dataclass(frozen=True)
class Imputation:
    learned: Learned
    draws: list[list[Floats]]
    errors: list[Error]
    spending: Spending | None = None
    """None for exact totals."""
    answers: Sequence[Answer] = ()


def secret_for_draws(plan: Plan, cells: Cells, private: str) -> str:
    """With a seed, draws repeat. They also follow from the site's table, as all parties know the seed."""
    if plan.model.seed is None:
        return private
    return f"{plan.model.seed} {fingerprints.of_table(fingerprints.of_rows(cells, plan.table)).hex()}"


def impute_site(
    cells: Cells,
    schema: Schema,
    settings: Settings,
    min_count: int,
    *,
    secret: str,
    turn: int | None = None,
    analyses: Sequence[Analysis] = (),
    current: Cells | None = None,
) -> Steps[Imputation]:
    """With exact totals. `secret` seeds the site's draws. For `turn`, see `evaluate`.

    With `current`, only `cells` are summed, and the result is for that later version of the table.
    """
    learned = yield from learn(cells, schema, settings, min_count)
    model, random, errors = learned.model, local_stream("draws", secret), []
    summed = with_small_groups_merged(cells, schema, min_count)
    sampling = sample_posterior(model, summed, settings.draws, random)
    joint, within = (
        Joint(analyses, model, cells, min_count),
        model.fit.within if isinstance(model.fit, GaussianFit) else None,
    )
    # The analyses find their bearings while the draws' chains run.
    fits, _ = yield from both("posterior draw", sampling, joint.prepare(learned.values, within))
    draws, answers = yield from joint.answer(
        model.draw(cells, fits, random) or [learned.values] * settings.draws, fits, random
    )
    if settings.evaluate and model.fit:
        errors = yield from evaluate(cells, model.encoding, settings, min_count, turn)
    result = Imputation(learned, draws, errors, answers=answers)
    return result if current is None else extended(result, cells, current, fits, random)


def extended(
    result: Imputation,
    summed: Cells,
    current: Cells,
    fits: Sequence[GaussianFit],
    random: np.random.Generator,
) -> Imputation:
    """For a later version of the table than the one that was summed."""
    model = result.learned.model
    values, sources = model.impute(current), fingerprints.find_rows(current, summed, model.encoding.table)
    fresh = model.draw(current, fits, random) or [values] * len(result.draws)
    return replace(
        result,
        learned=replace(result.learned, values=_carried(result.learned.values, sources, values)),
        draws=[_carried(old, sources, new) for old, new in zip(result.draws, fresh, strict=True)],
    )


def _carried(old: list[Floats], sources: Indices, new: list[Floats]) -> list[Floats]:
    """Rows that were summed keep what the run gave them."""
    return [
        np.where((sources < 0) | np.isnan(before[sources] + after), after, before[sources])
        for before, after in zip(old, new, strict=True)
    ]
