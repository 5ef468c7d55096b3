"""A category that a whole group lacks: the group cannot check the model's guess at its shares.

So that guess is moved toward the commonest level, which is the fill that needs no model. A row then gets
another level only on evidence that outweighs the doubt about its group. Draws are not moved.
"""

import numpy as np

from ...schema import Floats
from ..encoding import Table
from .fit import GroupPosterior

# In posterior standard deviations: a one-sided 95% limit. More gives up the gain at typical sites, to lose
# less at unusual ones.
CAUTION = 1.645
# A group of this many rows is moved half as far, as many small groups' errors average out.
HALF_CAUTION = 10


def cautious_means(table: Table, posterior: GroupPosterior) -> Floats:
    means, encoding = posterior.means.copy(), table.encoding
    spreads = np.sqrt(np.diagonal(posterior.covariances, axis1=1, axis2=2)).T
    for each in (each for each in table.variables if not each.numeric):
        gaps = np.bincount(table.groups[each.gaps], minlength=len(table.sizes))
        lacking = gaps == table.sizes
        shares, commonest = (
            encoding.in_units(each, means[each.span, lacking]),
            encoding.centre[each.span].argmax(),
        )
        caution = CAUTION * gaps[lacking] / (gaps[lacking] + HALF_CAUTION)
        rise = caution * (spreads[each.span, lacking] * encoding.scale[each.span, None])[commonest]
        moved = rise / np.maximum(1 - shares[commonest], rise)
        shares *= 1 - moved
        shares[commonest] += moved
        means[each.span, lacking] = encoding.standardised(each, shares)
    return means
