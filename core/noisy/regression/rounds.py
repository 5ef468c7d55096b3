"""All the rounds of one noisy regression. Which take place follows from the study and from totals alone."""

import math
from dataclasses import dataclass

import numpy as np

from ...cells.fingerprints import Prints
from ...methods.encoding import Encoding
from ...privacy.queries import Query
from ...schema import Cells, Flags, Floats, Indices
from ...study.formula import Design, Formula
from ...summary import Steps
from .. import shares
from ..shared import Moments
from .basis import Basis, lengths
from .census import Tally, Unanswerable, Variable, learn_margins, take_tally
from .copula import Copula
from .estimate import MIN_DISPERSION, Estimate
from .margins import CLEAR, Margin
from .outcomes import Binomial, Cox, Gaussian, Outcome, Poisson
from .purse import Purse
from .rows import Candidates
from .setting import Setting
from .site import MAX_DEVIATION, SMALL_SITE, SiteFit, own_mean

# The mean of a squared normal residual, once it is cut off at `MAX_RESIDUAL`.
CLIPPED_SQUARE = 0.92
# How far a site's mean is expected to lie from the pooled one, as a share of the variance.
SITE_VARIANCE = 0.05
# A lower bound on the rows would leave a rare level out of a site's centre.
MIN_CENTRE_BOUND = 2.0


@dataclass(frozen=True)
class Fit:
    setting: Setting
    estimate: Estimate
    centre_noise: float
    """The variance that the noise in all sites' centres gives an entry of the sum of the terms."""
    intercept_noise: float
    """The standard deviation of the noise in a site's sum of residuals, for a bound of 1."""
    sites: int
    robust: bool


def survey(
    cells: Cells, use: Indices, formula: Formula, shared: tuple[Encoding, Moments], purse: Purse
) -> Steps[Setting]:
    (encoding, moments), used = shared, use == 0
    if not formula.inputs:
        raise Unanswerable("The formula has no covariate. For a mean or a share, use the describe family.")
    tally = yield from take_tally(cells, formula, use, purse)
    design, inputs = formula.design(cells.values), sorted(formula.inputs)
    variables = [_variable(at, np.where(used, cells.values[at], np.nan), encoding) for at in inputs]
    if formula.family != "cox":
        levels = ("no event", "event") if formula.family == "binomial" else ()
        variables.append(Variable(str(formula.response), np.where(used, design.y, np.nan), levels))
    found = yield from learn_margins(variables, purse, shares.MARGINS)
    margins = [_required(each.name, margin) for each, margin in zip(variables, found, strict=True)]
    outcome: Outcome
    if formula.family == "cox":
        outcome = yield from _survival(design, used, tally, purse)
    elif formula.family == "binomial":
        outcome = Binomial(margins[-1])
    else:
        outcome = Poisson(margins[-1]) if formula.family == "poisson" else Gaussian(margins[-1])
    copula = Copula(dict(zip(inputs, margins, strict=False)), encoding, moments.within)
    noise = purse.unit_noise(shares.MARGINS) * math.sqrt(len(variables))
    return Setting(formula, encoding.table, tally, copula, outcome, noise, moments.effective_rows)


def fit(
    cells: Cells, used: Flags, setting: Setting, tickets: Prints, purse: Purse, *, robust: bool
) -> Steps[Fit]:
    formula, tally, own = setting.formula, setting.tally, not setting.formula.common_intercept
    if len(setting.synthetic.y) < 100:
        raise Unanswerable("Some term has no value for nearly all patients. Check the formula.")
    centre = _column_means(cells, used, setting, purse)
    site = SiteFit(Candidates.of(cells, used, formula, setting.copula, centre, tickets), cells.patients)
    basis, centre_noise = Basis(setting.synthetic.x), 0.0
    if own and basis.size > 1:
        basis, centre_noise = yield from _within_sites(site, basis, setting, purse)
    if basis.size == 1 and own:
        raise Unanswerable(
            "No term can be estimated: none varies within the sites. Ask for a common intercept."
        )
    estimate = Estimate(setting.synthetic, basis, setting.outcome, tally.patients, _recorded(basis, setting))
    site.begin(estimate)
    robust = robust or not setting.outcome.bounded or bool(tally.with_several_rows)
    yield from _iterate(site, estimate, purse, own=own, robust=robust, gaps=bool(tally.with_gaps))
    intercept_noise = purse.unit_noise(shares.INTERCEPT * (len(shares.SCORES) - 2), kept=True)
    return Fit(setting, estimate, centre_noise, intercept_noise, purse.sites, robust)


