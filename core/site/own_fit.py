"""A site's own model, from the shared one and its own rows. Nothing here is sent."""

import numpy as np

from ..cells.wild import find_suspects, trusted_ranges, without_suspects
from ..choice.candidates import Candidate, converged, gaussian_fits_in_memory, iterate
from ..choice.selection import Choice
from ..errors import InputError
from ..methods.census import Census, subject_of
from ..methods.encoding import Encoding, Table
from ..methods.forest.fit import refine
from ..methods.gaussian.conditional import encoded_gaps
from ..methods.gaussian.fit import GaussianFit
from ..methods.gaussian.fitter import GaussianFitter
from ..methods.gaussian.prior import DEFAULT_PRIOR
from ..methods.model import Model
from ..methods.possible import with_possible_values
from ..methods.skew import has_a_long_tail
from ..methods.svd.fit import PRIOR_ROWS, Components, SvdFit
from ..methods.svd.fitter import column_weights
from ..noisy.census import counts_of
from ..noisy.encoding import MAX_AUTO_RANK, factor_rank, pooled_encoding
from ..noisy.shared import Moments, SharedModel
from ..randomness import shared_stream
from ..schema import Cells, Floats
from ..study import AUTO, Plan, Settings
from ..summary import run_in_the_clear
from .learning import Learned, without_a_fit
from .own_encoding import bridge, own_encoding
from .own_prior import SharedPrior, Tuning, drawn_around, sites_with_values, with_steady_between
from .own_tuning import best_tuning

TRIAL, FOR_DRAWS = Settings(tol=1e-4, max_iter=5), Settings(tol=1e-5, max_iter=30)


def learn_at_site(cells: Cells, plan: Plan, shared: SharedModel, sites: int) -> Learned:
    pooled, settings = pooled_encoding(plan, shared.margins, sites), plan.model
    ranges = {} if settings.raw else trusted_ranges(find_suspects(cells, plan.table), plan.table)
    sound, rank = without_suspects(cells, ranges), factor_rank(plan)
    logs = settings.wants_trees and rank is None
    encoding = own_encoding(sound, pooled, shared, logs=logs).trusting(ranges)
    encoding = encoding if settings.raw else with_possible_values(encoding, sound, noisy=True)
    notices = _notices(pooled) + _unseen_tails(encoding) * bool(settings.draws)
    census = Census(pooled, [], notices, counts_of(plan.table, shared.margins))
    if not encoding.width:
        return without_a_fit(cells, census, encoding, settings)
    table = encoding.encode(cells)
    fit: GaussianFit | SvdFit
    if rank is None:
        moments = _steadied(shared, pooled, sites).moments(bridge(table, pooled))
        fitter, _ = _fitted(table, moments, settings)
        fit, changes, done = fitter.result(), fitter.changes, converged(fitter, settings.tol)
        candidate = Candidate(method="gaussian", prior=DEFAULT_PRIOR)
        if settings.wants_trees:
            fit, candidate = (
                refine(fit, table, settings.seed or 0),
                Candidate(method="forest", prior=DEFAULT_PRIOR),
            )
        elif settings.method == "svd":
            fit = _as_svd(
                table, np.asarray(np.linalg.cholesky(fit.within)), np.diag(fit.within), fit.groups, settings
            )
    else:
        seen, changes, done = (~encoded_gaps(table)).astype(float), [], True
        means = table.group_sums(table.matrix) / (table.group_sums(seen) + PRIOR_ROWS)
        squares = np.sum((seen * (table.matrix - table.by_row(means))) ** 2, axis=1)
        groups = dict(zip(table.labels, means.T, strict=True))
        variances = (squares + 1) / (seen.sum(axis=1) + 1)
        fit = _as_svd(table, shared.moments(encoding, rank).within, variances, groups, settings)
    if isinstance(fit, SvdFit):
        candidate = Candidate(
            method="svd", between=len(fit.between.variances), within=len(fit.within.variances)
        )
    model = Model(format=2, encoding=encoding, fit=fit, raw=settings.raw)
    return Learned(
        census, Choice(candidate), model, model.decode(cells, table, fit.fill(table)), changes, done
    )


