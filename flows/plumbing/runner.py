"""Running work with or without Prefect, which is imported only if it is wanted."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TypeVar

from ...core.study import COORDINATOR, Plan, Study
from ...storage.deployments import COORDINATOR_FLOW, IMPUTE_FLOW, SITE_FLOW, tags_of
from ...tasks.monitor import Monitor
from .connection import ServerFails, prefect_api

T = TypeVar("T")


@dataclass(frozen=True)
class Runner:
    monitor: Monitor
    prefect: bool

    def on_one_machine(self, plan: Plan, work: Callable[[Monitor], T]) -> T:
        return self._run(IMPUTE_FLOW, "this machine", ["study:local"], plan, work)

    def as_party(self, study: Study, party: str, work: Callable[[Monitor], T]) -> T:
        """The other parties are waiting, so this one goes on if Prefect's server is down."""
        flow = COORDINATOR_FLOW if party == COORDINATOR else SITE_FLOW
        outcome = Future[T]()

        def once(monitor: Monitor) -> T:
            if not outcome.done():
                try:
                    outcome.set_result(work(monitor))
                except Exception as error:
                    outcome.set_exception(error)
            return outcome.result()

        try:
            return self._run(flow, party, tags_of(study.name, party), study, once)
        except ServerFails as error:
            self.monitor.warn(f"{error} Going on without it.")
        return once(self.monitor)

    def _run(self, flow: str, party: str, tags: list[str], plan: Plan, work: Callable[[Monitor], T]) -> T:
        if not self.prefect:
            return work(self.monitor)
        self.monitor.say("Connecting to Prefect")
        with prefect_api():
            from .recording import run_as_flow

            return run_as_flow(flow, party, tags, plan, self.monitor, work)
