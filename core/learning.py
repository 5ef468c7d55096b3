"""From one site's cells to its model: census, choice of model, fit."""

from dataclasses import dataclass

import numpy as np

from .choice.candidates import Candidate, check_size, converged, iterate
from .choice.selection import DEFAULT_RANK, Choice, choose
from .methods.census import Census, take_census
from .methods.encoding import Encoding, Table
from .methods.gaussian.fit import GaussianFit
from .methods.gaussian.fitter import GaussianFitter
from .methods.model import Model
from .privacy.small_groups import with_small_groups_merged
from .schema import Cells, Floats, Schema
from .study import Settings
from .summary import Steps


@dataclass(frozen=True)
class Learned:
    census: Census
    choice: Choice
    model: Model
    values: list[Floats]
    changes: list[float]
    converged: bool

    @property
    def notices(self) -> list[str]:
        warnings = [] if self.choice.scores else _degenerate(self.choice.candidate, self.model.encoding)
        return [*self.census.notices, *self.choice.notices, *warnings]


def learn(
    cells: Cells,
    schema: Schema,
    settings: Settings,
    min_count: int,
    candidate: Candidate | None = None,
    census: Census | None = None,
) -> Steps[Learned]:
    summed = with_small_groups_merged(cells, schema, min_count)
    census = census or (yield from take_census(summed, schema, min_count))
    encoding = census.encoding
    if not encoding.width:
        return without_a_fit(cells, census, encoding, settings)
    check_size(encoding, settings)
    choice = Choice(candidate) if candidate else (yield from choose(summed, encoding, settings, min_count))

    table = encoding.encode(summed)
    fitter = choice.candidate.start(table, settings)
    yield from iterate(fitter, settings.tol, settings.max_iter)
    fit, changes, done = fitter.result(), fitter.changes, converged(fitter, settings.tol)
    del fitter  # Its history is as large as the table.
    model = Model(format=2, encoding=encoding, fit=fit, raw=settings.raw)
    table = table if summed is cells else encoding.encode(cells)
    return Learned(census, choice, model, model.decode(cells, table, fit.fill(table)), changes, done)


def without_a_fit(cells: Cells, census: Census, encoding: Encoding, settings: Settings) -> Learned:
    """For a table in which no column varies."""
    model = Model(format=2, encoding=encoding, fit=None, raw=settings.raw)
    nothing = Choice(Candidate(method="svd", between=0, within=0))
    return Learned(census, nothing, model, model.impute(cells), [], converged=True)


def sample_posterior(table: Table, count: int, random: np.random.Generator) -> Steps[list[GaussianFit]]:
    """Draws come from the gaussian model whatever the method: an SVD gives no distribution."""
    fitter = GaussianFitter(table.for_fitting())
    yield from iterate(fitter, tol=1e-5, max_iter=30)
    return (yield from fitter.sample(count, random))


def _degenerate(candidate: Candidate, encoding: Encoding) -> list[str]:
    if (candidate.within or 0) <= max(encoding.rank / 2, DEFAULT_RANK):
        return []
    return [
        f"{candidate.within} within components in {encoding.rank} dimensions look degenerate: they can fit "
        "noise and impute far worse than the mean. Use fewer, or auto."
    ]