def _iterate(
    site: SiteFit, estimate: Estimate, purse: Purse, *, own: bool, robust: bool, gaps: bool
) -> Steps[None]:
    rounds, dispersed = len(shares.SCORES), gaps and not estimate.outcome.bounded
    others = sum(shares.INFORMATION) + robust * shares.SCORE_PRODUCTS
    others += own * shares.INTERCEPT * (rounds - 2) + dispersed * shares.DISPERSION * (rounds - 1)
    for_scores = purse.left - others
    for number, (score, information) in enumerate(
        zip(shares.SCORES, shares.INFORMATION, strict=True), start=1
    ):
        estimate.prepare(purse.unit_noise(for_scores))
        site.refit()
        if own and 1 < number < rounds:
            site.move_intercept(purse)
        queries: dict[str, Query] = {"score": site.score(for_scores * score)}
        if information:
            queries["information"] = site.information(information)
        if dispersed and number < rounds:
            queries["squared residuals"] = site.squared_residuals()
        if robust and number == rounds:
            queries["products of scores"] = site.score_products()
        totals = yield from purse.release(queries)
        noise = {name: purse.noise(query) for name, query in queries.items()}
        if "information" in totals:
            estimate.take_information(totals["information"], noise["information"])
        if "products of scores" in totals:
            estimate.take_score_products(totals["products of scores"], noise["products of scores"])
        estimate.take_score(totals["score"], noise["score"])
        if "squared residuals" in totals:
            ratio = totals["squared residuals"][0] / estimate.patients / CLIPPED_SQUARE
            estimate.dispersion = max(
                estimate.dispersion * float(np.clip(ratio, 0.3, 4)) ** 1.25, MIN_DISPERSION
            )


def _variable(position: int, values: Floats, encoding: Encoding) -> Variable:
    column = encoding.table.columns[position]
    limits = -np.inf if column.min is None else column.min, np.inf if column.max is None else column.max
    return Variable(column.name, values, column.levels, limits, encoding.profiles[position].histogram)


def _required(name: str, margin: Margin | None) -> Margin:
    if margin is None:
        raise Unanswerable(
            f"{name!r} is lost in the noise: too few patients have it, or it hardly varies. Declare its min "
            "and max, drop it, wait for more patients, or mark the analysis as exact."
        )
    return margin


def _survival(design: Design, used: Flags, tally: Tally, purse: Purse) -> Steps[Cox]:
    times = [
        Variable(
            name,
            np.where(used & (design.y == status), np.maximum(design.time, 0), np.nan),
            limits=(0, np.inf),
        )
        for name, status in (("time of the event", 1), ("time of censoring", 0))
    ]
    events, censored = yield from learn_margins(times, purse, shares.SURVIVAL_TIMES)
    if events is None:
        raise Unanswerable(
            "The events are too few to show through the noise. Wait for more, or mark the analysis as exact."
        )
    return Cox(events, censored, tally.patients)


def _column_means(cells: Cells, used: Flags, setting: Setting, purse: Purse) -> Floats:
    """The site's own, in the copula's coordinates, for the candidates of its gaps."""
    copula = setting.copula
    if not setting.tally.with_gaps:
        return np.zeros(copula.width)
    completed = copula.completed(copula.coordinates({at: cells.values[at] for at in copula.margins}))
    bound = math.sqrt(1.3 * copula.width + 2)
    mean, count = own_mean(
        completed * used, used.astype(float), bound, purse, "own means of the columns", shares.COLUMN_MEANS
    )
    noise = bound * purse.unit_noise(shares.COLUMN_MEANS, kept=True) / count
    return np.asarray(mean * SITE_VARIANCE / (SITE_VARIANCE + noise**2))


def _within_sites(site: SiteFit, basis: Basis, setting: Setting, purse: Purse) -> Steps[tuple[Basis, float]]:
    """The basis without the terms that are constant at each site, and the noise in the sites' centres."""
    terms, patients = setting.synthetic.x, setting.tally.patients
    bound = max(float(np.quantile(lengths(basis(terms)[1:]), 0.95)), MIN_CENTRE_BOUND)
    noise = bound * 1.25**0.5 * purse.unit_noise(shares.TERM_MEANS, kept=True)
    if patients / purse.sites < SMALL_SITE * noise / (bound / 2) / 2:
        raise Unanswerable(
            "The sites are too small for each to have its own intercept under noise. Ask for a common "
            "intercept, wait for more patients, or mark the analysis as exact."
        )
    site.find_centre(basis, bound, purse)
    query = site.variation(basis)
    seen = (yield from purse.release({"variation within sites": query}))["variation within sites"] / patients
    # Clipping moves a site's centre from its mean toward its median, so either may be what `seen` is about.
    standard = basis.standardised(terms)
    around = np.array([standard, standard - np.median(standard, axis=1, keepdims=True)])
    overall = np.minimum(around**2, MAX_DEVIATION).mean(axis=2).min(axis=0)
    centres = (noise * purse.sites / patients) ** 2 * np.sum(basis.to_standardised**2, axis=1)
    spread = math.hypot(purse.noise(query), setting.count_noise) / patients
    constant = (seen < np.minimum(3 * spread + 2 * centres + 0.02, overall / 2)) & (
        overall - seen > CLEAR * spread
    )
    left_out = np.zeros(len(terms), dtype=bool)
    left_out[basis.kept] = constant
    return Basis(np.where(left_out[:, None], 0, terms)), purse.sites * noise**2


def _recorded(basis: Basis, setting: Setting) -> Floats:
    """For each coordinate: the share of its information that gaps leave, and how uncertain its size is."""
    terms, share = basis(setting.synthetic.x), np.ones(basis.size)
    for at in setting.copula.margins if setting.tally.with_gaps else ():
        own = np.mean((basis(setting.shuffled(at)) - terms) ** 2, axis=1) / np.mean(terms**2, axis=1) / 2
        share *= 1 - setting.missing(at) * np.minimum(own, 1)
    uncertainty = np.minimum(setting.count_noise * np.append(0, basis.kurtosis) / setting.tally.patients, 1)
    return np.array([np.maximum(share, 0.05), uncertainty**2])
