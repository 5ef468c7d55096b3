"""The leading components of a wide table, by Hardt and Price's noisy power method."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..methods.svd.solvers import orthonormal
from ..privacy.queries import Products, Query
from ..randomness import shared_stream
from ..summary import Steps
from .means import Means, observed_shares
from .rows import TYPICAL_SQUARE, Intake
from .shared import BETWEEN, Moments
from .shares import CENTRES, ROUNDS

PRODUCTS = "cross-products times probe"
# How far the earlier components outweigh the random start, which lets new directions in.
WARM_START = 10


def learn_components(intake: Intake, moments: Moments, save: Callable[[Moments], None]) -> Steps[None]:
    """Like `learn_covariance`, for a factor with as many columns as `moments.within`."""
    rows, patients, mechanism, encoding = intake.rows, intake.patients, intake.mechanism, intake.encoding
    earlier = moments.within
    width, rank = earlier.shape
    means = Means(intake, times=1)
    rows.centre(mechanism, means.left * CENTRES, moments.mean, None)
    residuals, seen = rows.residuals(moments.mean), observed_shares(encoding)[:, None]
    terms, length = residuals / seen, float(np.mean(1 / seen)) * encoding.rank
    block = orthonormal(WARM_START * earlier + shared_stream("probe").standard_normal((width, rank)))
    captured, extra = rank * length / width, means.queries(residuals, last=True)
    for share in ROUNDS:
        # A row's term is ‖x‖·‖Vᵀx‖ long, far less than ‖x‖².
        bound = TYPICAL_SQUARE * math.sqrt(length * captured)
        product = Products(terms, bound, block.T @ terms, share=means.left * share, labels=encoding.labels)
        queries: dict[str, Query] = {PRODUCTS: product, **extra}
        totals = yield from mechanism.release("noisy power step", queries)
        moments, extra = means.updated(moments, totals), {}
        # Dividing by the observed share is right off the diagonal, and once too often on it.
        image = totals[PRODUCTS] / patients - (1 - BETWEEN) * (1 / seen - 1) * block
        block = orthonormal(image)
        vectors, sizes, _ = np.linalg.svd(image, full_matrices=False)
        noise = (bound * mechanism.noise(means.left * share) / patients) ** 2 * (width**0.5 + rank**0.5) ** 2
        variances = np.sqrt(np.maximum(sizes**2 - noise, 0))
        captured = float(np.clip(variances.sum(), rank / 2, length))

    # Only part of each direction is signal.
    factor = vectors * np.sqrt(variances) * variances / np.maximum(sizes, 1e-300)
    weight = patients / (patients + moments.effective_rows)
    both = np.hstack([math.sqrt(weight) * factor, math.sqrt(1 - weight) * earlier])
    vectors, sizes, _ = np.linalg.svd(both, full_matrices=False)
    save(
        replace(moments, within=(vectors * sizes)[:, :rank], effective_rows=moments.effective_rows + patients)
    )
