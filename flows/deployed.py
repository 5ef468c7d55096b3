"""The flows that workers run. A worker's CIPHERFILL_HOME names its party; the server has no say in it."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

from prefect import Flow, flow

from ..core.study import COORDINATOR, Study
from ..storage.home import Home
from ..tasks.delivery import Render
from ..tasks.monitor import Monitor
from ..tasks.prefect_tasks import Shield
from . import federation
from .discovery import Lookout
from .orchestration import watcher_for
from .runner import COORDINATOR_FLOW, SITE_FLOW


@flow(name=COORDINATOR_FLOW, persist_result=False, log_prints=False)
def coordinate() -> object:
    """Open a run, start the sites, and add up their encrypted summaries."""
    return _act(COORDINATOR, federation.coordinate)


def site_flow(render: Render) -> Flow[[str | None], object]:
    @flow(name=SITE_FLOW, persist_result=False, log_prints=False)
    def join(run: str | None = None) -> object:
        """Take part in a run of the study that this site has approved."""

        def work(home: Home, study: Study, monitor: Monitor) -> None:
            federation.join(home, study, Lookout(home, monitor).wait(run), monitor, render)

        return _act("this site", work)

    return join


def _act(party: str, work: Callable[[Home, Study, Monitor], object]) -> object:
    def from_home() -> None:
        home = Home(Path(os.environ.get("CIPHERFILL_HOME", ".")))
        home.require(coordinator=party == COORDINATOR)
        study = home.study()
        work(home, study, watcher_for(home.name, study, Monitor()))

    shield = Shield(party, from_home)
    state = shield()
    if shield.error:  # The worker's own output stays on its machine.
        print(f"cipherfill: {shield.error}", file=sys.stderr)
    return state
