"""The random-intercept normal model: EM for its parameters, and draws from their posterior."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ...randomness import shared_stream
from ...schema import Floats
from ...summary import Part, Steps, Summary, Totals, scalar, together
from ..anderson import Anderson
from ..encoding import Table
from .absent import cautious_means
from .conditional import Conditional, Patterns
from .fit import GaussianFit
from .prior import BETWEEN, MEAN, WITHIN, Prior

CHAIN_ROUNDS = 5
# In one round, which keeps a message well under its limit.
MAX_NUMBERS = 500_000


Sums = tuple[Floats, Floats, Floats]
"""Over some groups: their means, those means' cross-products, and the residuals' cross-products."""


class _Section:
    """Some of a site's groups. Given the parameters they are independent of the rest, which bounds memory."""

    def __init__(self, table: Table) -> None:
        self._table, self._patterns = table, Patterns.of(table)
        self._gaps = np.flatnonzero(self._patterns.gaps)
        self._imputed = np.zeros(len(self._gaps))
        self.change = 0.0

    def means(self, fit: GaussianFit) -> Floats:
        return cautious_means(
            self._table, fit.posterior(self._table, Conditional(self._patterns, fit.within))
        )

    def draw_means(self, fit: GaussianFit, random: np.random.Generator) -> Floats:
        return fit.posterior(self._table, Conditional(self._patterns, fit.within)).draw(random)

    def expect(self, fit: GaussianFit) -> Sums:
        table, conditional = self._table, Conditional(self._patterns, fit.within)
        groups = fit.posterior(table, conditional)
        centre = table.by_row(groups.means)
        residuals = conditional.complete(table.matrix - centre)
        imputed = residuals.take(self._gaps) + centre.take(self._gaps)
        self.change, self._imputed = float(np.sum((imputed - self._imputed) ** 2)), imputed

        # The variance of a group's mean reaches a row's gaps only through their regression on its values.
        precision, variance = conditional.precision, groups.covariances
        passed_on = (groups.gap_covariances @ precision @ variance).sum(axis=0)
        within = residuals @ residuals.T + groups.gap_covariances.sum(axis=0)
        within += np.tensordot(table.sizes, variance, 1) - passed_on - passed_on.T
        within += conditional.sandwiches(precision @ variance @ precision)
        return groups.means.sum(axis=1), groups.means @ groups.means.T + variance.sum(axis=0), within

    def draw(self, fit: GaussianFit, random: np.random.Generator) -> Sums:
        table, conditional = self._table, Conditional(self._patterns, fit.within)
        means = fit.posterior(table, conditional).draw(random)
        residuals = conditional.complete(table.matrix - table.by_row(means), random)
        return means.sum(axis=1), means @ means.T, residuals @ residuals.T


class GaussianFitter:
    def __init__(self, table: Table, prior: Prior | None = None) -> None:
        self._table, self._prior = table, prior or Prior(table.encoding)
        self._sections = [_Section(section) for section in table.sections()]
        self._anderson = Anderson()
        encoding, identity = table.encoding, np.eye(table.encoding.width)
        start = np.zeros(encoding.width), 0.2 * encoding.groups * identity, 0.8 * encoding.rows * identity
        self._layout = self._summary("gaussian iteration", [start])
        self._moments = self._layout.flatten()
        self._fit = self._prior.maximise(self._layout.unflatten(self._moments))
        self.changes: list[float] = []

    def step(self) -> Steps[None]:
        encoding, layout = self._table.encoding, self._layout
        moments = self._summary(layout.kind, (section.expect(self._fit) for section in self._sections))
        change = sum(section.change for section in self._sections) / encoding.rows / encoding.width
        latest = self.changes[-1] if self.changes else None
        totals = yield Summary(moments.kind, {**moments.parts, "change": scalar(change)}, change=latest)

        image = np.concatenate(
            [replace(part, values=totals[name]).flatten() for name, part in layout.parts.items()]
        )
        self._moments = self._anderson.advance(self._moments, image)
        if not _plausible(layout.unflatten(self._moments)):
            self._moments = image
        self._fit = self._prior.maximise(layout.unflatten(self._moments))
        self.changes.append(max(float(totals["change"]), self._anderson.residual / encoding.width))

    def damp(self) -> None:
        self._prior.damp()
        self._anderson = Anderson()

    def result(self) -> GaussianFit:
        means = np.hstack([section.means(self._fit) for section in self._sections])
        return self._fit.with_groups(self._table, means).adapted(self._table)

    def sample(
        self,
        count: int,
        private: np.random.Generator,
        priors: Sequence[Prior] = (),
        start: GaussianFit | None = None,
    ) -> Steps[list[GaussianFit]]:
        """Draw parameters and group means by data augmentation: a short chain each, from the fit.

        The chains share rounds. Sites draw their own group means and gaps privately. All draw the same
        parameters, from a seed to which each contributes, so that their m-th tables belong together.
        """
        start, fits = start or self._fit, list[GaussianFit]()
        start = GaussianFit(mean=start.mean, between=start.between, within=start.within)
        seed = {"random number": scalar(float(private.integers(1 << 20)))}
        at_once = max(MAX_NUMBERS // len(self._moments), 1)
        for first in range(0, count, at_once):
            numbers = range(first, min(first + at_once, count))
            chains = {
                f"draw {m + 1}": self._chain(start, priors[m] if priors else self._prior, private, seed, m)
                for m in numbers
            }
            fits += (yield from together("posterior draw", chains)).values()
        return fits

    def _chain(
        self, fit: GaussianFit, prior: Prior, private: np.random.Generator, seed: dict[str, Part], number: int
    ) -> Steps[GaussianFit]:
        # A column that few groups have says nothing of how groups differ, and its chain would wander off.
        widest = 1 + 2 * np.sqrt(np.diag(fit.between))
        for step in range(CHAIN_ROUNDS):
            moments = self._summary("posterior draw", (each.draw(fit, private) for each in self._sections))
            totals = yield replace(moments, parts={**moments.parts, **seed})
            shared = shared_stream("parameters", int(totals["random number"]), number, step)
            fit = prior.perturb(prior.maximise(totals), widest, shared)
        return fit.with_groups(
            self._table, np.hstack([each.draw_means(fit, private) for each in self._sections])
        )

    def _summary(self, kind: str, sums: Iterable[Sums]) -> Summary:
        encoding = self._table.encoding
        mean, between, within = reduce(lambda a, b: (a[0] + b[0], a[1] + b[1], a[2] + b[2]), sums)
        return Summary(
            kind,
            {
                MEAN: Part(mean / encoding.groups, encoding.labels),
                BETWEEN: Part(between / encoding.groups, encoding.labels, symmetric=True),
                WITHIN: Part(within / encoding.rows, encoding.labels, symmetric=True),
            },
        )


def _plausible(moments: Totals) -> bool:
    """Extrapolated moments may describe no distribution at all."""
    between = moments[BETWEEN] - np.outer(moments[MEAN], moments[MEAN])
    return all(np.linalg.eigvalsh(each)[0] > -1e-9 for each in (between, moments[WITHIN]))
