"""A party's flow run in a federation. The coordinator's also starts each site that has a deployment."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import UUID

from prefect import get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.objects import StateType
from prefect.events import emit_event
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run
from prefect.states import Crashed

from ...core.study import COORDINATOR, Study
from ...crypto.errors import Stopped
from ...storage.deployments import SITE_FLOW, deployment_of
from ...storage.files import PRIVATE_FILE, write_atomically
from ...tasks.attendance import Attendance
from ...tasks.monitor import Arrival, Monitor, Stepper
from ...tasks.party import at_fault
from ...tasks.prefect_tasks import STOPPED, PrefectMonitor
from .connection import NO_WEBSOCKET, takes_events

LATE_EVENT, LATE_IN = "cipherfill.site.late", "cipherfill.flow-run"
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
            found = client.read_flow_run(last)
            state = None if found.state_name == STOPPED else found.state_type
            if state == StateType.RUNNING and not reporting:
                client.set_flow_run_state(
                    last,
                    Crashed(message="Its process is gone. `cipherfill status` has the outcome."),
                    force=True,
                )
        write_atomically(path, self._id.encode(), mode=PRIVATE_FILE)
        if not takes_events():
            self.out_of_touch = True
            self.warn(NO_WEBSOCKET)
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
        self._attendance = Attendance(study.roster)

    @contextmanager
    def taking_over(self, home: Path) -> Iterator[bool]:
        with super().taking_over(home) as cancelled:
            try:
                yield cancelled
            except Exception as error:
                culprits = at_fault(COORDINATOR, error)
                self._show_sites(culprits)
                with self._if_possible(), get_client(sync_client=True) as client:
                    tags = client.read_flow_run(UUID(self._id)).tags
                    client.update_flow_run(
                        UUID(self._id), tags=[*(f"fault:{each}" for each in culprits), *tags]
                    )
                raise

    def heard(self, sender: str, arrival: Arrival) -> None:
        self._attendance.note(sender, arrival)
        about, size, seconds = arrival
        get_run_logger().info("%s: %s, %.0f kB, after %.1f s", sender, about, size / 1e3, seconds)

    def conclude(self, facts: Mapping[str, object]) -> None:
        super().conclude(facts)
        self._show_sites(None)

    def _show_sites(self, culprits: Sequence[str] | None) -> None:
        with self._if_possible():
            rows = self._attendance.rows(culprits)
            create_table_artifact(rows, key="cipherfill-sites", description="Each site's part in the run")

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
                LATE_IN: self._id,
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
