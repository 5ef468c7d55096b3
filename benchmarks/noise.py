"""Whether a site loses by joining: beside its own rows alone, and on columns that it lacks."""

import argparse
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from cipherfill.core.schema import Floats

from . import ours, peers
from .datasets import PAGE, errors, hide, hide_columns, real_data, sample, shown
from .page import publish, table
from .simulated import seeded_noise

Data = dict[str, pd.DataFrame]
Rows = Iterator[dict[str, str]]

EPSILONS = (3, 1)
RUNS = 5
# Data sets, and the most rows of each. Small and wide tables are where a site is likeliest to lose.
SCATTERED = [("GUSTO", 300), ("nhefs", 400), ("heart", 920), ("nhefs", 1000), ("IMPACT", 2000)]
ABSENT = [("penguins", 344), ("CASchools", 420), ("opt", 823), ("heart", 920), ("nhefs", 1000)]
LARGE = [("IMPACT", 2000), ("GUSTO", 2000), ("rotterdam", 2982)]
RESERVE = 0.6


def run(options: argparse.Namespace) -> None:
    data = real_data(options)
    for name, section in (("noise", scattered), ("absent", absent), ("reserve", reserve)):
        with seeded_noise():
            publish(PAGE, name, table(list(section(data, options))), options)


def scattered(data: Data, options: argparse.Namespace) -> Rows:
    for row, truth in _samples(data, SCATTERED):
        masks = [hide(truth, 0.1, random) for random in _streams(RUNS, options)]
        alone = _mean_errors(truth, masks, ours.alone, method="auto")
        row["Alone"] = shown(alone)
        for epsilon in EPSILONS:
            found = _mean_errors(truth, masks, ours.simulated, method="auto", epsilon=epsilon)
            row[f"ε = {epsilon}"] = _against(found, alone)
        yield row


def absent(data: Data, options: argparse.Namespace) -> Rows:
    for row, truth in _samples(data, ABSENT + LARGE):
        masks = [hide_columns(truth, random) for random in _streams(RUNS, options)]
        plain = _mean_errors(truth, masks, peers.mean)
        row["Mean or commonest level"] = shown(plain)
        for epsilon in (None, *EPSILONS):
            found = _mean_errors(truth, masks, ours.simulated, method="auto", epsilon=epsilon)
            row[f"ε = {epsilon}" if epsilon else "Exact"] = _against(found, plain)
        yield row


def reserve(data: Data, options: argparse.Namespace) -> Rows:
    """Each table has both kinds of gaps, and each kind is scored by itself."""
    for row, truth in _samples(data, LARGE):
        found: dict[float, list[object]] = {0: [], RESERVE: []}
        for random in _streams(RUNS, options):
            visible = hide(lacking := hide_columns(truth, random), 0.1, random)
            for share, scores in found.items():
                completed = ours.simulated(visible, 3, share, method="gaussian")
                scores.append([errors(lacking, visible, completed), errors(truth, lacking, completed)])
        whole, part = (np.mean(np.array(each), axis=0) for each in found.values())
        yield row | dict(zip(("Scattered gaps", "Absent columns"), map(_against, part, whole), strict=True))


def _samples(data: Data, sizes: list[tuple[str, int]]) -> Iterator[tuple[dict[str, str], pd.DataFrame]]:
    for name, rows in sizes:
        if name in data:
            yield {"Data": name, "Rows": f"{rows:,}"}, sample(data[name], rows)


def _streams(runs: int, options: argparse.Namespace) -> list[np.random.Generator]:
    return [np.random.default_rng(seed) for seed in range(1 if options.quick else runs)]


def _mean_errors(
    truth: pd.DataFrame, masks: list[pd.DataFrame], impute: Callable[..., pd.DataFrame], **settings: object
) -> Floats:
    return np.asarray(np.mean([errors(truth, each, impute(each, **settings)) for each in masks], axis=0))


def _against(found: Floats, baseline: Floats) -> str:
    return f"{found[0] / baseline[0] - 1:+.1%} / {found[1] - baseline[1]:+.3f}"
