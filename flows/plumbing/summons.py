"""A party's flow run in a federation. The coordinator's also starts each site that has a deployment."""

import asyncio
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.objects import StateType
from prefect.events import emit_event
from prefect.events.clients import get_events_client
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run
from prefect.states import Crashed

from ...core.study import Study
from ...crypto.errors import Stopped
from ...storage.deployments import SITE_FLOW, deployment_of
from ...storage.files import PRIVATE_FILE, write_atomically
from ...tasks.monitor import Monitor, Stepper
from ...tasks.prefect_tasks import PrefectMonitor

LATE_EVENT = "cipherfill.site.late"
LAST_FLOW_RUN, ENDED = "flow-run", " ended"
# How long a process that has let go of the party may need to tell the server.
REPORTING_SECONDS = 10
MAX_STARTS = 10
# Shares of the study's timeout: after which a silent site is started again; and is said to be late.
RESTART, LATE = 0.05, 0.25
CANCELLED = (StateType.CANCELLING, StateType.CANCELLED)


class PartyMonitor(PrefectMonitor):
    def __init__(self, inner: Monitor, study: Study) -> None:
        super().__init__(inner, study.model.tol)
        self._study, self._id = study, ""

    @contextmanager
    def taking_over(self, home: Path) -> Iterator[bool]:
        """A flow run that lost power, or its server, would otherwise stay Running for ever."""
        self._id, path, state = str(flow_run.get_id()), home / LAST_FLOW_RUN, None
        with (
            self._if_possible(),
            suppress(OSError, ValueError, ObjectNotFound),
            get_client(sync_client=True) as client,
        ):
            last, ended = UUID(path.read_text()[:36]), path.read_text().endswith(ENDED)
            reporting = ended and time.time() - path.stat().st_mtime < REPORTING_SECONDS
            if (state := client.read_flow_run(last).state_type) == StateType.RUNNING and not reporting:
                client.set_flow_run_state(
                    last,
                    Crashed(message="Its process is gone. `cipherfill status` has the outcome."),
                    force=True,
                )
        write_atomically(path, self._id.encode(), mode=PRIVATE_FILE)
        if not asyncio.run(_takes_events()):
            self.out_of_touch = True
            self.warn(
                "Prefect's WebSocket does not answer, so no task run will show. Let the proxy pass "
                "WebSockets."
            )
        try:
            yield state in CANCELLED
        except Exception:
            path.write_text(self._id + ENDED)
            raise
        path.write_text(self._id + ENDED)

    def is_cancelled(self) -> bool:
        with self._if_possible(), get_client(sync_client=True) as client:
            return client.read_flow_run(UUID(self._id)).state_type in CANCELLED
        return False

    def run(self, party: Stepper) -> None:
        if not self.task_runs:
            with self._if_possible(), get_client(sync_client=True) as client:
                client.update_flow_run(UUID(self._id), name=f"{party.name} in {party.run}")
        super().run(party)

    def waiting(self, party: Stepper, absent: Sequence[str], seconds: float) -> None:
        super().waiting(party, absent, seconds)
        if self.is_cancelled():  # Only a worker would tell its process.
            raise Stopped(party.name)


class Summoner(PartyMonitor):
    def __init__(self, inner: Monitor, study: Study) -> None:
        super().__init__(inner, study)
        self._reported: set[str] = set()

    def run(self, party: Stepper) -> None:
        super().run(party)
        if self.task_runs == 1:
            self._summon(party.run, self._study.roster, 0)

    def waiting(self, party: Stepper, absent: Sequence[str], seconds: float) -> None:
        super().waiting(party, absent, seconds)
        self._summon(party.run, absent, seconds)
        if seconds > LATE * self._study.timeout:
            self.late(party, absent)

    def late(self, party: Stepper, sites: Sequence[str]) -> None:
        for site in set(sites) - self._reported:
            self._reported.add(site)
            resource = {
                "prefect.resource.id": study_resource(self._study),
                "prefect.resource.name": f"{site} in {party.run}",
            }
            emit_event(LATE_EVENT, resource)

    def _summon(self, run: str, sites: Iterable[str], silent: float) -> None:
        for site in sites:
            # A site with no deployment comes by itself, with `site join`.
            with self._if_possible(), suppress(ObjectNotFound), get_client(sync_client=True) as client:
                self._start(client, run, site, silent)

    def _start(self, client: SyncPrefectClient, run: str, site: str, silent: float) -> None:
        """Once a run; and again if it has crashed, or has long been silent.

        Prefect cannot tell a slow site from one that lost power. At a slow one, the new process only waits.
        """
        deployment = client.read_deployment_by_name(f"{SITE_FLOW}/{deployment_of(self._study.name, site)}")
        patience = RESTART * self._study.timeout
        for attempt in range(MAX_STARTS):
            # Asked for a key again, the server returns the flow run that it made before.
            state = client.create_flow_run_from_deployment(
                deployment.id,
                parameters={"run": run},
                name=f"{site} in {run}",
                idempotency_key=f"{run} {site} {attempt}",
            ).state_type
            if state in (StateType.RUNNING, StateType.PENDING) and silent > patience:
                patience *= 3
            elif state != StateType.CRASHED:
                return


def study_resource(study: Study) -> str:
    return f"cipherfill.study.{study.name}"


async def _takes_events() -> bool:
    try:
        async with asyncio.timeout(20), get_events_client(reconnection_attempts=0):
            return True
    except Exception:  # Proxies refuse in many ways.
        return False
