"""All that a site computes in a run."""

from dataclasses import dataclass

from .cells import fingerprints
from .choice.evaluation import Error, evaluate
from .learning import Learned, learn, sample_posterior
from .privacy.small_groups import with_small_groups_merged
from .randomness import local_stream
from .schema import Cells, Floats, Schema
from .study import Plan, Settings
from .summary import Steps


@dataclass(frozen=True)
class Imputation:
    learned: Learned
    draws: list[list[Floats]]
    errors: list[Error]


def secret_for_draws(plan: Plan, cells: Cells, private: str) -> str:
    """With a seed, draws repeat. They also follow from the site's table, as all parties know the seed."""
    if plan.model.seed is None:
        return private
    return f"{plan.model.seed} {fingerprints.of_table(fingerprints.of_rows(cells, plan.table)).hex()}"


def impute_site(
    cells: Cells, schema: Schema, settings: Settings, min_count: int, *, secret: str, turn: int | None = None
) -> Steps[Imputation]:
    """`secret` seeds the site's draws. For `turn`, see `evaluate`."""
    learned = yield from learn(cells, schema, settings, min_count)
    model, draws, errors = learned.model, [learned.values] * settings.draws, []
    if settings.draws and model.fit:
        table, random = model.encoding.encode(cells), local_stream("draws", secret)
        summed = model.encoding.encode(with_small_groups_merged(cells, schema, min_count))
        fits = yield from sample_posterior(summed, settings.draws, random)
        draws = [model.decode(cells, table, fit.draw(table, random)) for fit in fits]
    if settings.evaluate and model.fit:
        errors = yield from evaluate(cells, model.encoding, settings, min_count, turn)
    return Imputation(learned, draws, errors)
