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
from ..privacy.queries import Query, Scatter, Sum
from ..schema import Floats
from ..summary import Steps, Totals
from .rows import Rows, Whitener
from .shared import Moments

PRODUCTS, MEAN, SQUARES = "cross-products", "sum", "squares of group means"
# Shares of what the census leaves. For each round: of the group means before it, and of its cross-products.
# Rows are centred from the start, or the first total less the last would be the scatter of sites' means.
Schedule = tuple[tuple[tuple[float, ...], float], ...]
FULL: Schedule = (((0.06, 0.04), 0.1), ((0.05,), 0.11), ((), 0.17), ((), 0.36))
FOR_FEW_PATIENTS: Schedule = (((0.13,), 0.22), ((), 0.54))
FROM_A_MODEL: Schedule = (((0.1, 0.05), 0.78),)
MEANS, SPREADS = 0.04, 0.03
# With fewer sites than this outside a coalition, a sum and a sum of squares would show their means.
MIN_HIDDEN_SITES = 3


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
    last_share = budget * FULL[-1][1]
    bound = _bound(encoding.rank, patients / mechanism.noise(last_share))
    promise = _worth(encoding, patients, bound * mechanism.noise(last_share))
    afresh = promise > earlier
    schedule = (FULL if promise > 10 * encoding.rank else FOR_FEW_PATIENTS) if afresh else FROM_A_MODEL
    for number, (centres, products) in enumerate(schedule, start=1):
        whitener, last = Whitener(encoding, moments.within), number == len(schedule)
        for share in centres:
            rows.centre(mechanism, budget * share, moments.mean, whitener)
        residuals = rows.residuals(moments.mean, whitener)
        terms, doubts = whitener.whiten @ residuals, whitener.whiten @ rows.doubts(whitener)
        scatter = Scatter(terms, bound, doubts, share=budget * products, labels=encoding.labels)
        queries: dict[str, Query] = {PRODUCTS: scatter}
        if number == 1 or last:
            queries |= level_queries(rows, residuals, mechanism, budget, spreads=last)
        totals = yield from mechanism.release("noisy covariance", queries)

        noise = bound * mechanism.noise(budget * products)
        worth = _worth(encoding, patients, noise)
        surprise = (
            whitener.space @ (totals[PRODUCTS] / patients / _kept(encoding.rank, bound)) @ whitener.space
        )
        surprise -= whitener.space
        if afresh:
            step = denoised(surprise, noise / patients / math.sqrt(2), encoding.rank)
        else:
            step = surprise * worth / (worth + earlier)
        # Short steps keep what few rows can tell near zero. With many rows, they would only be a bias.
        step /= _information(encoding) ** np.clip((promise / encoding.rank - 20) / 50, 0, 1)
        values, vectors = np.linalg.eigh(np.eye(len(step)) + step)
        floor = np.clip(noise / patients * math.sqrt(encoding.rank), 0.05, 0.7)
        within = whitener.colour @ (vectors * np.maximum(values, floor)) @ vectors.T @ whitener.colour
        moments = with_levels(moments, totals, queries, encoding, patients, mechanism)
        save(moments := replace(moments, within=within, worth=earlier + worth))


def level_queries(
    rows: Rows, residuals: Floats, mechanism: Mechanism, budget: float, *, spreads: bool
) -> dict[str, Query]:
    """For the pooled mean, and how widely groups lie around it in each column alone."""
    table, encoding = rows.table, rows.table.encoding
    terms = residuals + table.by_row(rows.offsets) * ~rows.patterns.gaps
    bound = math.sqrt(encoding.rank + 2 * math.sqrt(2 * encoding.rank))
    queries: dict[str, Query] = {MEAN: Sum(terms, bound, share=budget * MEANS, labels=encoding.labels)}
    if spreads and mechanism.honest >= MIN_HIDDEN_SITES:
        squares = table.by_row(rows.offsets**2 + rows.doubt) * ~rows.patterns.gaps
        bound = 0.5 * math.sqrt(encoding.width)
        queries[SQUARES] = Sum(squares, bound, share=budget * SPREADS, labels=encoding.labels)
    return queries


def with_levels(
    moments: Moments,
    totals: Totals,
    queries: dict[str, Query],
    encoding: Encoding,
    patients: float,
    mechanism: Mechanism,
) -> Moments:
    """Take in the totals of `level_queries`, each by this run's share of all patients and by its noise."""
    observed, weight = patients * observed_shares(encoding), min(patients / max(encoding.rows, 1), 1)

    def gains(name: str) -> Floats:
        noise = queries[name].sensitivity * mechanism.noise(queries[name].share) / observed
        # The first estimate is only rough. A later one is worth as much as the last, or a little more.
        doubt = np.hypot(noise, 0.05) if moments.worth else 0.2
        return np.asarray(weight / (1 + (noise / doubt) ** 2))

    if MEAN in queries:
        moments = replace(moments, mean=moments.mean + gains(MEAN) * totals[MEAN] / observed)
    if SQUARES in queries:
        between = moments.between + gains(SQUARES) * (totals[SQUARES] / observed - moments.between)
        moments = replace(moments, between=np.maximum(between, 0))
    return moments


def observed_shares(encoding: Encoding) -> Floats:
    return np.maximum(encoding.observed_shares, 0.1)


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


def _worth(encoding: Encoding, patients: float, noise: float) -> float:
    seen = float(observed_shares(encoding).mean()) ** 2
    return seen / (1 / patients + (noise / patients) ** 2 / 2 / seen)


def denoised(surprise: Floats, noise: float, dimensions: int) -> Floats:
    """Shrink the eigenvalues: all by James and Stein's rule, but less if noise alone could not reach them."""
    values, vectors = np.linalg.eigh(surprise)
    overall = 1 - noise**2 * dimensions * (dimensions + 1) / max(float(values @ values), 1e-300)
    beyond = np.sqrt(np.maximum(1 - 4 * noise**2 * dimensions / np.maximum(values**2, 1e-300), 0))
    return np.asarray((vectors * values * np.maximum(overall, beyond)) @ vectors.T)
