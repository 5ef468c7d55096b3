"""The gaussian model, with a forest for each column that corrects its predictions."""

from typing import Literal

import numpy as np
from pydantic import Field

from ...cells import fingerprints
from ...randomness import shared_stream
from ...schema import Flags, Floats, Indices
from ..encoding import Encoding, Fills, Table, Variable
from ..gaussian.conditional import encoded_gaps
from ..gaussian.fit import GaussianFit
from ..gaussian.leave_one_out import leave_one_out
from .trees import MAX_TREES, Features, Trees, grow

# A forest grows by a batch at a time, while each tree explains this share of the residuals' variance. Most
# columns have little to gain, so this halves the time, and costs a tenth of a percent of the error.
BATCH, GAIN_PER_TREE = 8, 0.0008
FEATURES_TRIED, ROWS_IN_BAG = 0.4, 0.65
# More leaves, or smaller ones, take longer and fit noise.
MIN_LEAF, MAX_LEAVES = 3, 300
MIN_ROWS, MAX_ROWS = 15, 5000
MAX_LEVELS = 30
# What is believed of a forest's weight before its out-of-bag gain is seen: a mean and a variance.
WEIGHT_PRIOR = 0.4, 0.15
MIN_WEIGHT, MAX_WEIGHT = 0.1, 1.3


class ForestFit(GaussianFit):
    method: Literal["forest"] = "forest"  # type: ignore[assignment]
    forests: dict[int, Trees] = Field(default_factory=dict)
    """By position in the schema. A column with too few values here, or nothing to gain, has none."""

    def fill(self, table: Table) -> Fills:
        encoding, fills = table.encoding, []
        means, gaps = self.means_of(table), encoded_gaps(table)
        for each, fill in zip(table.variables, super().fill(table), strict=True):
            guess = self._expected(encoding, each, fill)
            if (trees := self.forests.get(each.position)) and len(each.gaps):
                guess = guess + trees.predict(
                    _features(table, each, each.gaps, gaps, guess, means), len(guess)
                )
            if each.numeric:
                profile = encoding.profiles[each.position]
                guess = profile.logged(guess * profile.scale + profile.centre)
            else:
                guess = np.maximum(guess, 1e-9) / np.maximum(guess, 1e-9).sum(axis=0)
            fills.append(encoding.standardised(each, guess))
        return fills

    def suits(self, encoding: Encoding) -> bool:
        widths = {position: span.stop - span.start for position, _, _, span in encoding.modelled()}
        return all(
            at in widths and each.fits(encoding.width + widths[at], widths[at])
            for at, each in self.forests.items()
        )

    def _expected(self, encoding: Encoding, variable: Variable, fill: Floats) -> Floats:
        """Chances of levels; or numbers, in standard deviations of their own units."""
        units, profile = encoding.in_units(variable, fill), encoding.profiles[variable.position]
        if profile.log:  # The mean of a log-normal lies above its median.
            variance = 1 / np.linalg.inv(self.within)[variable.span, variable.span]
            units = profile.unlogged(units + variance * profile.log.scale**2 / 2)
        return (units - profile.centre) / profile.scale if variable.numeric else units


def refine(fit: GaussianFit, table: Table, seed: int) -> ForestFit:
    forest, encoding = ForestFit.model_validate(dict(fit) | {"method": "forest"}), table.encoding
    (table, turns), random, forests = _for_training(table), shared_stream("forest", seed), {}
    blind, means, gaps = leave_one_out(fit, table), forest.means_of(table), encoded_gaps(table)
    for each in table.variables:
        rows, profile = np.flatnonzero(~gaps[each.span.start]), encoding.profiles[each.position]
        rows = rows[np.argsort(turns[rows])]
        if len(rows) >= MIN_ROWS and len(profile.centre) <= MAX_LEVELS:
            guess = forest._expected(encoding, each, blind[each.span, rows])
            truth = encoding.in_units(each, table.matrix[each.span, rows])
            truth = (profile.unlogged(truth) - profile.centre) / profile.scale if each.numeric else truth
            if trees := _forest(_features(table, each, rows, gaps, guess, means), (truth - guess).T, random):
                forests[each.position] = trees
    return forest.model_copy(update={"forests": forests})


def _for_training(table: Table) -> tuple[Table, Indices]:
    """At most MAX_ROWS, and each one's turn. Both follow from the rows' values, and not from their order."""
    tickets = np.zeros(len(table), dtype=np.uint64)
    for label, values in zip(table.encoding.labels, table.matrix, strict=True):
        tickets += fingerprints.scramble(
            np.rint(1e3 * values).astype(np.int64).view(np.uint64) ^ fingerprints.of_text(label)
        )
    rows = np.argsort(fingerprints.told_apart(tickets))[:MAX_ROWS]
    turns = np.argsort(table.groups[rows], kind="stable")
    return table.subset(rows[turns]), turns


def _features(
    table: Table, variable: Variable, rows: Indices, gaps: Flags, guess: Floats, means: Floats
) -> Features:
    """The linear guess, and the row with its gaps and this column at the group's mean."""
    groups = means[:, table.groups[rows]]
    others = np.where(gaps[:, rows], groups, table.matrix[:, rows])
    others[variable.span] = groups[variable.span]
    return np.ascontiguousarray(np.vstack([others, guess]).T, dtype=np.float32)


def _forest(features: Features, residuals: Floats, random: np.random.RandomState) -> Trees | None:
    """Judged, and weighted, by how well it predicts the rows that each tree did not see."""
    rows, trees = len(features), []
    sums, counts, leaf = np.zeros_like(residuals), np.zeros((rows, 1)), max(MIN_LEAF, rows // MAX_LEAVES)
    for _ in range(MAX_TREES // BATCH):
        for _ in range(BATCH):
            inside, outside = np.split(random.permutation(rows), [int(ROWS_IN_BAG * rows)])
            trees.append(grow(features[inside], residuals[inside], leaf, FEATURES_TRIED, random))
            sums[outside] += trees[-1].value[trees[-1].apply(features[outside]), :, 0]
            counts[outside] += 1
        out_of_bag = sums / np.maximum(counts, 1)
        weight = _weight(out_of_bag, residuals)
        left = np.sum((residuals - weight * out_of_bag) ** 2)
        if left >= (1 - GAIN_PER_TREE * len(trees)) * np.sum(residuals**2):
            break
    return Trees.of(trees, weight) if weight else None


def _weight(predictions: Floats, residuals: Floats) -> float:
    """The posterior mean of the residuals' slope on the predictions; 0 if that is too small to matter."""
    products, squares = np.vecdot(predictions, residuals), np.vecdot(predictions, predictions) + 1e-12
    slope = products.sum() / squares.sum()
    variance = np.sum((products - slope * squares) ** 2) / squares.sum() ** 2
    prior_mean, prior_variance = WEIGHT_PRIOR
    weight = float((slope * prior_variance + prior_mean * variance) / (prior_variance + variance))
    return min(weight, MAX_WEIGHT) if weight > MIN_WEIGHT else 0
