"""Time, memory and traffic, and how they grow with rows, columns and sites."""

import argparse
from collections.abc import Iterator

import pandas as pd

from cipherfill import impute_federated

from .page import publish, table
from .workloads import PAGE, Federation, fastest, frame_to_frame, row, site_tables

Rows = Iterator[dict[str, str]]


def run(options: argparse.Namespace) -> None:
    publish(PAGE, "rows", table(list(by_rows(10_000 if options.quick else 100_000))), options)
    publish(PAGE, "encrypted", table([*heart(options), *encrypted()]), options)


def by_rows(rows: int) -> Rows:
    for method in ("svd", "gaussian", "forest"):
        small, large = (frame_to_frame(method, each) for each in (rows, 10 * rows))
        yield {
            "Method": f"`{method}`",
            f"{rows:,} rows": f"{small[0]:.2f} s, {small[1] / 1e6:,.0f} MB",
            f"{10 * rows:,} rows": f"{large[0]:.1f} s, {large[1] / 1e6:,.0f} MB",
            "Growth": f"{large[0] / small[0]:.1f} and {large[1] / small[1]:.1f} times",
        }


def heart(options: argparse.Namespace) -> Rows:
    tables = {path.stem: pd.read_csv(path) for path in sorted(options.heart.glob("*.csv"))}
    categorical = ["sex", "cp", "fbs", "restecg", "exang", "slope", "thal", "num"]
    for method, epsilon in [("svd", None), ("auto", None), ("auto", 3)] if tables else []:
        result = impute_federated(
            tables, ids=["patient"], categorical=categorical, method=method, epsilon=epsilon
        )
        work = f"Heart, `{method}`{f', ε = {epsilon}' * bool(epsilon)}"
        yield row(work, f"{result.rounds} rounds, {result.bytes_per_site / 1e6:.1f} MB a site")


def encrypted() -> Rows:
    for size in [(10, 100_000, 30), (5, 1000, 250), (5, 1000, 1000), (10, 100, 30), (100, 100, 30)]:
        federation, receipts = Federation(site_tables(*size)), []
        hidden, clear = fastest(
            lambda: receipts.append(federation.encrypted()[0].receipt),  # noqa: B023
            federation.in_the_clear,
            repeats=1,
        )
        traffic = f"{len(receipts[0].uploads)} rounds, {receipts[0].size / 1e6:.1f} MB a site"
        yield row(
            " × ".join(f"{each:,}" for each in size),
            f"{hidden:.1f} s, against {clear:.1f} s unencrypted; {traffic}",
        )
