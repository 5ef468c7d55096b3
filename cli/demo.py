"""The demo: a run on synthetic data, whose true values are known."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..core.analyses.newton import converge, start
from ..core.cells.parsing import locate_in, parse
from ..core.schema import Cells, Floats
from ..core.simulation import trauma_registry
from ..core.site.evaluation import impute_alone, impute_means, measure
from ..core.site.learning import learn
from ..core.study import Settings
from ..core.study.formula import Formula
from ..core.summary import run_in_the_clear
from ..storage.files import write_atomically
from ..storage.tables import csv_bytes
from .console import say, show_table
from .jobs import Overrides, impute_paths
from .summary import show_errors

AS_DEPLOYED: Overrides = {"model": {"method": "auto", "draws": 5}, "privacy": {"epsilon": 3}}
QUESTION = {"formula": "weight ~ height + sex"}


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
        results = impute_paths(
            [Path(folder, name) for name in files],
            out,
            overrides=AS_DEPLOYED,
            analysis=QUESTION,
            prefect=prefect,
        )
    for name, content in files.items():
        write_atomically(out / "input" / name, content)

    plan = results[0].plan
    papers = run_in_the_clear([learn(each.cells, plan.table, Settings(), 0) for each in results])
    encoding = papers[0].census.encoding
    truths = [parse(complete[each.name], plan.table, locate_in(each.name)).values for each in results]
    guesses = {
        "auto, ε = 3": [each.imputation.learned.values for each in results],
        "svd, exact": [each.values for each in papers],
        "auto, alone": [impute_alone(each.cells, encoding, plan.model) for each in results],
        "mean": [impute_means(each.cells, encoding) for each in results],
    }

    truth, seen = _stacked(truths), _stacked([each.cells.values for each in results])
    absent = _stacked(
        [[np.full(len(each), np.isnan(each).all()) for each in one.cells.values] for one in results]
    ).values
    errors = []
    for hidden, whole in (("scattered gaps", False), ("columns that a site lacks", True)):
        # Only the gaps of this kind are shown as hidden.
        visible = _stacked(
            [
                [
                    np.where(flags == whole, *pair)
                    for flags, *pair in zip(absent, seen.values, truth.values, strict=True)
                ]
            ]
        )
        for name, each in guesses.items():
            trials = [] if whole and "alone" in name else [(visible, _stacked(each).values)]
            errors.append(measure(hidden, name, truth, trials, encoding))
    show_errors({"all": errors})

    formula = Formula.of(plan.analysis[0], plan.table)
    true = run_in_the_clear(
        [converge(formula, formula.design(each), start(formula), 1e-6, 5) for each in truths]
    )[0]
    say(f"\n{QUESTION['formula']}: the joint estimate at ε = 3, beside that from the true, complete tables.")
    show_table(
        [
            {
                "term": row["term"],
                "estimate": f"{row['estimate']:.3f}",
                "95% interval": f"{row['conf.low']:.3f} to {row['conf.high']:.3f}",
                "truth": f"{beta:.3f}",
            }
            for row, beta in zip(results[0].imputation.answers[0].pooled, true.beta, strict=True)
        ]
    )


def _stacked(sites: Sequence[list[Floats]]) -> Cells:
    values = [np.concatenate(pieces) for pieces in zip(*sites, strict=True)]
    return Cells(values, np.zeros(len(values[0]), dtype=np.intp), ("",))
