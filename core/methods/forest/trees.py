"""Regression trees: grown by scikit-learn, and kept as plain arrays."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...records import PackedFloats, PackedIndices
from ...schema import Floats, Indices, Record

Features = NDArray[np.float32]
"""(rows, features)."""

# No run writes more, and a stored model that has more is refused: they bound the time that a row can take.
MAX_TREES, MAX_NODES = 48, 1000


def grow(features: Features, targets: Floats, leaf: int, share: float, random: np.random.RandomState) -> Any:
    """scikit-learn's own tree structure. Each split tries a `share` of the features."""
    from sklearn import config_context
    from sklearn.tree import DecisionTreeRegressor

    # The checks would take longer than growing a small tree does.
    with config_context(skip_parameter_validation=True, assume_finite=True):
        tree = DecisionTreeRegressor(min_samples_leaf=leaf, max_features=share, random_state=random)
        return tree.fit(features, targets, check_input=False).tree_


class Trees(Record):
    """Their nodes, one tree after another. A node's left child is the next node."""

    roots: PackedIndices
    features: PackedIndices
    """-1 at a leaf."""
    thresholds: PackedFloats
    rights: PackedIndices
    """The right child; or at a leaf, its row in `values`."""
    values: PackedFloats

    @classmethod
    def of(cls, trees: Sequence[Any], weight: float) -> Self:
        sizes = [each.node_count for each in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        features = np.concatenate([each.feature for each in trees]).clip(-1)
        rights = np.concatenate([each.children_right for each in trees]) + np.repeat(roots, sizes)
        leaves = features < 0
        rights[leaves] = np.arange(leaves.sum())
        return cls(
            roots=roots,
            features=features,
            thresholds=np.concatenate([each.threshold for each in trees]),
            rights=rights,
            values=np.concatenate([each.value[:, :, 0] for each in trees])[leaves] * weight / len(trees),
        )

    def predict(self, features: Features, outputs: int) -> Floats:
        """(outputs, rows): the sum over the trees."""
        total, values = np.zeros((len(features), outputs)), self.values.reshape(-1, outputs)
        for rows in np.array_split(np.arange(len(features)), len(features) // 2000 + 1):
            total[rows] = values[self._leaves(features[rows])].sum(axis=0, dtype=float)
        return total.T

    def _leaves(self, features: Features) -> Indices:
        """(trees, rows)."""
        nodes = np.repeat(self.roots.astype(np.intp), len(features))
        walking = np.flatnonzero(self.features[nodes] >= 0)
        while len(walking):
            at = nodes[walking]
            left = features[walking % len(features), self.features[at]] <= self.thresholds[at]
            nodes[walking] = at = np.where(left, at + 1, self.rights[at])
            walking = walking[self.features[at] >= 0]
        return self.rights[nodes].astype(np.intp).reshape(len(self.roots), len(features))

    def fits(self, features: int, outputs: int) -> bool:
        """Whether every walk stays within its own tree, and ends as soon as in a forest that a run grew."""
        count, leaves = len(self.features), self.features < 0
        sizes = np.asarray(np.diff(self.roots, append=count), dtype=np.intp)
        if not (
            0 < len(sizes) <= MAX_TREES
            and self.roots[0] == 0
            and ((sizes > 0) & (sizes <= MAX_NODES)).all()
            and len(self.thresholds) == len(self.rights) == count
            and len(self.values) == leaves.sum() * outputs
        ):
            return False
        inside = (self.rights > np.arange(count) + 1) & (self.rights < np.repeat(self.roots + sizes, sizes))
        ends = (self.rights >= 0) & (self.rights < leaves.sum())
        return bool(np.where(leaves, ends, inside & (self.features < features)).all())
