"""How far the sites' slopes differ. A site's own is one Newton step from the joint one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...schema import Flags, Floats
from ...summary import Part, Steps, Summary
from .. import rubin
from ..answer import Table
from ..families import Likelihood
from ..newton import KIND, Estimate, own_covariance

# Sums of what a site hardly knows must still fit the encryption's range.
LARGEST = 1e50


@dataclass(frozen=True)
class Spread:
    """For each term."""

    sites: Floats
    tau2: Floats
    i2: Floats


class OwnSlopes:
    """This site's part. It averages over the draws before anything is summed."""

    def __init__(
        self, labels: Sequence[str], betas: Floats, own: Sequence[Likelihood], recorded: Flags | bool = True
    ) -> None:
        """`own` are the likelihoods at `betas`. Terms that the site has not `recorded` say nothing of it."""
        self._labels, self._betas = labels, betas
        found = [(*own_covariance(each), each.scores.sum(axis=1)) for each in own]
        self._usable = recorded & np.all([usable for _, usable, _ in found], axis=0)
        self._offsets = np.array([covariance @ score for covariance, _, score in found])
        self._variances = np.where(self._usable, [np.diag(each) for each, _, _ in found], np.inf)

    def add_up(self) -> Steps[Floats]:
        """One round, whose totals are for `spread`."""
        weights = 1 / self._variances
        return self._summed({"sites": self._usable + 0 * weights, "squared weights": weights**2}, weights)

    def spread(self, totals: Floats, joint: Estimate) -> Spread:
        """DerSimonian and Laird's τ². `joint` is one step on from the betas."""
        sites, squared, weights, first, second = totals
        # What all sites' slopes have in common in a draw is no difference between them.
        common = (joint.betas - self._betas).var(axis=0)
        with np.errstate(all="ignore"):
            q = (second - first**2 / weights - weights * common) / joint.dispersion
            excess = np.where(sites > 1, np.maximum(q - sites + 1, 0), 0)
            tau2 = np.nan_to_num(excess * joint.dispersion / (weights - squared / weights))
            return Spread(sites, tau2, np.nan_to_num(excess / q))

    def random_effects(self, spread: Spread, joint: Estimate, repeats: int = 1) -> Steps[Table]:
        """One round. With Hartung and Knapp's variance, where that is the larger."""
        weights, first, second = yield from self._summed(
            {}, 1 / (self._variances * joint.dispersion + spread.tau2)
        )
        known = np.where((spread.sites > 1) & joint.estimable, 1, np.nan)
        with np.errstate(all="ignore"):
            variances = known * np.maximum((second - first**2 / weights) / (spread.sites - 1), 1) / weights
            means = known * np.tile(self._betas + first / weights, (repeats, 1))
        rows = rubin.pool(self._labels, means, variances + 0 * means, spread.sites - 1)
        tau2, i2 = (known * spread.tau2).tolist(), (known * spread.i2).tolist()
        return [row | {"tau2": tau2[k], "I2": i2[k]} for k, row in enumerate(rows)]

    def _summed(self, more: dict[str, Floats], weights: Floats) -> Steps[Floats]:
        sums = more | {
            "weights": weights,
            "times estimates": weights * self._offsets,
            "times their squares": weights * self._offsets**2,
        }
        parts = {
            name: Part(np.clip(each.mean(axis=0), -LARGEST, LARGEST), self._labels)
            for name, each in sums.items()
        }
        totals = yield Summary(KIND, parts, wide=True)
        return np.array([totals[name] for name in sums])
