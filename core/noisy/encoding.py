"""The columns of the shared model, and the form in which its covariance is released."""

from collections.abc import Sequence

from ..choice.candidates import MAX_DENSE_WIDTH
from ..errors import InputError
from ..methods.encoding import Encoding
from ..methods.skew import with_logarithms
from ..methods.svd.solvers import SPARE_COLUMNS
from ..study import AUTO, Plan
from . import census

# On a narrower table, the whole matrix is hardly more to send than the power method's products.
MIN_POWER_WIDTH = 80
MAX_AUTO_RANK = 13


def factor_rank(plan: Plan) -> int | None:
    """The columns of the power method's block, or None if the whole covariance is released."""
    model, width = plan.model, plan.table.width
    wants_power = model.method == "svd" and model.solver == "power" and width >= MIN_POWER_WIDTH
    if model.draws or not (wants_power or (model.method == AUTO and width > MAX_DENSE_WIDTH)):
        if width > MAX_DENSE_WIDTH:
            raise InputError(
                f"{width} numeric columns and levels are too many for a noisy covariance, which gaussian, "
                f"the gram solver and draws need. Keep {MAX_DENSE_WIDTH}, or use svd with power and no draws."
            )
        return None
    within = MAX_AUTO_RANK if model.within == AUTO or model.method == AUTO else int(model.within)
    return min(within + SPARE_COLUMNS, width)


def pooled_encoding(plan: Plan, margins: Sequence[census.Margin], sites: int) -> Encoding:
    encoding = census.encoding_of(plan.table, margins, sites)
    return with_logarithms(encoding) if plan.model.wants_trees and factor_rank(plan) is None else encoding
