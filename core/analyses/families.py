"""A site's own part of each model's likelihood, with its intercept or baseline hazard eliminated."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..schema import Flags, Floats, Indices
from ..study.analysis import Family
from ..study.formula import Design, Formula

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
    return (y == 0) | (y == 1) if family in ("binomial", "cox") else (y >= 0) | (family == "gaussian")


def likelihood(formula: Formula, design: Design, beta: Floats) -> Likelihood:
    x, y, family = design.x, design.y, formula.family
    predictor, intercept = beta @ x + design.offset, 0.0
    if not formula.common_intercept:
        # With no event, or nothing else, the site's own intercept explains all.
        if not len(y) or (family != "gaussian" and (not y.any() or (family == "binomial" and y.all()))):
            return Likelihood(0 * x, np.zeros((len(x), len(x))), 0, 0, np.nan)
        x = x - x[:, :1]  # A term that is constant here becomes exactly zero.
        if family == "cox":
            return _cox(x - x.mean(axis=1, keepdims=True), design, predictor)
        intercept = _intercept(family, y, predictor)
    mean, variance = mean_and_variance(family, predictor + intercept)
    if not formula.common_intercept:
        x = x - (x @ variance / variance.sum())[:, None]
    misses = y - mean
    return Likelihood(
        x * misses, (x * variance) @ x.T, float(variance.sum()), float(misses @ misses), intercept
    )


def _intercept(family: Family, y: Floats, predictor: Floats) -> float:
    if family == "gaussian":
        return float(np.mean(y - predictor))
    if family == "poisson":
        return float(np.log(y.sum() / np.exp(predictor - predictor.max()).sum()) - predictor.max())
    intercept = float(np.log(y.mean() / (1 - y.mean())) - predictor.mean())
    for _ in range(100):
        mean, variance = mean_and_variance(family, predictor + intercept)
        intercept += (step := float(np.clip(np.sum(y - mean) / variance.sum(), -2, 2)))
        if abs(step) < 1e-7:
            break
    return intercept


def _cox(x: Floats, design: Design, predictor: Floats) -> Likelihood:
    """With Efron's ties: the k-th of d deaths at a time finds k/d of each of them gone."""
    risk = np.exp(np.maximum(predictor - predictor.max(), -10 * FAR))
    times, when = np.unique(design.time, return_inverse=True)
    deaths = np.flatnonzero(design.y)
    deaths = deaths[np.argsort(when[deaths], kind="stable")]
    at, tied = when[deaths], np.bincount(when[deaths], minlength=len(times))
    gone = (np.arange(len(deaths)) - np.searchsorted(at, at)) / tied[at]

    def by_time(places: Indices, terms: Floats) -> Floats:
        return np.array([np.bincount(places, each, len(times)) for each in terms])

    weighted = np.vstack([risk, x * risk])
    at_risk = np.cumsum(by_time(when, weighted)[:, ::-1], axis=1)[:, ::-1]
    sums = at_risk[:, at] - gone * by_time(at, weighted[:, deaths])[:, at]
    means = sums[1:] / sums[0]
    jumps = np.vstack([np.ones(len(deaths)), means]) / sums[0]
    exposure = np.cumsum(by_time(at, jumps), axis=1)[:, when] - design.y * by_time(at, gone * jumps)[:, when]
    expected = by_time(at, means)[:, when] / np.maximum(tied[when], 1)
    scores = design.y * (x - expected) - risk * (x * exposure[0] - exposure[1:])
    information = (x * risk * exposure[0]) @ x.T - means @ means.T
    return Likelihood(scores, information, len(deaths), 0, np.log(exposure[0] + 1e-300) - predictor.max())
