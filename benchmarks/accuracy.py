"""Errors on hidden cells of real data, beside the strongest pooled imputers."""

import argparse
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

from . import ours, rivals
from .datasets import PAGE, draw_scores, errors, masks, real_data
from .page import publish, table

OURS = {
    "`auto`": {"method": "auto"},
    "`auto`, ε = 3": {"method": "auto", "epsilon": 3},
    "`gaussian`": {"method": "gaussian"},
    "`svd`": {"method": "svd"},
}
# mice takes many minutes where there are many groups.
DRAWN = ("heart", "opt", "Exam", "lung", "pbcseq", "rotterdam")


def scores(
    truth: pd.DataFrame,
    options: argparse.Namespace,
    score: Callable[..., tuple[float, float]],
    **settings: object,
) -> list[float]:
    """Like `rivals.scores`."""
    rows = []
    for visible in masks(truth, options):
        start = time.process_time()
        completed, *draws = ours.federated(visible, **settings)
        seconds = time.process_time() - start
        rows.append([*score(truth, visible, draws or completed), seconds])
    return np.mean(rows, axis=0).tolist()


def run(options: argparse.Namespace) -> None:
    data, peers = real_data(options), ["Forests", "LightGBM", *["HyperImpute"] * bool(options.hyperimpute)]
    found = {
        name: {label: scores(truth, options, errors, **settings) for label, settings in OURS.items()}
        | {peer: rivals.scores(peer, name, truth, options) for peer in peers}
        for name, truth in data.items()
    }
    means = {label: np.mean([each[label] for each in found.values()], axis=0) for label in [*OURS, *peers]}
    rows = [
        {"Data": name, "Rows": f"{len(data[name]):,}" if name in data else ""}
        | {label: "{:.3f} / {:.3f}".format(*each) for label, each in row.items()}
        for name, row in (found | {"**Mean**": means}).items()
    ]
    publish(PAGE, "real", table(rows), options)
    rows = [
        {"Data": name}
        | {label: f"{found[name][label][2]:.1f}" for label in ("`auto`", "`auto`, ε = 3", *peers)}
        for name, truth in data.items()
        if len(truth) > 1900
    ]
    publish(PAGE.with_name("benchmarks.md"), "real", table(rows), options)

    rows = []
    for name in filter(DRAWN.__contains__, data):
        draws = {
            label: scores(data[name], options, draw_scores, draws=rivals.DRAWS, **OURS[label])
            for label in list(OURS)[:2]
        }
        draws["mice, CART"] = rivals.scores("CART", name, data[name], options)
        rows.append({"Data": name} | {label: "{:.3f}; {:.2f}".format(*each) for label, each in draws.items()})
    publish(PAGE, "draws", table(rows), options)
