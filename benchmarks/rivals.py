"""The strongest pooled imputers on the real data. They are slow, so their scores can be kept in a folder."""

import argparse
import io
import json
import subprocess
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from . import peers
from .datasets import GROUP, draw_scores, errors, masks

DRAWS = 5


def boosted_trees(frame: pd.DataFrame) -> pd.DataFrame:
    """One early-stopped LightGBM model for each column, with the other columns' gaps left as they are."""
    import lightgbm

    table, completed = frame.astype({GROUP: "category"}), frame.copy()
    for name, column in table.loc[:, table.isna().any()].items():
        known, others = column.notna().to_numpy(), table.drop(columns=name)
        held = known & (np.random.default_rng(0).random(len(table)) < 0.2)
        settings = {"num_leaves": 12, "learning_rate": 0.06, "num_threads": 1, "verbose": -1}
        if categorical := column.dtype == "category":
            settings |= {"objective": "multiclass", "num_class": len(column.cat.categories)}
        target = column.cat.codes if categorical else column
        train, check = (lightgbm.Dataset(others[rows], target[rows]) for rows in (known & ~held, held))
        stopping = lightgbm.early_stopping(20, verbose=False)
        rounds = lightgbm.train(settings, train, 1000, [check], callbacks=[stopping]).best_iteration
        guess = lightgbm.train(settings, lightgbm.Dataset(others[known], target[known]), rounds).predict(
            others[~known]
        )
        completed.loc[~known, name] = column.cat.categories[guess.argmax(axis=1)] if categorical else guess
    return completed


def _elsewhere(frame: pd.DataFrame, *command: str) -> list[pd.DataFrame]:
    """Through another program, which gets categories as codes and returns its tables one below the other."""
    table = frame.astype({GROUP: "category"})
    levels = {name: each.cat.categories for name, each in table.select_dtypes("category").items()}
    codes = table.assign(**{name: table[name].cat.codes.where(table[name].notna()) for name in levels})
    codes.columns = [f"{'c' if name in levels else 'n'}{place}" for place, name in enumerate(table)]
    output = subprocess.run(
        command, input=codes.to_csv(index=False), capture_output=True, text=True, check=True
    )
    seconds, rows = output.stdout.split("\n", 1)
    filled = pd.read_csv(io.StringIO(rows)).set_axis(table.columns, axis=1)
    for name, each in levels.items():
        filled[name] = each[filled[name].round().clip(0, len(each) - 1).astype(int)]
    filled.attrs["seconds"] = float(seconds)
    return [
        filled[start : start + len(frame)].set_axis(frame.index)
        for start in range(0, len(filled), len(frame))
    ]


def scores(peer: str, name: str, truth: pd.DataFrame, options: argparse.Namespace) -> list[float]:
    """Over the masks: the mean of its two scores, and of its CPU seconds."""
    here, rows = Path(__file__).parent, []
    imputers: dict[str, Callable[[pd.DataFrame], list[pd.DataFrame]]] = {
        "Forests": lambda frame: [peers.forests(frame)],
        "LightGBM": lambda frame: [boosted_trees(frame)],
        "HyperImpute": lambda frame: _elsewhere(frame, options.hyperimpute, "-P", str(here / "hyper.py")),
        "CART": lambda frame: _elsewhere(frame, "Rscript", str(here / "cart.R"), str(DRAWS)),
    }
    for mask, visible in enumerate(masks(truth, options)):
        kept = options.keep / f"{peer}-{name}-{mask}.json"
        if not kept.exists():
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                tables = imputers[peer](visible)
            seconds = tables[0].attrs.get("seconds", time.process_time() - start)
            pair = (
                draw_scores(truth, visible, tables) if peer == "CART" else errors(truth, visible, tables[0])
            )
            kept.write_text(json.dumps([*pair, seconds]))
        rows.append(json.loads(kept.read_text()))
    return np.mean(rows, axis=0).tolist()
