"""Synthetic tables from the paper's model, and the ways to run and to time them."""

import gc
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone

from cipherfill import MultilevelImputer
from cipherfill.core.cells.detection import detect_schema
from cipherfill.core.cells.parsing import locate_in, parse
from cipherfill.core.site.imputation import impute_site
from cipherfill.core.study import Plan, Settings
from cipherfill.core.summary import run_in_the_clear
from cipherfill.flows.local import run_locally
from cipherfill.storage.exchange import Exchange, Memory
from cipherfill.tasks.monitor import Monitor
from cipherfill.tasks.results import SiteResult

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
LEVELS = (2, 3, 3, 3, 3)
NOISE, MISSING = 1.0, 0.2


def site_tables(sites: int, rows: int, columns: int) -> dict[str, pd.DataFrame]:
    """Ranks 2 and 2; the last five columns are cut into categories."""
    tables = {}
    for site in range(sites):
        # One seed for the loadings, and another for each site's rows, so that sites are made one at a time.
        random = np.random.default_rng([1, site])
        between, within = np.random.default_rng(0).standard_normal((2, 2, columns))
        values = random.standard_normal(2) @ between + random.standard_normal((rows, 2)) @ within
        values += NOISE * random.standard_normal(values.shape)
        values[random.random(values.shape) < MISSING] = np.nan
        table = pd.DataFrame({f"x{j}": values[:, j] for j in range(columns - len(LEVELS))})
        for j, count in enumerate(LEVELS, start=columns - len(LEVELS)):
            edges = [-np.inf, 0, np.inf] if count == 2 else [-np.inf, -1, 1, np.inf]
            table[f"c{j}"] = pd.cut(values[:, j], edges, labels=list("abc"[:count]))
        tables[f"site{site}"] = table
    return tables


def stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["site", None]).reset_index("site").reset_index(drop=True)


class Federation:
    def __init__(self, tables: dict[str, pd.DataFrame], **columns: list[str]) -> None:
        frames = [(table, locate_in(name)) for name, table in tables.items()]
        self.plan = Plan(table=detect_schema(frames, by_dtype=True, **columns)[0], model=Settings())
        self.cells = {name: parse(table, self.plan.table, locate_in(name)) for name, table in tables.items()}

    def encrypted(self, monitor: Monitor | None = None) -> list[SiteResult]:
        return run_locally(self.cells, self.plan, Exchange(Memory()), monitor or Monitor())

    def in_the_clear(self) -> object:
        plan, min_count = self.plan, self.plan.guards.min_count
        sites = [
            impute_site(cells, plan.table, plan.model, min_count, secret="") for cells in self.cells.values()
        ]
        return run_in_the_clear(sites)


def fastest(*contenders: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each one's least wall time. They take turns, so that a busy spell hits all alike."""
    times = np.empty((repeats, len(contenders)))
    for repeat, contender in np.ndindex(times.shape):
        gc.collect()
        start = time.perf_counter()
        contenders[contender]()
        times[repeat, contender] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def frame_to_frame(method: str, rows: int) -> tuple[float, int]:
    """CPU seconds, and bytes resident at the peak beyond the imports; in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_frame_to_frame, method, rows).result()


def _frame_to_frame(method: str, rows: int) -> tuple[float, int]:
    def resident(field: str) -> int:  # From Linux itself: getrusage would count the parent's peak too.
        return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])

    imputer, seconds = MultilevelImputer("site", method=method), []
    imputer.fit_transform(stacked(site_tables(3, 50, 30)))
    imports, frame = resident("VmRSS"), stacked(site_tables(10, rows // 10, 30))
    while len(seconds) < 3 and sum(seconds) < 15:
        start = time.process_time()
        clone(imputer).fit_transform(frame)
        seconds.append(time.process_time() - start)
    return min(seconds), resident("VmHWM") - imports


def row(work: str, measured: str) -> dict[str, str]:
    return {"Work": work, "Measured": measured}
