"""The demo: a run on synthetic data, whose true values are known."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..core.cells.parsing import locate_in, parse
from ..core.choice.evaluation import impute_alone, impute_means, measure
from ..core.schema import Cells, Floats
from ..core.simulation import trauma_registry
from ..storage.files import write_atomically
from ..storage.tables import csv_bytes
from .console import say
from .jobs import impute_paths
from .summary import show_errors


def run_demo(out: Path, *, prefect: bool) -> None:
    complete, gappy = trauma_registry()
    cells = np.concatenate([table.isna().to_numpy() for table in gappy.values()])
    say(
        f"A synthetic trauma registry: {len(gappy)} hospitals, {len(cells):,} patients, "
        f"{cells.mean():.0%} of cells missing."
    )
    files = {f"{name}.csv": csv_bytes(table) for name, table in gappy.items()}
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            write_atomically(Path(folder, name), content, durable=False)
        results = impute_paths([Path(folder, name) for name in files], out, prefect=prefect)
    for name, content in files.items():
        write_atomically(out / "input" / name, content)

    encoding, errors = results[0].imputation.learned.model.encoding, {}
    truths = [parse(complete[each.name], encoding.table, locate_in(each.name)) for each in results]
    guesses = {
        "federation": [each.imputation.learned.values for each in results],
        "alone": [impute_alone(each.cells, encoding, each.plan.model) for each in results],
        "mean": [impute_means(each.cells, encoding) for each in results],
    }
    for name, sites in [
        *((each.name, [k]) for k, each in enumerate(results)),
        ("all", list(range(len(results)))),
    ]:
        truth, seen = (
            _stacked([truths[k].values for k in sites]),
            _stacked([results[k].cells.values for k in sites]),
        )
        errors[name] = [
            measure(
                "true gaps", imputer, truth, [(seen, _stacked([values[k] for k in sites]).values)], encoding
            )
            for imputer, values in guesses.items()
        ]
    show_errors(errors)
    say("\nJoining helps most where a site lacks a column: hospital-7 never records weight.")
    say(f"For lower errors, try: cipherfill impute {out / 'input' / '*.csv'} --method auto --out out")


def _stacked(sites: Sequence[list[Floats]]) -> Cells:
    values = [np.concatenate(pieces) for pieces in zip(*sites, strict=True)]
    return Cells(values, np.zeros(len(values[0]), dtype=np.intp), ("",))
