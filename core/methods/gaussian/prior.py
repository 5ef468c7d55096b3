"""From summed moments to the gaussian model's parameters: their posterior mode, and draws around it."""

import numpy as np

from ...schema import Floats
from ...summary import Totals
from ..encoding import Encoding
from .fit import GaussianFit

# The pull of the within covariance toward its diagonal, in rows for each encoded column.
DEFAULT_PRIOR = 0.3
# Keeps the covariance invertible: a column's indicators are collinear.
RIDGE = 1e-4
# A level's covariances are halved if only this many rows have it.
RARE = 2

MEAN, BETWEEN, WITHIN = "mean of group means", "their cross-products", "cross-products of residuals"


class Prior:
    """Weak, and the same for any study."""

    def __init__(self, encoding: Encoding, strength: float = DEFAULT_PRIOR) -> None:
        self._encoding, self._strength = encoding, strength
        counts = np.concatenate([each.observed * each.centre for each in encoding.profiles])
        self._trust = np.where(encoding.numeric, 1, np.abs(counts) / (np.abs(counts) + RARE))

    def damp(self) -> None:
        """Trust the covariances of columns with many gaps less."""
        self._trust = self._trust * (1 - self._encoding.damping * (1 - self._encoding.observed_shares))

    def maximise(self, moments: Totals) -> GaussianFit:
        encoding, mean = self._encoding, moments[MEAN]
        pull = self._strength * encoding.width / (encoding.rows + self._strength * encoding.width)
        within = (1 - pull) * np.outer(self._trust, self._trust) * moments[WITHIN]
        np.fill_diagonal(within, np.diag(moments[WITHIN]) + RIDGE)
        between = self._steadied(moments[BETWEEN] - np.outer(mean, mean), within)
        return GaussianFit(mean=mean, between=between, within=within)

    def _steadied(self, between: Floats, within: Floats) -> Floats:
        """A few groups say little, so their correlations are pulled halfway toward those within groups.

        Sites differ partly through their mix of patients.
        """
        width, groups = self._encoding.width, self._encoding.groups
        spread = np.sqrt(self._steady_variances(np.maximum(np.diag(between), 0)))
        target = (correlation(within) + np.eye(width)) / 2 * np.outer(spread, spread)
        pull = width / (groups + width)
        return np.asarray((1 - pull) * between + pull * target)

    def _steady_variances(self, variances: Floats) -> Floats:
        """Between groups. They are pulled together."""
        groups = self._encoding.groups
        return np.asarray((groups * variances + variances.mean() + 0.01) / (groups + 1))

    def perturb(self, mode: GaussianFit, widest: Floats, random: np.random.RandomState) -> GaussianFit:
        encoding = self._encoding
        width, groups = encoding.width, encoding.groups
        within = inverse_wishart(
            mode.within, max(encoding.rows - 1, width + 2) + self._strength * width, random
        )
        # The prior steadies correlations between groups, but each variance rests on the groups alone.
        # Its freedom lies between those of a flat prior on the spread and on the spread's logarithm.
        spread = np.sqrt(np.diag(mode.between) * groups / random.chisquare(max(groups - 1.5, 1), width))
        spread = np.minimum(spread, widest)
        between = correlation(inverse_wishart(mode.between, groups + 2 * width, random))
        between *= np.outer(spread, spread)
        mean = mode.mean + np.linalg.cholesky(between / groups) @ random.standard_normal(width)
        return GaussianFit(mean=mean, between=between, within=within)


def correlation(covariance: Floats) -> Floats:
    spread = np.sqrt(np.diag(covariance))
    return np.asarray(covariance / np.outer(spread, spread))


def inverse_wishart(centre: Floats, freedom: float, random: np.random.RandomState) -> Floats:
    """By Bartlett's decomposition, spelled out so that no scipy release can make sites differ."""
    width = len(centre)
    bartlett = np.tril(random.standard_normal((width, width)), -1)
    bartlett += np.diag(np.sqrt(random.chisquare(freedom - np.arange(width))))
    root = np.linalg.solve(bartlett, np.linalg.cholesky(freedom * centre).T)
    return np.asarray(root.T @ root)
