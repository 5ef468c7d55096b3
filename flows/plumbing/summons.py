"""The coordinator starts the deployment of each site that has one."""

from collections.abc import Iterable, Sequence

import httpx
from prefect.client.orchestration import get_client
from prefect.exceptions import ObjectNotFound

from ...core.study import Study
from ...storage.deployments import SITE_FLOW, deployment_of
from ...tasks.monitor import Monitor, Stepper
from ...tasks.prefect_tasks import PrefectMonitor

MAX_STARTS = 10


class Summoner(PrefectMonitor):
    """Starts each site once a run, and again only if its flow run has crashed."""

    def __init__(self, inner: Monitor, study: Study) -> None:
        super().__init__(inner, study.model.tol)
        self._study = study

    def run(self, party: Stepper) -> None:
        super().run(party)
        if self.task_runs == 1:
            self._summon(party.run, self._study.roster)

    def waiting(self, party: Stepper, absent: Sequence[str], seconds: float) -> None:
        super().waiting(party, absent, seconds)
        self._summon(party.run, absent)

    def _summon(self, run: str, sites: Iterable[str]) -> None:
        with get_client(sync_client=True) as client:
            for site in sites:
                try:
                    deployment = client.read_deployment_by_name(
                        f"{SITE_FLOW}/{deployment_of(self._study.name, site)}"
                    )
                    for attempt in range(MAX_STARTS):
                        # Asked for a key again, the server returns the flow run that it made before.
                        started = client.create_flow_run_from_deployment(
                            deployment.id,
                            parameters={"run": run},
                            name=f"{site} in {run}",
                            idempotency_key=f"{run} {site} {attempt}",
                        )
                        if not (started.state and started.state.is_crashed()):
                            break
                except ObjectNotFound:
                    continue  # It comes by itself, with `site join`.
                except httpx.HTTPError as error:
                    self.warn(f"Prefect could not start {site} ({type(error).__name__}); will try again.")
