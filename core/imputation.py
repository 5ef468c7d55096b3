"""All that a site computes in a run."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .cells import fingerprints
from .choice.evaluation import Error, compare, evaluate, purpose_of
from .choice.holdout import hide_row_by_row
from .learning import Learned, learn, sample_posterior
from .methods.gaussian.fit import GaussianFit
from .methods.noisy.shared import SharedModel
from .methods.noisy.sharing import ModelKeeper, share
from .methods.noisy.site_fit import learn_at_site, sample_at_site
from .privacy.account import basis_of, is_by_patient, patient_keys
from .privacy.budget import epsilon_of
from .privacy.mechanism import Expense, Mechanism
from .privacy.small_groups import with_small_groups_merged
from .randomness import local_stream
from .regression.analysis import Analysis, Answer
from .regression.formula import Formula
from .regression.joint import Joint
from .regression.noisy import noisy_answer
from .schema import Cells, Floats, Indices, Schema
from .study import Plan, Settings
from .summary import Steps, both


@dataclass(frozen=True)
class Spending:
    expenses: list[Expense]
    """In this run."""
    summed: bool
    """False if too few patients were new, so that the run only counted them."""
    epsilon: float
    """The most that any of this site's patients has spent, over all runs."""
    untraced: bool
    """Some rows were left out, as they may be patients who were summed before."""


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
    return result if current is None else _extended(result, cells, current, fits, random)


def _extended(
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


def share_noisily(cells: Cells, plan: Plan, sites: int, keeper: ModelKeeper, run: str) -> Steps[Spending]:
    """The rounds of a noisy run. They leave the shared model with `keeper`, for `impute_from`."""
    assert plan.noisy
    if is_by_patient(plan.table) and cells.patients is not None:  # Read as groups, two ids could be one.
        ids, groups = np.unique(cells.patients, return_inverse=True)
        cells = replace(cells, groups=groups, labels=tuple(map(str, ids)))
    cells = cells.subset(np.argsort(cells.groups, kind="stable"))
    mechanism = Mechanism(plan.noisy, sites, patient_keys(cells, plan.table), basis_of(plan.table), keeper)
    # The cells that evaluation hides must not have shaped the model that it tests.
    visible = hide_row_by_row(cells, plan.table, purpose_of(plan.model)) if plan.model.evaluate else cells
    secret = keeper.once("gaps", secrets.token_bytes).hex()
    summed = yield from share(visible, plan, mechanism, keeper, run, secret)
    account = mechanism.account
    epsilon = epsilon_of(float(account.spent.max()), plan.noisy.delta)
    return Spending(mechanism.expenses, summed, epsilon, account.untraced)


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
    noisy = [each for each in plan.analysis if not each.exact]
    own = Joint(noisy, model, cells, min_count=0).by_itself(learned.values, draws, fits, random)
    answers = [
        exact.pop(0)
        if each.exact
        else noisy_answer(
            each, Formula.of(each, plan.table).labels, shared.regressions.get(each.question), own.pop(0)
        )
        for each in plan.analysis
    ]
    result = Imputation(learned, draws, errors, spending, answers)
    return result if current is None else _extended(result, cells, current, fits, random)
