"""Rubin's rules, with Barnard and Rubin's degrees of freedom."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr, stdtrit

from ..schema import Floats
from .answer import Table
from .newton import Estimate


def pool(labels: Sequence[str], estimates: Floats, variances: Floats, freedom: Floats | float) -> Table:
    """From (draws, terms), and the degrees of freedom with complete data. One row alone is not pooled."""
    draws, total, fmi = len(estimates), variances.mean(axis=0), np.full(len(labels), np.nan)
    with np.errstate(all="ignore"):
        if draws > 1:
            between = (1 + 1 / draws) * estimates.var(axis=0, ddof=1)
            total = total + between
            share = between / total
            observed = (freedom + 1) / (freedom + 3) * freedom * (1 - share)
            freedom = 1 / (share**2 / (draws - 1) + 1 / observed)
            fmi = share + (1 - share) * 2 / (freedom + 3)
        mean, error = estimates.mean(axis=0), np.sqrt(total)
        margin = stdtrit(freedom, 0.975) * error
        columns = {
            "estimate": mean,
            "std.error": error,
            "statistic": mean / error,
            "df": freedom + 0 * mean,
            "p.value": 2 * stdtr(freedom, -np.abs(mean / error)),
            "conf.low": mean - margin,
            "conf.high": mean + margin,
            "fmi": fmi,
        }
    return [
        {"term": label, **{name: float(each[k]) for name, each in columns.items()}}
        for k, label in enumerate(labels)
    ]


def pool_estimates(labels: Sequence[str], estimates: Sequence[Estimate]) -> Table:
    """An aliased term gets NaN."""
    known = np.where(np.all([each.estimable for each in estimates], axis=0), 1, np.nan)
    within = np.mean([np.diag(each.covariance) for each in estimates], axis=0)
    betas = np.vstack([each.betas for each in estimates])
    freedom = max(float(np.mean([each.freedom for each in estimates])), 1)
    return pool(labels, known * betas, np.tile(known * within, (len(betas), 1)), freedom)


def total_covariance(estimate: Estimate) -> Floats:
    draws, known = len(estimate.betas), np.where(estimate.estimable, 1, np.nan)
    deviations = estimate.betas - estimate.beta
    between = deviations.T @ deviations / max(draws - 1, 1)
    return np.asarray((estimate.covariance + (1 + 1 / draws) * between) * np.outer(known, known))
