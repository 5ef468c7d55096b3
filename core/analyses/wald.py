"""Joint tests that all of a term's coefficients are zero."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..schema import Floats
from .answer import Table

Blocks = Mapping[str, Sequence[int]]


def joint_tests(blocks: Blocks, beta: Floats, covariance: Floats, freedom: float) -> Table:
    """Wald's F. `freedom` may be infinite. Coefficients that have no estimate or variance are left out."""
    return pooled_tests(blocks, beta[None], covariance, freedom)


def pooled_tests(blocks: Blocks, betas: Floats, within: Floats, freedom: float) -> Table:
    """D1 of Li, Raghunathan and Rubin (1991), from (draws, terms) and the mean covariance of a draw."""
    known, rows = np.isfinite(betas[0]) & (np.diag(within) > 0), Table()
    for name, block in blocks.items():
        at = [k for k in block if known[k]]
        # With no more clusters than coefficients, a robust covariance is singular.
        if not 0 < len(at) <= freedom:
            continue
        errors, draws = np.sqrt(np.diag(within)[at]), len(betas)
        precision = np.linalg.pinv(within[np.ix_(at, at)] / np.outer(errors, errors), hermitian=True)
        mean = (scaled := betas[:, at] / errors).mean(axis=0)
        deviations = scaled - scaled[0] - (scaled - scaled[0]).mean(axis=0)  # Exactly 0 for like draws.
        between = np.sum(deviations @ precision * deviations) / max(draws - 1, 1)
        increase = float((1 + 1 / draws) * between / len(at))
        statistic = float(mean @ precision @ mean / (1 + increase) / len(at))
        df2 = _denominator(len(at), draws, increase, freedom) if draws > 1 else freedom
        p = fdtrc(len(at), df2, statistic) if np.isfinite(df2) else chdtrc(len(at), len(at) * statistic)
        rows.append(
            {
                "term": name,
                "statistic": statistic,
                "df1": len(at),
                "df2": df2,
                "p.value": float(p),
                "riv": increase,
            }
        )
    return rows


def _denominator(terms: int, draws: int, increase: float, complete: float) -> float:
    """Reiter's (2007) degrees of freedom. Where those are undefined, the large-sample ones, capped."""
    t, observed = terms * (draws - 1), (complete + 1) / (complete + 3) * complete
    a = increase * t / max(t - 2, 1)
    c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if t <= 4 or c2 <= 0:
        inverse = 1 / max(increase, 1e-12)
        few = t * (1 + 1 / terms) * (1 + inverse) ** 2 / 2
        return min(few if t <= 4 else 4 + (t - 4) * (1 + (1 - 2 / t) * inverse) ** 2, observed)
    series = c1 / (1 + a) ** 2 + (8 * c1 / c2 + 4) / (1 + a) + 4 / c1 + 16 * c1 / c2**2 + 8 / c2
    return 4 + c2 / (1 + a**2 * series / (t - 4))
