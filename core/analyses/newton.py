"""Newton's method over sites. Scores and information matrices are sums.

All draws of a table are fitted at once. Each has its own score, but they share the mean of their information
matrices: two draws' matrices would differ by just the rows that lack one column, and give those rows away.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..schema import Flags, Floats
from ..study.formula import Design, Formula
from ..summary import Part, Steps, Summary
from .families import Likelihood, likelihood

KIND = "regression"
# A term is aliased if the earlier ones leave less than this share of its information.
ALIASED = 1e-10
# A fit that still drifts when its steps are this short, in standard errors, is separated.
SEPARATED = 0.003
# Under separation, a variance grows by a factor of e with each step. Less than this counts as settled.
DRIFT = 1.5
# A step moves the linear predictor by no more than this, as a root mean square.
LONGEST_STEP = 1.5
# Nor is it longer than this many times the last one. Less gives fewer overshoots, and more a faster approach.
GROWTH = 1.5
# A log-likelihood that has fallen by less than this share has only been rounded.
ROUNDING = 1e-10


@dataclass(frozen=True)
class Estimate:
    """A term that is aliased with earlier ones has a coefficient of 0 and no variance."""

    betas: Floats
    """(draws, terms)."""
    covariance: Floats
    """Within a draw, on average."""
    rows: float = 0
    freedom: float = 0
    dispersions: Floats = field(default_factory=lambda: np.ones(1))
    moved: float = np.inf
    """By the last step, in standard errors."""
    drifting: Flags = field(default_factory=lambda: np.zeros(1, dtype=bool))
    """Terms that separate the outcome: their variance keeps growing."""
    converged: bool = False
    path: Sequence["Point"] = ()
    """The points that have led to it."""

    @property
    def beta(self) -> Floats:
        return np.asarray(self.betas.mean(axis=0))

    @property
    def dispersion(self) -> float:
        return float(self.dispersions.mean())

    @property
    def estimable(self) -> Flags:
        return np.diag(self.covariance) > 0


@dataclass(frozen=True)
class Point:
    """The totals at some coefficients, with a dispersion of 1. Single numbers are means over the draws."""

    betas: Floats
    scores: Floats
    information: Floats
    prior: Floats
    """The precision of each coefficient's prior."""
    squares: Floats
    rows: float
    freedom: float
    weight: float
    log: float

    def is_worse_than(self, other: "Point") -> bool:
        mine, theirs = (each.log - np.mean(each.betas**2 @ other.prior) / 2 for each in (self, other))
        return bool(mine < theirs - ROUNDING * (abs(theirs) + self.rows))


def start(formula: Formula) -> Estimate:
    return Estimate(np.zeros((1, len(formula.labels))), np.eye(len(formula.labels)))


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


def likelihoods(formula: Formula, designs: Sequence[Design], betas: Floats) -> list[Likelihood]:
    return [likelihood(formula, *pair) for pair in zip(designs, betas, strict=True)]


def add_up(
    formula: Formula,
    designs: Sequence[Design],
    betas: Floats,
    own: Sequence[Likelihood],
    *,
    ridge: float = 0,
    information: Floats | None = None,
) -> Steps[Point]:
    """One round. With `information`, that is used in place of a new sum.

    `ridge` is the precision of a prior, for a term that is 0 or 1 or has a spread of 1.
    """
    labels, linear = formula.labels, formula.family == "gaussian"
    sizes = [
        (len(design.y), _freedom(formula, design), each.weight, 0 if linear else each.log)
        for design, each in zip(designs, own, strict=True)
    ]
    parts = {
        "score": Part(np.array([each.scores.sum(axis=1) for each in own]).T, labels),
        "size": Part(np.mean(sizes, axis=0), ("rows", "freedom", "weight", "log-likelihood")),
    }
    if information is None:
        mean = np.mean([each.information for each in own], axis=0)
        parts["information"] = Part(mean, labels, symmetric=True)
    if linear:
        parts["squared residuals"] = Part(np.array([each.squares for each in own]))
    elif ridge:
        flags = np.isin(designs[0].x, (0, 1)).all(axis=1)
        parts["sites where not 0 or 1"] = Part(np.where(flags, 0.0, 1.0), labels)
    totals = yield Summary(KIND, parts, wide=True)

    rows, freedom, weight, log = totals["size"].tolist()
    information, prior = totals["information"] if information is None else information, np.zeros(len(labels))
    if ridge and not linear:
        variances = np.diag(information) / max(weight, 1e-300)
        prior = ridge * np.where(totals["sites where not 0 or 1"] > 0, variances, variances > 0)
        prior[: formula.common_intercept] = 0
    squares = totals.get("squared residuals", np.zeros(len(betas)))
    log = -float(squares.mean()) / 2 if linear else log
    return Point(betas, totals["score"].T, information, prior, squares, rows, freedom, weight, log)


