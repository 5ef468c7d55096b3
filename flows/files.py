"""Imputing files on one machine."""

from collections.abc import Sequence
from pathlib import Path

from ..core.study import Plan
from ..report.pages import render
from ..storage.exchange import Exchange, Folder
from ..storage.outputs import staged
from ..storage.state import State
from ..tasks.delivery import EXCHANGE, SITES, Delivered, write_run
from ..tasks.results import SiteResult
from ..tasks.sources import Source
from .local import run_locally
from .plumbing.runner import Runner


def impute_files(
    sources: Sequence[Source], plan: Plan, out: Path, inputs: Sequence[Path], runner: Runner
) -> tuple[list[SiteResult], list[Delivered]]:
    tables = {name: cells for source in sources for name, cells in source.sites.items()}
    with staged(out, inputs) as stage:
        for source in sources:
            source.destination.claim(stage)
        (stage.folder / EXCHANGE).mkdir()
        # Nothing here is resumed, so nothing needs to outlast a power cut.
        exchange = Exchange(Folder(stage.folder / EXCHANGE, durable=False), pauses=())
        states = {name: State(stage.folder / SITES / name, durable=False) for name in tables}
        for name, state in states.items():
            for rows in State(out / SITES / name).versions():
                state.remember(rows)
        results = runner.on_one_machine(
            plan, lambda monitor: run_locally(tables, plan, exchange, monitor, states)
        )
        imputations, delivered = {each.name: each.imputation for each in results}, []
        for source in sources:
            own = [imputations[name] for name in source.sites]
            values = source.join(each.learned.values for each in own)
            draws = [source.join(each.draws[m] for each in own) for m in range(plan.model.draws)]
            delivered.append(source.destination.write(stage, plan.table, values, draws))
        own_columns = {name: each.destination.table.own_columns for each in sources for name in each.sites}
        write_run(stage, results, render(results), own_columns, sources[0].origins)
    if earlier := sorted({each.name for each in (out / SITES).iterdir()} - tables.keys()):
        runner.monitor.warn(f"{out} also holds an earlier run's files, for {', '.join(earlier)}.")
    return results, delivered
