"""The leading components of a wide table, by Hardt and Price's noisy power method."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..methods.svd.solvers import orthonormal
from ..privacy.mechanism import Mechanism
from ..privacy.queries import Products, Query
from ..randomness import shared_stream
from ..summary import Steps
from .covariance import level_queries, observed_shares, with_levels
from .rows import Rows
from .shared import Moments

PRODUCTS = "cross-products times probe"
# Shares of what the census leaves: for the group means, and for each round.
CENTRES, ROUNDS = 0.12, (0.1, 0.1, 0.12, 0.16, 0.33)


def learn_components(
    rows: Rows,
    moments: Moments,
    patients: float,
    mechanism: Mechanism,
    budget: float,
    save: Callable[[Moments], None],
) -> Steps[None]:
    """Like `learn_covariance`, for a factor with as many columns as `moments.within`."""
    encoding, earlier = rows.table.encoding, moments.within
    width, rank = earlier.shape
    rows.centre(mechanism, budget * CENTRES, moments.mean, None)
    residuals, seen = rows.residuals(moments.mean), observed_shares(encoding)[:, None]
    terms, length = residuals / seen, float(np.mean(1 / seen)) * encoding.rank
    block = orthonormal(10 * earlier + shared_stream("probe").standard_normal((width, rank)))
    captured, extra = rank * length / width, level_queries(rows, residuals, mechanism, budget, spreads=True)
    for share in ROUNDS:
        # A row's term is ‖x‖·‖Vᵀx‖ long, far less than ‖x‖².
        bound = 1.3 * math.sqrt(length * captured)
        product = Products(terms, bound, block.T @ terms, share=budget * share, labels=encoding.labels)
        queries: dict[str, Query] = {PRODUCTS: product, **extra}
        totals = yield from mechanism.release("noisy power step", queries)
        moments, extra = with_levels(moments, totals, queries, encoding, patients, mechanism), {}
        # Dividing by the observed share is right off the diagonal, and once too often on it.
        image = totals[PRODUCTS] / patients - 0.8 * (1 / seen - 1) * block
        block = orthonormal(image)
        vectors, sizes, _ = np.linalg.svd(image, full_matrices=False)
        noise = (bound * mechanism.noise(budget * share) / patients) ** 2 * (width**0.5 + rank**0.5) ** 2
        variances = np.sqrt(np.maximum(sizes**2 - noise, 0))
        captured = float(np.clip(variances.sum(), rank / 2, length))

    # Only part of each direction is signal.
    factor = vectors * np.sqrt(variances) * variances / np.maximum(sizes, 1e-300)
    weight = patients / (patients + moments.worth)
    both = np.hstack([math.sqrt(weight) * factor, math.sqrt(1 - weight) * earlier])
    vectors, sizes, _ = np.linalg.svd(both, full_matrices=False)
    save(replace(moments, within=(vectors * sizes)[:, :rank], worth=moments.worth + patients))