def sample_at_site(
    table: Table, plan: Plan, shared: SharedModel, sites: int, private: np.random.Generator
) -> list[GaussianFit]:
    """All sites' m-th draws start from the same draw of the shared model, so that they belong together."""
    pooled, priors = pooled_encoding(plan, shared.margins, sites), []
    bridged, shared = bridge(table, pooled), _steadied(shared, pooled, sites)
    fitter, tuning = _fitted(table, shared.moments(bridged), FOR_DRAWS, for_draws=True)
    for number in range(plan.model.draws if pooled.width and shared.effective_rows else 0):
        random = shared_stream("noisy parameters", number, plan.model.seed or 0, shared.changed)
        drawn = drawn_around(shared.moments(pooled), sites_with_values(pooled, sites), random)
        priors.append(SharedPrior(table, shared.with_moments(pooled, drawn).moments(bridged), tuning))
    (fits,) = run_in_the_clear([fitter.sample(plan.model.draws, private, priors)])
    return fits


def _steadied(shared: SharedModel, pooled: Encoding, sites: int) -> SharedModel:
    if not (pooled.width and shared.effective_rows):
        return shared
    steady = with_steady_between(shared.moments(pooled), sites_with_values(pooled, sites))
    return shared.with_moments(pooled, steady)


def _fitted(
    table: Table, moments: Moments, settings: Settings, *, for_draws: bool = False
) -> tuple[GaussianFitter, Tuning]:
    if not gaussian_fits_in_memory(table.encoding):
        raise InputError("This site has too many groups for so many columns. Leave some columns out.")
    prior = SharedPrior(table, moments)
    trial = GaussianFitter(table, prior)
    run_in_the_clear([iterate(trial, TRIAL.tol, TRIAL.max_iter)])
    tuning = best_tuning(prior, table, trial.result(), for_draws=for_draws)
    fitter = GaussianFitter(table, SharedPrior(table, moments, tuning))
    run_in_the_clear([iterate(fitter, settings.tol, settings.max_iter, damp=not settings.raw)])
    return fitter, tuning


def _notices(pooled: Encoding) -> list[str]:
    if not pooled.rows:
        return [
            "There are too few patients for noisy totals at this ε, so each site has used its own rows alone."
        ]
    lost = [
        column
        for column, each in zip(pooled.table.columns, pooled.profiles, strict=True)
        if not each.observed
    ]
    unbounded = [each.name for each in lost if each.numeric and None in (each.min, each.max)]
    notice = (
        f"{subject_of(lost)} lost in the noise of the totals, so each site has only its own rows to go by."
    )
    if unbounded:
        notice += f" It would help to declare the min and max of {', '.join(map(repr, unbounded))}."
    return [notice] if lost else []


def _unseen_tails(own: Encoding) -> list[str]:
    """The few patients in a long tail are lost in the noise, and only own values could supply it."""
    skewed = [
        column
        for column, each in zip(own.table.columns, own.profiles, strict=True)
        if not each.observed and each.histogram and has_a_long_tail(each.histogram)
    ]
    notice = (
        f"{subject_of(skewed)} skewed, and absent at a site. Noisy totals do not show the far tail, so that "
        "site's draws lack it. Do not estimate a mean or a total from them; use the sites that have values."
    )
    return [notice] if skewed else []


def _as_svd(
    table: Table, factor: Floats, variances: Floats, groups: dict[str, Floats], settings: Settings
) -> SvdFit:
    """The within components of factor·factorᵀ; and between components from this site's groups alone."""
    encoding = table.encoding
    weights = column_weights(
        encoding, np.zeros(encoding.width), np.ones(encoding.width), scale=settings.scale
    )
    means = np.column_stack(list(groups.values())) * np.sqrt(table.sizes / len(table))

    def components(root: Floats, total: float, dimensions: int, asked: int | str, most: int) -> Components:
        vectors, sizes, _ = np.linalg.svd(weights[:, None] * root, full_matrices=False)
        values, total = sizes**2, max(total, float(sizes @ sizes), 1e-12)
        rank = min(int(np.sum(values >= total / dimensions)), MAX_AUTO_RANK) if asked == AUTO else int(asked)
        values = values[: min(rank, most)]
        spare = dimensions - len(values)
        noise = max(total - values.sum(), 0) / spare if spare and settings.regularize else 0
        shrinkage = np.maximum(1 - max(noise, 1e-12) / np.maximum(values, 1e-12), 0)
        return Components(
            loadings=vectors[:, : len(values)], variances=values, shrinkage=shrinkage, total=total
        )

    auto, most = settings.method == AUTO, min(means.shape)
    return SvdFit(
        mean=np.zeros(encoding.width),
        weights=weights,
        between=components(means, 0, most, AUTO if auto else settings.between, most),
        within=components(
            factor,
            float(weights**2 @ variances),
            encoding.width,
            AUTO if auto else settings.within,
            encoding.rank - 1,
        ),
        groups=groups,
    )
