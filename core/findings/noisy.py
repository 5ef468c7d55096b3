"""Setting a site's table beside noisy counts. Each test allows for the noise, however large it is."""

import numpy as np

from ..methods.histogram import bins_of
from ..methods.possible import ENOUGH
from ..schema import Floats

# In standard deviations of the noise. Smaller would find other units among fewer patients, and false ones.
CERTAIN = 5.0
# Pounds are 2.2 kilograms.
MIN_FACTOR = 1.8
# The others must have this many times as many patients unlike this site's as like them. Of the latter,
# so many standard deviations are put down to the noise.
OUTNUMBERED, BY_CHANCE = 4, 1.5
# The factors that are tried, by their logarithms to base 2: from a millionth to a million.
SHIFTS = np.arange(-20, 20.1, 0.25)
MAX_VALUES = 500

NoisyCounts = tuple[Floats, float, Floats]
"""For one column: the counts of its levels or bins, the standard deviation of each, and the bins' edges."""


def factor_apart(seen: Floats, weight: float, pooled: NoisyCounts) -> float | None:
    """The factor that turns this site's values into the other sites', if they plainly need one.

    The others' counts are matched against the site's own shape, at each factor. `weight` is that of a row.
    """
    counts, noise, edges = pooled
    width = len(counts)
    others = counts - weight * np.bincount(bins_of(seen, edges), minlength=width)
    sizes = seen[seen > 0][:: len(seen) // MAX_VALUES + 1]
    if len(sizes) < ENOUGH or len(np.unique(sizes)) <= 5 or seen.min() < 0:
        return None
    shapes = np.array([np.bincount(bins_of(sizes * 2**each, edges), minlength=width) for each in SHIFTS])
    shapes = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
    # Where values are widely spread, sites differ by large factors for good reasons.
    spread = np.log2(sizes).std()
    near = np.abs(SHIFTS) <= max(np.log2(MIN_FACTOR), spread)
    scores = shapes @ others / noise
    best = scores.argmax()
    alike = (scores - scores[best] * (shapes @ shapes[best]))[near].max()
    plain = max(scores[best], 0) ** 2 - max(scores[near].max(), 0) ** 2 > CERTAIN**2
    if not (plain and abs(SHIFTS[best]) > 2 * spread and scores[best] > OUTNUMBERED * (alike - BY_CHANCE)):
        return None
    return float(2 ** np.median(SHIFTS[np.isclose(scores, scores[best])]))


def levels_apart(own: Floats, pooled: NoisyCounts) -> bool:
    """Whether the other sites plainly use other levels than this one's."""
    counts, noise, _ = pooled
    others, ours = (counts - own) / noise, own > 0
    if ours.all() or ours.sum() < 2:
        return False
    alike, unlike = others[ours].sum(), others[~ours].sum()
    return bool(
        unlike - max(alike, 0) > CERTAIN * np.sqrt((~ours).sum())
        and unlike > OUTNUMBERED * (alike - BY_CHANCE * np.sqrt(ours.sum()))
    )
