"""How time, memory and traffic grow with rows, columns and sites."""

import argparse
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from cipherfill import MultilevelImputer

from .page import publish, table
from .workloads import PAGE, Federation, fastest, row, site_tables, stacked

ROWS, COLUMNS, SITES = (20_000, 200_000), (250, 500, 1000), (10, 30, 100)


def run(options: argparse.Namespace) -> None:
    figure = Figure(figsize=(10, 3), layout="constrained")
    by_rows, by_columns, by_sites = figure.subplots(1, 3)
    rows = []

    for method in ("svd", "gaussian"):
        imputer = MultilevelImputer(group="site", method=method)
        fits = [partial(imputer.fit, stacked(site_tables(10, count // 10, 30))) for count in ROWS]
        seconds, peaks = fastest(*fits, repeats=3), [_peak(fit) for fit in fits]
        slower, larger = seconds[1] / seconds[0], peaks[1] / peaks[0]
        measured = f"{slower:.1f} times the time ({seconds[1]:.1f} s), {larger:.1f} times the memory"
        work = f"Pooled `{method}`, {ROWS[0]:,} to {ROWS[1]:,} rows"
        rows.append(row(work, "At most 12 times each", measured, max(slower, larger) <= 12))
        by_rows.loglog(ROWS, seconds, "o-", label=method)

    seconds, rounds, sent = _measure([Federation(site_tables(5, 1000, count)) for count in COLUMNS])
    growth = np.array([seconds[-1] / seconds[0], sent[-1] / sent[0]])
    measured = (
        f"{_listed(seconds, '.1f')} s; {_listed(sent / 1e6, '.1f')} MB a site; {_listed(rounds, 'd')} rounds"
    )
    linear = bool((growth <= 1.2 * COLUMNS[-1] / COLUMNS[0]).all())
    rows.append(
        row(f"Encrypted, 5 × 1,000 × {_listed(COLUMNS, 'd')}", "Linear in the columns", measured, linear)
    )
    by_columns.plot(COLUMNS, seconds, "o-", label="seconds")
    by_columns.plot(COLUMNS, sent / 1e6, "s-", label="MB uploaded a site")

    seconds, rounds, _ = _measure([Federation(site_tables(count, 100, 30)) for count in SITES])
    each = 1000 * seconds / rounds / SITES
    measured = (
        f"{_listed(seconds / rounds, '.2f')} s a round, all sites in turn; {_listed(each, '.0f')} ms a site"
    )
    rows.append(row(f"Encrypted, {_listed(SITES, 'd')} sites × 100 × 30", "It runs", measured, True))
    by_sites.plot(SITES, each, "o-", label="ms a site and round")

    by_rows.set(xlabel="rows", ylabel="seconds", xticks=ROWS, xticklabels=[f"{count:,}" for count in ROWS])
    by_rows.minorticks_off()
    by_columns.set(xlabel="columns", xlim=0, ylim=0)
    by_sites.set(xlabel="sites", xlim=0, ylim=0)
    for axes in figure.axes:
        axes.legend(frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(PAGE.parent / "figures" / "scaling.png", dpi=100)
    publish(PAGE, "scaling", table(rows), options)


def _measure(federations: list[Federation]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Seconds, rounds and bytes uploaded a site."""
    receipts = [each.encrypted()[-1].receipt for each in federations]
    seconds = fastest(*(each.encrypted for each in federations), repeats=2)
    return (
        np.array(seconds),
        np.array([len(each.uploads) for each in receipts]),
        np.array([each.size for each in receipts]),
    )


def _peak(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _listed(values: object, form: str) -> str:
    return " / ".join(format(each, form) for each in np.asarray(values).tolist())
