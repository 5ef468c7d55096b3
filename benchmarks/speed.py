"""Time and memory against yardsticks, each measured beside its yardstick."""

import argparse
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cipherfill import MultilevelImputer, impute_federated

from .page import publish, table
from .workloads import PAGE, Federation, fastest, row, site_tables, stacked

Rows = Iterator[dict[str, str]]

# Quoted: missMDA 1.21 took 36 s on such a table, on a machine where the thin SVD took 0.33 s.
MISSMDA_IN_SVDS = 36 / 0.33


def run(options: argparse.Namespace) -> None:
    rows = [*pooled(), *against_forests(), *large(), *heart(options.heart)]
    publish(PAGE, "speed", table(rows), options)


def pooled() -> Rows:
    frame = stacked(site_tables(10, 10_000, 30))
    imputer = MultilevelImputer(group="site")
    encoded = pd.get_dummies(imputer.fit_transform(frame).drop(columns="site")).to_numpy(float, copy=True)
    fit, both, svd = fastest(
        lambda: imputer.fit(frame),
        lambda: imputer.fit_transform(frame),
        lambda: np.linalg.svd(encoded, full_matrices=False),
        repeats=9,
    )
    work = "Pooled fit, 100,000 × 30"
    measured = (
        f"{fit / svd:.1f} times ({fit:.2f} s, {imputer.n_iter_} iterations; SVD {svd:.2f} s; "
        f"`fit_transform` {both:.2f} s)"
    )
    yield row(
        work,
        f"At most 2 times a thin SVD of its {encoded.shape[1]} encoded columns",
        measured,
        fit <= 2 * svd,
    )
    gain = MISSMDA_IN_SVDS / (fit / svd)
    yield row(
        work,
        "About 50 times faster than missMDA",
        f"{gain:.0f} times, from its quoted time in SVDs",
        gain >= 45,
    )


def against_forests() -> Rows:
    from .peers import default_forests, forests

    tables = site_tables(5, 200, 35)
    (ours,) = fastest(lambda: impute_federated(tables), repeats=9)
    for name, peer in (("default", default_forests), ("lean", forests)):
        (theirs,) = fastest(partial(peer, stacked(tables)), repeats=1)
        measured = f"{theirs / ours:.0f} times ({ours:.2f} s; forests {theirs:.0f} s)"
        target = f"At least 100 times faster than {name} forests"
        yield row("Encrypted, 5 × 200 × 35", target, measured, theirs >= 100 * ours)


def large() -> Rows:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        peak, encoded = pool.submit(_peak_memory).result()
    tables, work = site_tables(10, 100_000, 30), "Encrypted, 10 × 100,000 × 30"
    federation, frame = Federation(tables), stacked(tables)
    pairs = {
        "the pooled `fit_transform`": (
            lambda: impute_federated(tables),
            lambda: MultilevelImputer(group="site").fit_transform(frame),
        ),
        "the same rounds unencrypted": (federation.encrypted, federation.in_the_clear),
    }
    for baseline, pair in pairs.items():
        encrypted, clear = fastest(*pair)
        measured = f"{encrypted / clear:.2f} times ({encrypted:.1f} s; {clear:.1f} s)"
        yield row(work, f"At most 1.3 times {baseline}", measured, encrypted <= 1.3 * clear)
    measured = f"{peak / encoded:.2f} times ({peak / 1e6:.0f} MB, input and output frames included)"
    yield row(work, "Peak memory at most 3 times the encoded tables", measured, peak <= 3 * encoded)


def _peak_memory() -> tuple[int, int]:
    """In a process of its own: bytes resident at the peak beyond the imports, and in the encoded tables."""
    impute_federated(site_tables(3, 50, 30))
    imports = _resident("VmRSS")
    tables = site_tables(10, 100_000, 30)
    impute_federated(tables)
    peak = _resident("VmHWM") - imports
    return peak, sum(8 * pd.get_dummies(each).size for each in tables.values())


def _resident(field: str) -> int:
    """From Linux itself: getrusage would count the parent's peak too."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def heart(folder: Path) -> Rows:
    if tables := {path.stem: pd.read_csv(path) for path in sorted(folder.glob("*.csv"))}:
        categorical = ["sex", "cp", "fbs", "restecg", "exang", "slope", "thal", "num"]
        for method, rounds, megabytes in (("svd", 35, 4), ("auto", 150, 100)):
            result = impute_federated(tables, ids=["patient"], categorical=categorical, method=method)
            sent = result.bytes_per_site / 1e6
            target, measured = (
                f"At most {rounds} rounds, {megabytes} MB a site",
                f"{result.rounds} rounds, {sent:.1f} MB",
            )
            yield row(f"Heart, `{method}`", target, measured, result.rounds <= rounds and sent <= megabytes)
