"""All that a site computes in a run."""

from dataclasses import dataclass

from .choice.evaluation import Error, evaluate
from .learning import Learned, learn, sample_posterior
from .randomness import local_stream
from .schema import Cells, Floats, Schema
from .study import Settings
from .summary import Steps


@dataclass(frozen=True)
class Imputation:
    learned: Learned
    draws: list[list[Floats]]
    errors: list[Error]


def secret_for_draws(settings: Settings, site: str, private: str) -> str:
    """With a seed, a site draws the same on one machine and in a federation."""
    return private if settings.seed is None else f"{settings.seed} {site}"


def impute_site(
    cells: Cells, schema: Schema, settings: Settings, min_count: int, *, secret: str, turn: int | None = None
) -> Steps[Imputation]:
    """`secret` seeds the site's draws. For `turn`, see `evaluate`."""
    learned = yield from learn(cells, schema, settings, min_count)
    model, draws, errors = learned.model, [learned.values] * settings.draws, []
    if settings.draws and model.fit:
        table, random = model.encoding.encode(cells), local_stream("draws", secret)
        fits = yield from sample_posterior(table, settings.draws, random)
        draws = [model.decode(cells, table, fit.draw(table, random)) for fit in fits]
    if settings.evaluate and model.fit:
        errors = yield from evaluate(cells, model.encoding, settings, min_count, turn)
    return Imputation(learned, draws, errors)
