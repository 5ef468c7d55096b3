"""From one site's cells to its model: census, choice of model, fit."""

from dataclasses import dataclass

import numpy as np

from ..cells.wild import Survey, find_suspects, trusted_ranges, without_suspects
from ..choice.candidates import Candidate, check_size, converged, iterate
from ..choice.selection import DEFAULT_RANK, Choice, choose
from ..methods.census import Census, take_census
from ..methods.encoding import Encoding
from ..methods.forest.fit import refine
from ..methods.gaussian.fit import GaussianFit
from ..methods.gaussian.fitter import GaussianFitter
from ..methods.model import Model
from ..methods.possible import with_possible_values
from ..methods.skew import with_logarithms
from ..privacy.small_groups import with_small_groups_merged
from ..schema import Cells, Floats, Schema
from ..study import Settings
from ..summary import Steps

WITHOUT_GAPS = 30
DAMPED = (
    "The fit stalled, so columns with many gaps were given less say in it. This is usual where cells do not "
    "apply: see --only-if."
)


@dataclass(frozen=True)
class Learned:
    census: Census
    choice: Choice
    model: Model
    values: list[Floats]
    changes: list[float]
    converged: bool
    damped: bool = False
    survey: Survey | None = None
    """Of wild values, so that findings need not look for them again."""

    @property
    def notices(self) -> list[str]:
        warnings = [] if self.choice.scores else _degenerate(self.choice.candidate, self.model.encoding)
        warnings += [DAMPED] * self.damped
        return [*self.census.notices, *self.choice.notices, *warnings]


def learn(
    cells: Cells,
    schema: Schema,
    settings: Settings,
    min_count: int,
    candidate: Candidate | None = None,
    census: Census | None = None,
) -> Steps[Learned]:
    survey = {} if settings.raw else find_suspects(cells, schema)
    ranges = trusted_ranges(survey, schema)
    given, cells = cells, without_suspects(cells, ranges)
    summed = with_small_groups_merged(cells, schema, min_count)
    census = census or (
        yield from take_census(summed, schema, min_count, histograms=settings.wants_trees or not settings.raw)
    )
    encoding = (
        census.encoding if settings.raw else with_possible_values(census.encoding, cells).trusting(ranges)
    )
    if not encoding.width:
        return without_a_fit(given, census, encoding, settings)
    check_size(encoding, settings)
    choice = Choice(candidate) if candidate else (yield from choose(summed, encoding, settings, min_count))

    if trees := settings.wants_trees and choice.candidate.method != "svd":
        encoding, choice.candidate = (
            with_logarithms(encoding),
            choice.candidate.model_copy(update={"method": "forest"}),
        )
    table = encoding.encode(summed)
    fitter = choice.candidate.start(table, settings)
    # With no gaps nothing has to settle, and tied components never would.
    complete = all(each.held or each.observed == encoding.rows for _, _, each, _ in encoding.modelled())
    limit = min(settings.max_iter, WITHOUT_GAPS) if complete else settings.max_iter
    damped = yield from iterate(fitter, settings.tol, limit, damp=not (settings.raw or complete))
    fit, changes, done = fitter.result(), fitter.changes, complete or converged(fitter, settings.tol)
    del fitter  # Its history is as large as the table.
    if trees or summed is not cells:
        table = encoding.encode(cells)
    if trees and isinstance(fit, GaussianFit):
        fit = refine(fit, table, settings.seed or 0)
    model = Model(format=2, encoding=encoding, fit=fit, raw=settings.raw)
    values = model.decode(given, table, fit.fill(table))
    return Learned(census, choice, model, values, changes, done, damped, survey)


def without_a_fit(cells: Cells, census: Census, encoding: Encoding, settings: Settings) -> Learned:
    """For a table in which no column varies."""
    model = Model(format=2, encoding=encoding, fit=None, raw=settings.raw)
    nothing = Choice(Candidate(method="svd", between=0, within=0))
    return Learned(census, nothing, model, model.impute(cells), [], converged=True)


def sample_posterior(
    model: Model, cells: Cells, count: int, random: np.random.Generator
) -> Steps[list[GaussianFit]]:
    """Draws come from the gaussian model whatever the method: an SVD gives no distribution."""
    if not (count and model.fit):
        return []
    fitter = GaussianFitter(model.encoding.encode(cells).for_fitting())
    if isinstance(model.fit, GaussianFit):
        return (yield from fitter.sample(count, random, start=model.fit))
    yield from iterate(fitter, tol=1e-5, max_iter=30)
    return (yield from fitter.sample(count, random))


def _degenerate(candidate: Candidate, encoding: Encoding) -> list[str]:
    if (candidate.within or 0) <= max(encoding.rank / 2, DEFAULT_RANK):
        return []
    return [
        f"{candidate.within} within components in {encoding.rank} dimensions look degenerate: they can fit "
        "noise and impute far worse than the mean. Use fewer, or auto."
    ]
