"""What noisy totals cost, on scattered gaps and on columns that a whole site lacks."""

import argparse

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from . import ours
from .datasets import PAGE, errors, hide_columns, masks, real_data
from .page import publish, table

EPSILONS = (1, 3, 10)
PLOTTED = ("heart", "opt", "bdf", "pbcseq", "rotterdam")


def rmse(truth: pd.DataFrame, hidden: list[pd.DataFrame], **options: object) -> float:
    """With no options, each site works alone."""
    impute = (
        (lambda each: ours.federated(each, **options)[0])
        if options
        else lambda each: ours.alone(each, method="gaussian")
    )
    return float(np.mean([errors(truth, each, impute(each))[0] for each in hidden]))


def curve(truth: pd.DataFrame, hidden: list[pd.DataFrame], epsilons: tuple[int, ...]) -> dict[str, float]:
    noisy = {f"ε = {each}": rmse(truth, hidden, method="gaussian", epsilon=each) for each in epsilons}
    return {"Alone": rmse(truth, hidden), **noisy, "Exact": rmse(truth, hidden, method="gaussian")}


def run(options: argparse.Namespace) -> None:
    scattered, absent = {}, {}
    for name, truth in real_data(options).items():
        hidden = masks(truth, options)
        scattered[name] = curve(truth, hidden, EPSILONS if name in PLOTTED else (3,))
        if len(truth) >= 2000:
            scattered[name]["`svd`, ε = 3"] = rmse(truth, hidden, method="svd", epsilon=3)
            scattered[name]["`svd`, exact"] = rmse(truth, hidden, method="svd")
        if name in PLOTTED:
            hidden = [hide_columns(truth, np.random.default_rng(seed)) for seed in range(len(hidden))]
            absent[name] = curve(truth, hidden, EPSILONS) | {
                "`auto`, exact": rmse(truth, hidden, method="auto")
            }
    for section, found in (("noise", scattered), ("absent", absent)):
        rows = [
            {"Data": name} | {label: f"{each:.3f}" for label, each in row.items()}
            for name, row in found.items()
        ]
        publish(PAGE, section, table(rows), options)
    if not options.quick:
        draw({"Scattered gaps": scattered, "Columns that a site lacks": absent})


def draw(panels: dict[str, dict[str, dict[str, float]]]) -> None:
    figure, steps = (
        Figure(figsize=(10, 3.4), layout="constrained"),
        ["Alone", *(f"ε = {each}" for each in EPSILONS), "Exact"],
    )
    for axes, (title, found) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name in filter(found.__contains__, PLOTTED):
            axes.plot(
                steps,
                [100 * (found[name][step] / found[name]["Exact"] - 1) for step in steps],
                "o-",
                label=name,
            )
        axes.set(title=title, ylabel="RMSE above that of exact totals, %")
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(PAGE.parent / "figures" / "noise.png", dpi=100)
