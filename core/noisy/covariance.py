"""The covariance within groups, from a few rounds of clipped and noised cross-products.

Rows are whitened by the latest estimate first. The noise is then in proportion to the sampling error
in every direction, so that nearly collinear columns survive it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import chdtr

from ..methods.encoding import Encoding
from ..privacy.mechanism import Mechanism
from ..privacy.queries import Query, Scatter
from ..schema import Floats
from ..summary import Steps
from . import shares
from .levels import Levels, observed_shares
from .rows import Rows, Whitener
from .shared import Moments

PRODUCTS = "cross-products"


def learn_covariance(
    rows: Rows,
    moments: Moments,
    patients: float,
    mechanism: Mechanism,
    budget: float,
    save: Callable[[Moments], None],
) -> Steps[None]:
    """Add `patients` more to `moments`, for a share `budget`. Each improvement is saved."""
    encoding, earlier = rows.table.encoding, moments.worth
    last_share = budget * 0.36
    bound = _bound(encoding.rank, patients / mechanism.noise(last_share))
    expected = _effective_rows(encoding, patients, bound * mechanism.noise(last_share))
    afresh = expected > earlier
    schedule = shares.FULL if expected > 10 * encoding.rank else shares.FOR_FEW_PATIENTS
    schedule = schedule if afresh else shares.FROM_A_MODEL
    levels = Levels(rows, patients, mechanism, budget, times=min(len(schedule), 2))
    for number, (centres, products) in enumerate(schedule, start=1):
        whitener, last = Whitener(encoding, moments.within), number == len(schedule)
        for share in centres:
            rows.centre(mechanism, levels.left * share, moments.mean, whitener)
        residuals = rows.residuals(moments.mean, whitener)
        terms, errors = whitener.whiten @ residuals, whitener.whiten @ rows.gap_errors(whitener)
        scatter = Scatter(terms, bound, errors, share=levels.left * products, labels=encoding.labels)
        queries: dict[str, Query] = {PRODUCTS: scatter}
        if number == 1 or last:
            queries |= levels.queries(residuals, last=last)
        totals = yield from mechanism.release("noisy covariance", queries)

        noise = bound * mechanism.noise(scatter.share)
        worth = _effective_rows(encoding, patients, noise)
        excess = whitener.space @ (totals[PRODUCTS] / patients / _kept(encoding.rank, bound)) @ whitener.space
        excess -= whitener.space
        if afresh:
            step = denoised(excess, noise / patients / math.sqrt(2), encoding.rank)
        else:
            step = excess * worth / (worth + earlier)
        step /= _information(encoding) ** np.clip((expected / encoding.rank - 20) / 50, 0, 1)
        values, vectors = np.linalg.eigh(np.eye(len(step)) + step)
        floor = np.clip(noise / patients * math.sqrt(encoding.rank), 0.05, 0.7)
        within = whitener.root @ (vectors * np.maximum(values, floor)) @ vectors.T @ whitener.root
        moments = levels.updated(moments, queries, totals)
        save(moments := replace(moments, within=within, worth=earlier + worth))


def _information(encoding: Encoding) -> Floats:
    """Gaps follow the last estimate, so a total shows only this share of each entry's error.

    Kept high enough that dividing by it cannot overshoot far, even if columns go missing together.
    """
    seen = observed_shares(encoding)
    both = np.maximum(np.outer(seen, seen), np.minimum.outer(seen, seen) / 1.5)
    np.fill_diagonal(both, seen)
    return np.asarray(np.maximum(both, 0.35))


def _bound(dimensions: int, signal: float) -> float:
    """For a whitened row's squared length. Less is clipped where the noise can be afforded."""
    return float(np.clip(0.02 * signal, 1.3 * dimensions, 10 * dimensions + 30))


def _kept(dimensions: int, bound: float) -> float:
    """The share of normal rows' variance that survives the clipping."""
    return float(chdtr(dimensions + 2, bound) + bound / dimensions * (1 - chdtr(dimensions, bound)))


def _effective_rows(encoding: Encoding, patients: float, noise: float) -> float:
    seen = float(observed_shares(encoding).mean()) ** 2
    return seen / (1 / patients + (noise / patients) ** 2 / 2 / seen)


def denoised(excess: Floats, noise: float, dimensions: int) -> Floats:
    """Shrink the eigenvalues: all by James and Stein's rule, but less if noise alone could not reach them."""
    values, vectors = np.linalg.eigh(excess)
    overall = 1 - noise**2 * dimensions * (dimensions + 1) / max(float(values @ values), 1e-300)
    beyond = np.sqrt(np.maximum(1 - 4 * noise**2 * dimensions / np.maximum(values**2, 1e-300), 0))
    return np.asarray((vectors * values * np.maximum(overall, beyond)) @ vectors.T)
