"""What the model learned from all sites: how variance splits, and which columns go together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.methods.encoding import Encoding
from ..core.methods.gaussian.fit import GaussianFit
from ..core.methods.model import Model
from ..core.methods.svd.fit import Components, SvdFit
from ..core.schema import Floats

MAX_COMPONENTS = 3
MAX_LOADINGS = 20
MAX_COLUMNS = 10
MAX_PAIRS = 10


@dataclass(frozen=True)
class Variance:
    between: float
    columns: list[tuple[str, float]]
    """For the gaussian model, the largest shares between groups."""
    explained: dict[str, float]
    """For an svd, the share of each level that its components hold."""


@dataclass(frozen=True)
class Patterns:
    """The leading components of one level."""

    level: str
    shares: list[float]
    loadings: list[tuple[str, list[float]]]
    largest: float
    abridged: bool


def labels_in_use(encoding: Encoding, completed: list[Floats]) -> list[int]:
    """The encoded columns that are numbers, or levels that occur in this table."""
    used = np.ones(encoding.width, dtype=bool)
    for position, column, profile, span in encoding.modelled():
        if not column.numeric:
            used[span] = np.isin(profile.levels, completed[position])
    return [int(j) for j in np.flatnonzero(used)]


def variance(model: Model) -> Variance | None:
    fit, encoding = model.fit, model.encoding
    if fit is None or encoding.groups < 2:
        return None
    if isinstance(fit, SvdFit):
        explained = {level: float(_shares(each).sum()) for level, each in _levels(fit).items()}
        return Variance(fit.between_share(), [], explained)
    between, total = np.diag(fit.between), np.diag(fit.between) + np.diag(fit.within)
    columns = [
        (column.name, float(between[span].sum() / total[span].sum()))
        for _, column, _, span in encoding.modelled()
    ]
    return Variance(fit.between_share(), sorted(columns, key=lambda each: -each[1])[:MAX_COLUMNS], {})


def _levels(fit: SvdFit) -> dict[str, Components]:
    return {"between": fit.between, "within": fit.within}


def _shares(components: Components) -> Floats:
    """The power solver's variances are approximate, and may add up to just over the total."""
    return components.variances / max(components.total, float(components.variances.sum()))


def patterns(model: Model, shown: Sequence[int]) -> list[Patterns]:
    if not isinstance(model.fit, SvdFit):
        return []
    levels, labels = _levels(model.fit), [model.encoding.labels[j] for j in shown]
    return [_patterns(level, each, shown, labels) for level, each in levels.items() if each.shrinkage.any()]


def _patterns(level: str, components: Components, shown: Sequence[int], labels: list[str]) -> Patterns:
    # A component that is shrunk to nothing fills nothing, and its direction may be arbitrary.
    active = np.flatnonzero(components.shrinkage)
    leading = active[:MAX_COMPONENTS]
    loadings = components.loadings[:, leading]
    # Signs are arbitrary too. Fixing them makes all sites' pages agree.
    loadings = loadings * np.sign(loadings[np.abs(loadings).round(6).argmax(axis=0), np.arange(len(leading))])
    loadings = loadings[list(shown)]
    heaviest = np.sort(np.argsort(-np.abs(loadings).max(axis=1), kind="stable")[:MAX_LOADINGS])
    return Patterns(
        level,
        shares=_shares(components)[leading].tolist(),
        loadings=[(labels[j], loadings[j].tolist()) for j in heaviest],
        largest=float(np.abs(loadings).max(initial=1e-9)),
        abridged=len(active) > len(leading) or len(labels) > len(heaviest),
    )


def correlations(model: Model, shown: Sequence[int]) -> list[tuple[str, str, float]]:
    """The strongest within groups, and just one for each pair of columns."""
    if not isinstance(model.fit, GaussianFit):
        return []
    encoding, kept = model.encoding, list(shown)
    widths = [len(profile.centre) for profile in encoding.profiles]
    owners = np.repeat(np.arange(len(widths)), widths)[kept]
    within = model.fit.within[np.ix_(kept, kept)]
    spread = np.sqrt(np.diag(within))
    matrix = np.where(owners[:, None] < owners, within / np.outer(spread, spread), 0)
    # Two levels mirror each other, and the positive correlation is the easier one to read.
    strength = np.abs(matrix) * np.where(matrix > 0, 1.01, 1)
    pairs: list[tuple[str, str, float]] = []
    while len(pairs) < MAX_PAIRS and strength.any():
        i, j = divmod(int(strength.argmax()), len(kept))
        pairs.append((encoding.labels[kept[i]], encoding.labels[kept[j]], float(matrix[i, j])))
        strength[np.ix_(owners == owners[i], owners == owners[j])] = 0
    return sorted(pairs, key=lambda pair: -abs(pair[2]))
