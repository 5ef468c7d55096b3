"""Running work as a Prefect flow. Its only parameters are public."""

import logging
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar
from uuid import UUID

from prefect import flow, tags
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import TERMINAL_STATES
from prefect.settings import PREFECT_LOCAL_STORAGE_PATH

from ...core.study import COORDINATOR, Plan, Study
from ...tasks.monitor import Monitor
from ...tasks.prefect_tasks import PrefectMonitor, Shield
from .connection import flush
from .summons import PartyMonitor, Summoner

T = TypeVar("T")

# How long the server may record nothing new before we stop waiting for it.
DRAIN_SECONDS = 30


def run_as_flow(
    name: str, party: str, labels: Iterable[str], plan: Plan, monitor: Monitor, work: Callable[[Monitor], T]
) -> T:
    """Returns, or raises, what `work` does, once the server has recorded every task run."""
    watcher = watcher_for(party, plan, monitor)
    shield = Shield(party, lambda: work(watcher))

    # Nothing is stored there. Without a place of our own, Prefect would load one that the server names.
    @flow(
        name=name,
        persist_result=False,
        result_storage=Path(PREFECT_LOCAL_STORAGE_PATH.value()),
        log_prints=False,
    )
    def shielded() -> object:
        return shield()

    _quieten_console()
    with tags(*labels):
        state = shielded(return_state=True)
    if (run := state.state_details.flow_run_id) and not watcher.out_of_touch:
        _drain(run, watcher.task_runs)
    return shield.unwrap()


def watcher_for(party: str, plan: Plan, monitor: Monitor) -> PrefectMonitor:
    if isinstance(plan, Study):
        return (Summoner if party == COORDINATOR else PartyMonitor)(monitor, plan)
    return PrefectMonitor(monitor, plan.model.tol)


def _quieten_console() -> None:
    """The caller reports progress and errors itself. Prefect's own lines still reach its server."""
    for logger in (logging.getLogger(), logging.getLogger("prefect")):
        for handler in logger.handlers:
            if type(handler).__name__ == "PrefectConsoleHandler":
                handler.setLevel(logging.CRITICAL)


def _drain(run: UUID, expected: int) -> None:
    flush()
    query = {
        "flow_runs": FlowRunFilter.model_validate({"id": {"any_": [run]}}).model_dump(mode="json"),
        "task_runs": {"state": {"type": {"any_": [each.value for each in TERMINAL_STATES]}}},
    }
    recorded, deadline = 0, time.monotonic() + DRAIN_SECONDS
    with get_client(sync_client=True) as client:
        while time.monotonic() < deadline:
            count = client.request("POST", "/task_runs/count", json=query).json()
            if count >= expected:
                return
            if count > recorded:
                recorded, deadline = count, time.monotonic() + DRAIN_SECONDS
            time.sleep(0.2)
