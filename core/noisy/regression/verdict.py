"""From a noisy fit to an answer: each term's interval, or the reason why it has none."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...analyses import rubin
from ...analyses.answer import Answer
from ...analyses.wald import joint_tests
from ...schema import Floats
from ...study.analysis import Analysis
from .estimate import Estimate
from .rounds import Fit
from .rows import mallows_weights

# A term is shown only if one standard error of it moves the linear predictor, in the rows that it rests on,
# by less than this. Beyond it, the curvature changes too much across the interval for that to be trusted.
MAX_REACH = 0.75
# Nor if not knowing the curvature more than doubles its variance.
MAX_FROM_CURVATURE = 1.0
# How wrong the correlations behind the candidates for gaps may be, however many patients there are.
COPULA_MISFIT = 0.12

REMEDY = "wait for more patients, or mark the analysis as exact."
ALIASED = "It cannot be estimated: no row has it, or it follows from earlier terms or from the site."
NOISY = f"The noise is too large for it. Merge rare levels, take the logarithm of a skewed number, {REMEDY}"
UNSEEN = f"The noise hides how it varies beside the others. Merge levels, drop a like term, {REMEDY}"
TAIL = (
    "It rests on a few extreme values of {}, which the privacy bound weighs down. Take the logarithm, cap it "
    "with pmin(), or mark the analysis as exact."
)


@dataclass(frozen=True)
class _Parts:
    """Of the parameters' covariance."""

    further: Floats
    """What the noise in sites' centres adds to the score's."""
    sandwich: Floats
    curvature: Floats
    tails: dict[str, Floats]
    """By column: the bias, if its effect stops short of its tails."""


def answer_from(analysis: Analysis, fit: Fit) -> Answer:
    estimate, formula, tally = fit.estimate, fit.setting.formula, fit.setting.tally
    further = np.diag(np.where(np.arange(estimate.basis.size), _from_centres(fit), 0.0))
    sandwich, gain = estimate.posterior(estimate.parameters, further)
    baseline = estimate.outcome.misfit * estimate.parameters
    parts = _Parts(further, sandwich, estimate.from_curvature(sandwich, gain), dict(_from_tails(fit)))
    mapping = np.full((len(formula.labels), estimate.basis.size), np.nan)
    mapping[estimate.basis.kept] = estimate.basis.to_coefficients[1:]
    if formula.common_intercept:
        mapping[0] = estimate.basis.to_coefficients[0]
    verdicts = [_judged(row, estimate, parts) if np.isfinite(row).all() else ALIASED for row in mapping]
    widening = np.array([np.nan if isinstance(each, str) else each for each in verdicts])
    scaled = mapping * (widening * estimate.outcome.unit)[:, None]
    biases = np.array([baseline, *parts.tails.values()])
    misfit = biases.T @ biases + _from_gaps(fit) * np.eye(estimate.basis.size)
    covariance = scaled @ (sandwich + parts.curvature + misfit) @ scaled.T
    beta = mapping @ estimate.parameters * estimate.outcome.unit + 0 * widening
    beta[0] += formula.common_intercept * estimate.outcome.centre
    freedom = max(tally.patients - len(beta), 1)
    return Answer(
        analysis=analysis,
        noisy=True,
        notes=tuple(_notes(fit)),
        rows=round(tally.patients),
        event=formula.event,
        references=formula.references,
        dropped=tally.dropped,
        withheld={
            term: why for term, why in zip(formula.labels, verdicts, strict=True) if isinstance(why, str)
        },
        covariance=covariance.tolist(),
        tests=joint_tests(
            {name: at for name, at in formula.joint_blocks.items() if np.isfinite(beta[at]).all()},
            beta,
            covariance,
            freedom,
        ),
        pooled=rubin.pool(formula.labels, beta[None], np.diag(covariance)[None], freedom),
    )


