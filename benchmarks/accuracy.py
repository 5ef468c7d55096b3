"""Errors on hidden cells of real data."""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from . import peers
from .datasets import PAGE, errors, hide, real_data
from .page import publish, table

MASKS, MANY_MASKS = 5, 25
IMPUTERS: dict[str, peers.Imputer] = {
    "Mean, mode": peers.mean,
    "`svd` (2, 2)": peers.multilevel,
    "`svd`, auto ranks": partial(peers.multilevel, n_between="auto", n_within="auto"),
    "`gaussian`": partial(peers.multilevel, method="gaussian"),
    "`auto`": partial(peers.multilevel, method="auto"),
    "Forests": peers.forests,
}
# The data sets, and the imputers of ours, that can be set beside the page's quoted figures.
QUOTED_DATA = ("heart", "opt", "Exam")
QUOTED_IMPUTERS = ("Mean, mode", "`svd` (2, 2)", "`auto`")


def scores(truth: pd.DataFrame, impute: peers.Imputer, masks: int) -> pd.DataFrame:
    masked = (hide(truth, 0.1, np.random.default_rng(seed)) for seed in range(masks))
    return pd.DataFrame(errors(truth, visible, impute(visible)) for visible in masked)


def run(options: argparse.Namespace) -> None:
    masks, many = (1, 2) if options.quick else (MASKS, MANY_MASKS)
    data, rows, pair = real_data(options.heart), [], "{:.3f} / {:.3f}".format
    for name, truth in data.items():
        means = {label: pair(*scores(truth, impute, masks).mean()) for label, impute in IMPUTERS.items()}
        rows.append({"Data": name, "Rows": len(truth), **means})
    publish(PAGE, "real", table(rows), options)

    rows = []
    for name in filter(data.__contains__, QUOTED_DATA):
        measured = {label: scores(data[name], IMPUTERS[label], many) for label in QUOTED_IMPUTERS}
        means = {label: pair(*each.mean()) for label, each in measured.items()}
        rows.append({"Data": name, **means, "Noise of 5 masks": pair(*measured["`auto`"].std() / MASKS**0.5)})
    publish(PAGE, "many-masks", table(rows), options)
