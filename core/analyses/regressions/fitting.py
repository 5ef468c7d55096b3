"""One regression on one or several completed tables, from a rough start to all that is reported of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...schema import Flags, Floats, Indices
from ...study.formula import Design, Formula
from ...summary import Part, Steps, Summary, run_in_the_clear, scalar, together
from .. import newton
from ..answer import Table
from ..families import Likelihood
from . import hazards
from .heterogeneity import OwnSlopes

MAX_ROUNDS = 50
# In standard errors. The step that is found to be this short is taken, and so is one more. With draws, less
# would cost a round, and be lost in their Monte Carlo error.
FINE, WITH_DRAWS = 1e-5, 0.5
OWN_TOLERANCE, OWN_ROUNDS = 0.1, 12

Tables = Sequence[list[Floats]]


@dataclass(frozen=True)
class Fit:
    estimate: newton.Estimate
    error: str | None = None
    information: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    clusters: float | None = None
    random_effects: Table = field(default_factory=list)
    proportional_hazards: Table = field(default_factory=list)


@dataclass(frozen=True)
class Regression:
    formula: Formula
    clusters: Indices | None = None
    """Each row's, for sandwich errors."""
    robust: bool = False
    """Without clusters: each row is one, with no allowance for their number, as in R's `sandwich`."""

    def fit(
        self, tables: Tables, first: newton.Estimate, recorded: Flags | None = None, repeats: int = 1
    ) -> Steps[Fit]:
        """With `recorded`, the terms that this site has values for, sites' slopes and hazards are checked."""
        formula, (designs, used) = self.formula, self._designs(tables)
        tolerance = WITH_DRAWS if len(tables) > 1 else FINE
        rough = yield from newton.converge(formula, designs, first, tolerance, MAX_ROUNDS)
        if error := _failure(formula, rough):
            return Fit(rough, error)

        # Only the last round has what is needed of the result alone.
        betas, own = rough.betas, newton.likelihoods(formula, designs, rough.betas)
        sums: dict[str, Steps[Any]] = {"last step": newton.add_up(formula, designs, betas, own)}
        if self.robust or self.clusters is not None:
            sums["clusters"] = self._add_up_scores(own, used)
        if recorded is not None:
            sums["sites' slopes"] = (slopes := OwnSlopes(formula.labels, betas, own, recorded)).add_up()
            if formula.family == "cox":
                sums["hazards"] = hazards.add_up_trends(formula, designs, betas)
        totals = yield from together(newton.KIND, sums)

        point = totals["last step"]
        fit = Fit(newton.step(formula, point, rough.path), information=point.information)
        if recorded is not None:
            spread = slopes.spread(totals["sites' slopes"], fit.estimate)
            fit = replace(
                fit, random_effects=(yield from slopes.random_effects(spread, fit.estimate, repeats))
            )
        if "hazards" in totals:
            fit = replace(
                fit, proportional_hazards=hazards.proportional_hazards(formula, point, totals["hazards"])
            )
        return self._with_sandwich(fit, *totals["clusters"]) if "clusters" in totals else fit

    def alone(self, values: list[Floats], beta: Floats, recorded: Flags) -> newton.Estimate:
        """From this site's rows, with no round. A term that they cannot give has no variance."""
        formula, (designs, used) = self.formula, self._designs([values])
        first = replace(newton.start(formula), betas=beta[None])
        (rough,) = run_in_the_clear([newton.converge(formula, designs, first, OWN_TOLERANCE, OWN_ROUNDS)])
        own = newton.likelihoods(formula, designs, rough.betas)
        (point,) = run_in_the_clear([newton.add_up(formula, designs, rough.betas, own)])
        fit = Fit(newton.step(formula, point), information=point.information)
        # A site that is one cluster has only its model's errors.
        if self.clusters.any() if self.clusters is not None else self.robust:
            fit = self._with_sandwich(fit, *run_in_the_clear([self._add_up_scores(own, used)])[0])
        estimate, (_, usable) = fit.estimate, newton.own_covariance(own[0])
        usable &= recorded & ~rough.drifting & (estimate.moved < OWN_TOLERANCE) & (estimate.freedom > 0)
        return replace(estimate, covariance=estimate.covariance * np.outer(usable, usable))

    def _designs(self, tables: Tables) -> tuple[list[Design], list[Indices]]:
        designs = [self.formula.design(each) for each in tables]
        used = [each.complete_rows() for each in designs]
        return [each.subset(rows) for each, rows in zip(designs, used, strict=True)], used

    def _add_up_scores(self, own: list[Likelihood], used: list[Indices]) -> Steps[tuple[Floats, float]]:
        products, counts = [], []
        for each, rows in zip(own, used, strict=True):
            labels, clusters = np.unique(
                rows if self.clusters is None else self.clusters[rows], return_inverse=True
            )
            sums = np.array([np.bincount(clusters, scores) for scores in each.scores])
            products.append(sums @ sums.T)
            counts.append(len(labels))
        mean = Part(np.mean(products, axis=0).astype(float), self.formula.labels, symmetric=True)
        parts = {"cross-products of scores": mean, "their number": scalar(float(np.mean(counts)))}
        totals = yield Summary(newton.KIND, parts, wide=True)
        return totals["cross-products of scores"], float(totals["their number"])

    def _with_sandwich(self, fit: Fit, products: Floats, count: float) -> Fit:
        estimate, unit = fit.estimate, newton.inverse(fit.information)
        plain = self.clusters is None or self.formula.family == "cox"
        covariance = unit @ products @ unit * (1 if plain else count / max(count - 1, 1))
        return replace(
            fit,
            estimate=replace(estimate, covariance=covariance, freedom=min(estimate.freedom, count - 1)),
            error="Robust errors need at least two clusters. Cluster by something else."
            if count < 2
            else None,
            clusters=count,
        )


def named(labels: Sequence[str], which: Flags) -> str:
    return ", ".join(repr(label) for label, flag in zip(labels, which, strict=True) if flag)


def _failure(formula: Formula, estimate: newton.Estimate) -> str | None:
    if not estimate.estimable.any():
        return (
            "No term can be estimated: no site has both events and terms that vary. Check the outcome; for a "
            "term that is constant at each site, ask for a common intercept."
        )
    if estimate.drifting.any():
        return (
            f"The outcome is separated by {named(formula.labels, estimate.drifting)}, so no finite estimate "
            "exists. Merge levels, or drop the term."
        )
    if not estimate.converged:
        return f"The fit did not converge in {MAX_ROUNDS} rounds. Drop terms, or rescale extreme values."
    return None
