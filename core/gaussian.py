"""The random-intercept normal model: EM for its parameters, and draws from their posterior."""

import numpy as np

from .anderson import Anderson
from .conditional import Conditional, Patterns, encoded_gaps
from .encoding import Table
from .gaussian_fit import GaussianFit
from .randomness import shared_stream
from .schema import Floats
from .summary import Part, Steps, Summary, Totals, scalar

# The pull of the within covariance toward its diagonal, in rows for each encoded column.
DEFAULT_PRIOR = 0.3
# Keeps the covariance invertible: a column's indicators are collinear.
RIDGE = 1e-4
BURN_IN = 10
THINNING = 5

MEAN, BETWEEN, WITHIN = "mean of group means", "their cross-products", "cross-products of residuals"


class GaussianFitter:
    def __init__(self, table: Table, prior: float = DEFAULT_PRIOR) -> None:
        self._table, self._prior = table, prior
        self._patterns = Patterns(encoded_gaps(table), table.groups)
        self._anderson = Anderson()
        width = table.encoding.width
        start = self._summary("", np.zeros(width), 0.2 * np.eye(width), 0.8 * np.eye(width))
        self._layout, self._moments = start, start.flatten()
        self._fit = self._maximise(start.unflatten(self._moments))
        self._imputed = np.zeros(int(self._patterns.gaps.sum()))
        self.changes: list[float] = []

    def step(self) -> Steps[None]:
        table, encoding = self._table, self._table.encoding
        conditional = Conditional(self._patterns, self._fit.within)
        groups = self._fit.posterior(table, conditional)
        centre = table.by_row(groups.means)
        residuals = conditional.complete(table.matrix - centre)

        # Expected cross-products: doubt about a group's mean reaches a row's gaps only through
        # their regression on its observed cells.
        precision, doubt = conditional.precision, groups.covariances
        passed_on = (groups.gap_covariances @ precision @ doubt).sum(axis=0)
        within = residuals @ residuals.T + groups.gap_covariances.sum(axis=0)
        within += np.tensordot(table.sizes, doubt, 1) - passed_on - passed_on.T
        within += conditional.sandwiches(precision @ doubt @ precision)
        between = groups.means @ groups.means.T + doubt.sum(axis=0)

        imputed = (residuals + centre)[self._patterns.gaps]
        change = np.sum((imputed - self._imputed) ** 2) / encoding.rows / encoding.width
        self._imputed = imputed
        moments = self._summary(
            "gaussian iteration",
            groups.means.sum(axis=1) / encoding.groups,
            between / encoding.groups,
            within / encoding.rows,
        )
        latest = self.changes[-1] if self.changes else None
        totals = yield Summary(moments.kind, {**moments.parts, "change": scalar(change)}, change=latest)

        image = np.concatenate([Part(totals[name], symmetric=name != MEAN).flatten() for name in moments.parts])
        self._moments = self._anderson.advance(self._moments, image)
        if not _plausible(self._layout.unflatten(self._moments)):
            self._moments = image
        self._fit = self._maximise(self._layout.unflatten(self._moments))
        self.changes.append(max(float(totals["change"]), self._anderson.residual / encoding.width))

    def result(self) -> GaussianFit:
        groups = self._fit.posterior(self._table, Conditional(self._patterns, self._fit.within))
        return self._fit.with_groups(self._table, groups.means).adapted(self._table)

    def sample(self, count: int, private: np.random.Generator) -> Steps[list[GaussianFit]]:
        """Draw parameters and group means by data augmentation, starting from the current fit.

        Sites draw their own group means and gaps privately. All draw the same parameters, from a seed
        to which each contributes, so that their m-th tables belong together.
        """
        table, encoding, fit = self._table, self._table.encoding, self._fit
        totals = yield Summary("seed", {"random number": scalar(float(private.integers(1 << 30)))})
        shared = shared_stream("parameters", int(totals["random number"]))
        fits = []
        for step in range(1, BURN_IN + count * THINNING + 1):
            conditional = Conditional(self._patterns, fit.within)
            means = fit.posterior(table, conditional).draw(private)
            if step > BURN_IN and (step - BURN_IN) % THINNING == 0:
                fits.append(fit.with_groups(table, means))
            residuals = conditional.complete(table.matrix - table.by_row(means), private)
            totals = yield self._summary(
                "posterior draw",
                means.sum(axis=1) / encoding.groups,
                means @ means.T / encoding.groups,
                residuals @ residuals.T / encoding.rows,
            )
            fit = self._perturb(self._maximise(totals), shared)
        return fits

    def _summary(self, kind: str, mean: Floats, between: Floats, within: Floats) -> Summary:
        labels = self._table.encoding.labels
        return Summary(
            kind,
            {
                MEAN: Part(mean, labels),
                BETWEEN: Part(between, labels, symmetric=True),
                WITHIN: Part(within, labels, symmetric=True),
            },
        )

    def _maximise(self, moments: Totals) -> GaussianFit:
        encoding, mean = self._table.encoding, moments[MEAN]
        width, groups = encoding.width, encoding.groups
        pull = self._prior * width / (encoding.rows + self._prior * width)
        within = (1 - pull) * moments[WITHIN] + np.diag(pull * np.diag(moments[WITHIN]) + RIDGE)

        # A few groups say little. Pull their variances together, and their correlations halfway
        # toward those within groups: sites differ partly through their mix of patients.
        between = moments[BETWEEN] - np.outer(mean, mean)
        variances = np.maximum(np.diag(between), 0)
        spread = np.sqrt((groups * variances + variances.mean() + 0.01) / (groups + 1))
        target = (_correlation(within) + np.eye(width)) / 2 * np.outer(spread, spread)
        pull = width / (groups + width)
        return GaussianFit(mean=mean, between=(1 - pull) * between + pull * target, within=within)

    def _perturb(self, mode: GaussianFit, random: np.random.RandomState) -> GaussianFit:
        encoding = self._table.encoding
        width, groups = encoding.width, encoding.groups
        within = _inverse_wishart(mode.within, max(encoding.rows - 1, width + 2) + self._prior * width, random)
        # The prior steadies correlations between groups, but each variance rests on the groups alone.
        freedom = max(groups, 3)
        spread = np.sqrt(np.diag(mode.between) * freedom / random.chisquare(freedom, width))
        between = _correlation(_inverse_wishart(mode.between, groups + 2 * width, random))
        between *= np.outer(spread, spread)
        mean = mode.mean + np.linalg.cholesky(between / groups) @ random.standard_normal(width)
        return GaussianFit(mean=mean, between=between, within=within)


def _plausible(moments: Totals) -> bool:
    """Extrapolated moments may describe no distribution at all."""
    between = moments[BETWEEN] - np.outer(moments[MEAN], moments[MEAN])
    return all(np.linalg.eigvalsh(each)[0] > -1e-9 for each in (between, moments[WITHIN]))


def _correlation(covariance: Floats) -> Floats:
    spread = np.sqrt(np.diag(covariance))
    return np.asarray(covariance / np.outer(spread, spread))


def _inverse_wishart(centre: Floats, freedom: float, random: np.random.RandomState) -> Floats:
    """By Bartlett's decomposition, spelled out so that no scipy release can make sites differ."""
    width = len(centre)
    bartlett = np.tril(random.standard_normal((width, width)), -1)
    bartlett += np.diag(np.sqrt(random.chisquare(freedom - np.arange(width))))
    root = np.linalg.solve(bartlett, np.linalg.cholesky(freedom * centre).T)
    return np.asarray(root.T @ root)
