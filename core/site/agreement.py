"""Whether sites have made the same model of the same totals."""

import numpy as np

from ..methods.gaussian.fit import GaussianFit
from ..noisy.shared import SharedModel
from ..schema import Floats
from .imputation import Imputation


def of_exact_run(imputation: Imputation) -> str:
    fit = imputation.learned.model.fit
    estimates = [float(row["estimate"]) for each in imputation.answers for row in each.pooled]
    if fit is None:
        return _digest(np.array(estimates))
    # Loadings are known only up to a rotation.
    within = fit.within if isinstance(fit, GaussianFit) else fit.within.loadings**2 @ fit.within.shrinkage
    return _digest(fit.mean, within, np.array(estimates))


def of_noisy_run(model: SharedModel) -> str:
    variances = np.sum(model.within**2, axis=-1) if model.factored else model.within
    return _digest(model.mean, variances, *(each.beta for each in model.regressions.values()))


def _digest(*arrays: Floats) -> str:
    """Coarse, so that machines which only round differently agree."""
    sizes = (np.abs(np.nan_to_num(each)).ravel() for each in arrays)
    return " ".join(
        f"{np.log1p(each) @ np.linspace(1, 2, len(each)) / max(len(each), 1):.4f}" for each in sizes
    )
