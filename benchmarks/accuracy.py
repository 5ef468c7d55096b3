"""Errors on hidden cells of real data, beside the strongest pooled imputers."""

import argparse
import time
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from . import ours, rivals
from .datasets import PAGE, draw_scores, errors, hide, hide_by_another, masks, real_data, shown
from .page import publish, table

# The slower peers take many minutes on these, so they are set beside LightGBM alone.
SURVEYS_AND_TRIALS = ("GUSTO", "IMPACT", "NMES", "MedExp", "nhefs")
# With whether the gaps are at random, or else depend on another column.
LARGE = [
    *((name, True) for name in ("rotterdam", "NMES", "MedExp", "GUSTO", "IMPACT")),
    *((name, False) for name in ("NMES", "GUSTO", "IMPACT")),
]
LARGE_RUNS = 3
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
        name: {"`auto`": scores(truth, options, errors, method="auto")}
        | {peer: rivals.scores(peer, name, truth, options) for peer in peers}
        for name, truth in data.items()
        if name not in SURVEYS_AND_TRIALS
    }
    rows = [
        {"Data": name, "Rows": f"{len(data[name]):,}"} | {label: shown(each) for label, each in row.items()}
        for name, row in found.items()
    ]
    publish(PAGE, "real", table(rows), options)
    publish(PAGE, "large", table(list(beside_lightgbm(data))), options)
    publish(PAGE, "draws", table(list(draws(data, options))), options)


def beside_lightgbm(data: dict[str, pd.DataFrame]) -> Iterator[dict[str, str]]:
    for name, at_random in (each for each in LARGE if each[0] in data):
        truth, streams = data[name], map(np.random.default_rng, range(LARGE_RUNS))
        hidden = [hide(truth, 0.1, each) if at_random else hide_by_another(truth, each) for each in streams]
        *found, seconds = np.mean([_side_by_side(truth, each) for each in hidden], axis=0)
        yield {
            "Data": name,
            "Rows": f"{len(truth):,}",
            "Gaps": "At random" if at_random else "By a column",
            **dict(zip(("`auto`", "LightGBM", "LightGBM, rounded"), map(shown, found), strict=True)),
            "CPU seconds": "{:.1f} against {:.1f}".format(*seconds),
        }


def _side_by_side(truth: pd.DataFrame, visible: pd.DataFrame) -> list[tuple[float, float]]:
    """One after the other, so that their times compare."""
    start = time.process_time()
    completed = ours.federated(visible, method="auto")[0]
    middle = time.process_time()
    boosted = rivals.boosted_trees(visible)
    seconds = middle - start, time.process_time() - middle
    whole = {name: 0 for name, each in visible.select_dtypes(float).items() if not (each.dropna() % 1).any()}
    return [*(errors(truth, visible, each) for each in (completed, boosted, boosted.round(whole))), seconds]


def draws(data: dict[str, pd.DataFrame], options: argparse.Namespace) -> Iterator[dict[str, str]]:
    for name in filter(DRAWN.__contains__, data):
        found = {
            "`auto`": scores(data[name], options, draw_scores, draws=rivals.DRAWS, method="auto"),
            "mice, CART": rivals.scores("CART", name, data[name], options),
        }
        yield {"Data": name} | {label: "{:.3f}; {:.2f}".format(*each) for label, each in found.items()}
