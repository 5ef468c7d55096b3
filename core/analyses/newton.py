"""Newton's method over sites, on one completed table. Scores and information matrices are sums."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..schema import Flags, Floats, Indices
from ..study.formula import Design, Formula
from ..summary import Part, Steps, Summary, scalar
from .families import Likelihood, likelihood

KIND = "regression"
ALIASED = 1e-9
# A fit that still drifts when its steps are this short, in standard errors, is separated.
SEPARATED = 0.003
# A step moves the linear predictor by no more than this, as a root mean square.
LONGEST_STEP = 1.5
BETWEEN = ("sites", "their weights", "squared", "times estimates", "times their squares")
WITH_TAU = ("weights with τ²", "times estimates", "times their squares")


@dataclass(frozen=True)
class Estimate:
    """A term that is aliased with earlier ones has a coefficient of 0 and no variance."""

    beta: Floats
    covariance: Floats
    robust: Floats | None = None
    rows: float = 0
    freedom: float = 0
    dispersion: float = 1
    moved: float = np.inf
    """By the last step, in standard errors."""
    drifting: Flags = field(default_factory=lambda: np.zeros(1, dtype=bool))
    """Terms that separate the outcome: their variance keeps doubling."""
    tau2: Floats | float = 0
    i2: Floats | float = 0
    random_effects: tuple[Floats, Floats, Floats] | None = None
    """Means, their variances, and their degrees of freedom."""

    @property
    def estimable(self) -> Flags:
        return np.diag(self.covariance) > 0


def start(formula: Formula) -> Estimate:
    return Estimate(np.zeros(len(formula.labels)), np.eye(len(formula.labels)))


def inverse(information: Floats) -> Floats:
    """Sweeps the terms in order, as R does. One that adds nothing to those before it gets zeros."""
    scale = np.sqrt(np.maximum(np.diag(information), 0))
    scale = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
    matrix, kept = information * np.outer(scale, scale), np.zeros(len(scale))
    for k in range(len(matrix)):
        if (pivot := matrix[k, k]) > ALIASED:
            column, kept[k] = matrix[k] / pivot, scale[k]
            matrix = matrix - np.outer(column, matrix[k])
            matrix[k] = matrix[:, k] = column
            matrix[k, k] = -1 / pivot
    return np.asarray(-matrix * np.outer(kept, kept))


def step(
    formula: Formula,
    design: Design,
    last: Estimate,
    *,
    clusters: Indices | None = None,
    between: bool = False,
    ridge: float = 0,
) -> Steps[tuple[Estimate, Likelihood]]:
    """One round. `design` has no gaps. `ridge` is the precision of a prior, for terms of spread 1."""
    own, labels = likelihood(formula, design, last.beta), formula.labels
    intercepts = float(len(design.y) > 0 and not formula.common_intercept)
    counts = [len(design.y), design.y.sum() if formula.family == "cox" else len(design.y) - intercepts]
    parts = {
        "score": Part(own.scores.sum(axis=1), labels),
        "information": Part(own.information, labels, symmetric=True),
        "size": Part(
            np.array([*counts, own.weight, own.squares]), ("rows", "freedom", "weight", "squared residuals")
        ),
    }
    if clusters is not None:
        sums = np.array([np.bincount(clusters, each) for each in own.scores])
        parts["cross-products of clusters' scores"] = Part(sums @ sums.T, labels, symmetric=True)
        parts["clusters"] = scalar(len(np.unique(clusters)))
    if between:
        parts |= _between(own, last, labels)
    totals = yield Summary(KIND, parts, wide=True)

    (rows, freedom, weight, squares), information = totals["size"], totals["information"]
    spreads = np.diag(information) / max(weight, 1e-300)
    prior = ridge * spreads * (formula.family != "gaussian")
    unit = inverse(information + np.diag(prior))
    # What an aliased term has held goes to the terms that it follows from.
    aliased = last.beta * (np.diag(unit) == 0)
    change = unit @ (totals["score"] - prior * last.beta + information @ aliased) - aliased
    gain, freedom = max(float(change @ information @ change), 0), float(freedom - np.sum(np.diag(unit) > 0))
    dispersion = float(max(squares - gain, 1e-300) / max(freedom, 1)) if formula.family == "gaussian" else 1
    if formula.family != "gaussian" and gain > weight * LONGEST_STEP**2:
        change *= LONGEST_STEP * np.sqrt(weight / gain)
    moved = np.sqrt(gain / dispersion)
    # Under separation, each step takes a constant factor off the term's information.
    drifting = (
        (np.diag(unit) > 2 * np.diag(last.covariance)) & last.estimable & (formula.family != "gaussian")
    )
    estimate = Estimate(
        last.beta + change, unit * dispersion, None, rows, freedom, dispersion, moved, drifting
    )
    if clusters is not None:
        count = float(totals["clusters"])
        correction = 1 if formula.family == "cox" else count / max(count - 1, 1)
        robust = unit @ totals["cross-products of clusters' scores"] @ unit * correction
        estimate = replace(estimate, robust=robust, freedom=min(freedom, count - 1))
    if between:
        estimate = _with_heterogeneity(estimate, last, totals["between sites"], totals["random effects"])
    return estimate, own


def converge(
    formula: Formula, design: Design, estimate: Estimate, tolerance: float, rounds: int, **options: Any
) -> Steps[Estimate]:
    for number in range(rounds):
        last, (estimate, _) = estimate, (yield from step(formula, design, estimate, **options))
        # The random effects are weighed by the last round's τ².
        settled = not estimate.drifting.any() and (last.random_effects or not estimate.random_effects)
        if estimate.moved < (tolerance if settled else SEPARATED * (number > 1)):
            break
    return estimate


def own_covariance(own: Likelihood) -> tuple[Floats, Flags]:
    """From this site alone, with a dispersion of 1; and the terms that it can tell from all others."""
    covariance = inverse(own.information)
    backward = inverse(own.information[::-1, ::-1])[::-1, ::-1]
    return covariance, (np.diag(covariance) > 0) & np.isclose(np.diag(covariance), np.diag(backward), atol=0)


def _between(own: Likelihood, last: Estimate, labels: list[str]) -> dict[str, Part]:
    """Sums of the sites' own estimates, each one Newton step from the joint one."""
    covariance, usable = own_covariance(own)
    offsets, variances = covariance @ own.scores.sum(axis=1), np.where(usable, np.diag(covariance), np.inf)
    fixed, random = 1 / variances, 1 / (variances * last.dispersion + last.tau2)
    sums = {
        "between sites": (BETWEEN, [usable, fixed, fixed**2, fixed * offsets, fixed * offsets**2]),
        "random effects": (WITH_TAU, [random, random * offsets, random * offsets**2]),
    }
    return {
        name: Part(
            np.clip(np.ravel(rows), -1e50, 1e50), [f"{label}: {each}" for each in names for label in labels]
        )
        for name, (names, rows) in sums.items()
    }


def _with_heterogeneity(estimate: Estimate, last: Estimate, fixed: Floats, random: Floats) -> Estimate:
    """DerSimonian and Laird's τ², and Hartung and Knapp's variance where that is the larger."""
    sites, weights, squared, first, second = fixed.reshape(len(BETWEEN), -1)
    with np.errstate(all="ignore"):
        q = (second - first**2 / weights) / estimate.dispersion
        tau2 = np.nan_to_num(
            np.maximum(q - sites + 1, 0) * estimate.dispersion / (weights - squared / weights)
        ) * (sites > 1)
        weights, first, second = random.reshape(len(WITH_TAU), -1)
        variances = np.maximum((second - first**2 / weights) / (sites - 1), 1) / weights
        means = np.where(sites > 1, last.beta + first / weights, np.nan)
        return replace(
            estimate,
            tau2=tau2,
            i2=np.maximum(1 - (sites - 1) / q, 0),
            random_effects=(means, variances, sites - 1),
        )
