"""A site's own part of each model's likelihood, with its intercept or baseline hazard eliminated."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..schema import Flags, Floats
from ..study.analysis import Family
from ..study.formula import Design, Formula
from ..study.response import WITH_EVENTS
from .cox import risk_sets

# A linear predictor is kept within this, so that a fit that runs away stays finite.
FAR = 30


@dataclass(frozen=True)
class Likelihood:
    """At some coefficients, with a dispersion of 1."""

    scores: Floats
    """(terms, rows)."""
    information: Floats
    weight: float
    """The information in a constant."""
    squares: float
    """Of the residuals."""
    baseline: Floats | float
    """What the site adds to the linear predictor; for Cox, the logarithm of each row's cumulative hazard."""
    log: float = 0
    """The log-likelihood, up to a constant."""


def mean_and_variance(family: Family, predictor: Floats) -> tuple[Floats, Floats]:
    if family == "gaussian":
        return predictor, np.ones_like(predictor)
    predictor = np.clip(predictor, -FAR, FAR)
    mean = expit(predictor) if family == "binomial" else np.exp(predictor)
    return mean, mean * (1 - mean) if family == "binomial" else mean


def log_likelihoods(family: Family, y: Floats, predictor: Floats, dispersion: float) -> Floats:
    """Of each row, up to a constant. Given its hazard, Cox's is Poisson's."""
    if family == "gaussian":
        return -((y - predictor) ** 2) / 2 / dispersion
    predictor = np.clip(predictor, -FAR, FAR)
    return np.asarray(
        y * predictor - (np.log1p(np.exp(predictor)) if family == "binomial" else np.exp(predictor))
    )


def is_possible(family: Family, y: Floats) -> Flags:
    return (y == 0) | (y == 1) if family in WITH_EVENTS else (y >= 0) | (family == "gaussian")


def likelihood(formula: Formula, design: Design, beta: Floats) -> Likelihood:
    x, y, family = design.x, design.y, formula.family
    if family == "cox":
        return _cox(design, beta)
    predictor, intercept = beta @ x + design.offset, 0.0
    if not formula.common_intercept:
        # With no event, or nothing else, the site's own intercept explains all.
        if not len(y) or (family != "gaussian" and (not y.any() or (family == "binomial" and y.all()))):
            return Likelihood(0 * x, np.zeros((len(x), len(x))), 0, 0, np.nan)
        x = x - x[:, :1]  # A term that is constant here becomes exactly zero.
        intercept = _intercept(family, y, predictor)
    mean, variance = mean_and_variance(family, predictor := predictor + intercept)
    if not formula.common_intercept:
        x = x - (x @ variance / variance.sum())[:, None]
    residuals = y - mean
    # Beyond FAR the score no longer changes, and so the log-likelihood goes on in a straight line.
    beyond = 0 if family == "gaussian" else residuals @ (predictor - np.clip(predictor, -FAR, FAR))
    return Likelihood(
        x * residuals,
        (x * variance) @ x.T,
        float(variance.sum()),
        float(residuals @ residuals),
        intercept,
        float(log_likelihoods(family, y, predictor, 1).sum() + beyond),
    )


def _intercept(family: Family, y: Floats, predictor: Floats) -> float:
    if family == "gaussian":
        return float(np.mean(y - predictor))
    if family == "poisson":
        return float(np.log(y.sum() / np.exp(predictor - predictor.max()).sum()) - predictor.max())
    # Newton's method, which bisects wherever it would leave the interval that holds the root.
    odds = np.log(y.mean() / (1 - y.mean()))
    low, intercept, high = odds - predictor.max(), odds - predictor.mean(), odds - predictor.min()
    for _ in range(100):
        mean, variance = mean_and_variance(family, predictor + intercept)
        step = np.sum(y - mean) / variance.sum()
        if abs(step) < 1e-7:
            return float(intercept + step)
        low, high = (intercept, high) if step > 0 else (low, intercept)
        intercept = intercept + step if low < intercept + step < high else (low + high) / 2
    return float(intercept)


def _cox(design: Design, beta: Floats) -> Likelihood:
    scores, baseline = np.zeros(design.x.shape), np.full(len(design.y), np.nan)
    information, log = np.zeros((len(beta), len(beta))), 0.0
    for rows, each in risk_sets(design, beta):
        scores[:, rows], baseline[rows] = each.scores(), each.log_cumulative_hazards()
        information, log = information + each.information(), log + each.log_likelihood()
    return Likelihood(scores, information, float(design.y.sum()), 0, baseline, log)