def step(formula: Formula, point: Point, earlier: Sequence[Point] = ()) -> Estimate:
    """`earlier` points must be from the same tables."""
    betas, information, linear = point.betas, point.information, formula.family == "gaussian"
    unit = inverse(information + np.diag(point.prior))
    # What an aliased term has held goes to the terms that it follows from.
    aliased = betas * (np.diag(unit) == 0)
    scores, path = point.scores - point.prior * betas + aliased @ information, (*earlier, point)
    # The draws' mean takes Newton's own step, by which separation is known. Secants only set the draws apart.
    apart = _by_secants(scores, unit, path)
    changes = scores.mean(axis=0) @ unit + (apart - apart.mean(axis=0)) - aliased
    gains = squared_lengths(changes, information)
    freedom = point.freedom - float(np.sum(np.diag(unit) > 0))
    dispersions = np.maximum(point.squares - gains, 1e-300) / max(freedom, 1) if linear else 1 + 0 * gains
    if not linear and gains.max() > point.weight * LONGEST_STEP**2:
        changes *= LONGEST_STEP * np.sqrt(point.weight / gains.max())
    moved = float(np.sqrt(gains.max()) / np.sqrt(dispersions.mean()))
    return Estimate(
        betas + changes, unit * dispersions.mean(), point.rows, freedom, dispersions, moved, path=path
    )


def converge(
    formula: Formula,
    designs: Design | Sequence[Design],
    first: Estimate,
    tolerance: float,
    rounds: int,
    *,
    ridge: float = 0,
) -> Steps[Estimate]:
    """Until a step is shorter than `tolerance` standard errors. That one is still taken.

    The information in a rare level collapses once a step overshoots, and the next step would be wild. So
    steps grow only slowly, as the first round's information measures them, and are halved if they fail.
    """
    designs = [designs] if isinstance(designs, Design) else designs
    linear, betas = formula.family == "gaussian", np.tile(first.beta, (len(designs), 1))
    estimate, best, whole = first, None, False
    for _ in range(rounds):
        point = yield from add_up(formula, designs, betas, likelihoods(formula, designs, betas), ridge=ridge)
        if best is None:
            ruler, longest = point.information, np.inf
        elif point.is_worse_than(best):
            betas, whole = (best.betas + betas) / 2, False
            continue
        else:
            longest = GROWTH**2 * squared_lengths(betas - best.betas, ruler).max()
        last, estimate = estimate, step(formula, point, estimate.path if best else ())
        if best is not None and not (linear or ridge):
            grown = np.diag(estimate.covariance) > DRIFT * np.diag(last.covariance)
            # Separation can also take a term's last information, so that it seems to be aliased.
            if (lost := last.estimable & ~estimate.estimable).any():
                return replace(last, drifting=lost | last.drifting)
            estimate = replace(estimate, drifting=grown & last.estimable)
        steady = (linear or bool(ridge) or whole) and not estimate.drifting.any()
        if (steady and estimate.moved < tolerance) or (linear and len(designs) == 1):
            return replace(estimate, converged=True)
        if estimate.drifting.any() and estimate.moved < SEPARATED:
            return estimate
        length = squared_lengths(estimate.betas - betas, ruler).max()
        best, whole = point, length <= longest or estimate.moved < SEPARATED
        betas = estimate.betas if whole else betas + (estimate.betas - betas) * np.sqrt(longest / length)
    return estimate


def _by_secants(scores: Floats, unit: Floats, path: Sequence[Point]) -> Floats:
    """Each draw's step. BFGS learns from its scores so far how its own information differs from the mean."""
    if len(path) < 2:
        return scores @ unit
    moves = (path[-1].betas - path[-2].betas) @ path[-1].information @ unit  # Without the aliased terms.
    falls = path[-2].scores - path[-1].scores
    curvature = np.sum(moves * falls, axis=1, keepdims=True)
    curvature[curvature <= ROUNDING * path[-1].squares.max() + ROUNDING**2] = np.inf
    along = np.sum(moves * scores, axis=1, keepdims=True) / curvature
    rest = _by_secants(scores - along * falls, unit, path[:-1])
    return np.asarray(rest + (along - np.sum(falls * rest, axis=1, keepdims=True) / curvature) * moves)


def squared_lengths(changes: Floats, information: Floats) -> Floats:
    return np.asarray(np.maximum(np.sum(changes @ information * changes, axis=1), 0))


def own_covariance(own: Likelihood) -> tuple[Floats, Flags]:
    """From this site alone, with a dispersion of 1; and the terms that it can tell from all others."""
    covariance = inverse(own.information)
    backward = inverse(own.information[::-1, ::-1])[::-1, ::-1]
    return covariance, (np.diag(covariance) > 0) & np.isclose(np.diag(covariance), np.diag(backward), atol=0)


def _freedom(formula: Formula, design: Design) -> float:
    if formula.family == "cox":
        return float(design.y.sum())
    return len(design.y) - float(len(design.y) > 0 and not formula.common_intercept)