def _judged(row: Floats, estimate: Estimate, parts: _Parts) -> float | str:
    """For the coefficient `row`·parameters: a factor for its standard error, or why it is withheld."""
    variance = float(row @ parts.sandwich @ row)
    if row @ parts.curvature @ row > MAX_FROM_CURVATURE * variance:
        return UNSEEN
    for column, bias in parts.tails.items():
        if (row @ bias) ** 2 > variance:
            return TAIL.format(repr(column))
    move = parts.sandwich @ row / variance**0.5
    if not estimate.outcome.curved:
        return NOISY if _reach(move, estimate, estimate.parameters) > MAX_REACH else 1.0

    def moved(errors: float) -> tuple[float, float]:
        parameters = estimate.parameters + errors * move
        covariance, _ = estimate.posterior(parameters, parts.further)
        error = float(row @ covariance @ row) ** 0.5
        return error / variance**0.5, _reach(covariance @ row / error, estimate, parameters)

    # Noise that inflates an effect also seems to make it precise. So it is judged nearer to no effect too.
    statistic = row @ estimate.parameters / variance**0.5
    if (
        _reach(move, estimate, estimate.parameters) > 2 * MAX_REACH
        or moved(-np.clip(statistic, -2, 2))[1] > MAX_REACH
    ):
        return NOISY
    return max(moved(-1)[0], moved(1)[0], 1.0)


def _reach(move: Floats, estimate: Estimate, parameters: Floats) -> float:
    squares, weights = (move @ estimate.terms) ** 2, estimate.fitted(parameters).variance
    weights = weights * mallows_weights(estimate.terms, estimate.fitted(parameters), estimate.bound)
    return float(np.sqrt(weights @ squares**2 / (weights @ squares)))


def _from_gaps(fit: Fit) -> float:
    """Errors in the copula's correlations pass part of a missing column's effect to the other terms."""
    setting, estimate = fit.setting, fit.estimate
    variance = 0.0
    for at in setting.copula.margins if setting.tally.with_gaps else ():
        effect = estimate.parameters @ (estimate.basis(setting.shuffled(at)) - estimate.terms)
        variance += setting.missing(at) ** 2 * np.mean(effect**2) / 2
    return float(variance * (COPULA_MISFIT**2 + 1 / max(setting.model_rows, 10)))


def _from_centres(fit: Fit) -> float:
    """The noise in a site's centre reaches the score through what is left of the site's mean residual."""
    estimate, size = fit.estimate, fit.estimate.patients / fit.sites
    fitted = estimate.fitted(estimate.parameters)
    unfitted = estimate.outcome.site_spread * fitted.variance.mean()
    noise = fit.intercept_noise * np.quantile(fitted.largest, 0.9) / size
    return float(fit.centre_noise / (unfitted**-2 + noise**-2))


def _from_tails(fit: Fit) -> Iterator[tuple[str, Floats]]:
    """Weights leave a right model's answer as it is. Under a wrong one, they move it by about this much."""
    estimate, terms = fit.estimate, fit.estimate.terms
    fitted, count = estimate.fitted(estimate.parameters), estimate.patients / terms.shape[1]
    weights = mallows_weights(terms, fitted, estimate.bound)
    responses = [
        np.linalg.solve((terms * (each * fitted.variance)) @ terms.T + estimate.prior / count, terms * each)
        for each in (1, weights)
    ]
    for at, flat in fit.setting.without_tails().items():
        other = estimate.outcome.expected(
            estimate.synthetic, estimate.parameters @ estimate.basis(flat) + estimate.offsets
        )
        yield fit.setting.schema.columns[at].name, (responses[0] - responses[1]) @ (other.mean - fitted.mean)


def _notes(fit: Fit) -> Iterator[str]:
    yield (
        "The intervals and the number of patients include the noise. Complete cases and heterogeneity would "
        "need releases of their own."
    )
    if caps := fit.estimate.outcome.caps:
        yield (
            f"Values of {fit.setting.formula.response} were capped at {caps[0]:.12g} and {caps[1]:.12g}, "
            "beyond which too few patients show through the noise. The answer is about the capped outcome. "
            "If a few huge values matter to its mean, only an exact analysis can take them in."
        )
    if fit.setting.tally.with_several_rows:
        yield "Each patient counts once, whatever the number of rows, and errors are clustered by patient."
    elif fit.robust:
        yield "The standard errors are robust, so they allow for overdispersion and unequal variances."
