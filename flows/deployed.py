"""The flows that workers run. A worker's CIPHERFILL_HOME names its party; the server has no say in it."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from prefect import flow
from prefect.states import Failed

from ..core.errors import InputError
from ..core.study import Study
from ..storage.deployments import COORDINATOR_FLOW, PRUNE_FLOW, SITE_FLOW
from ..storage.home import Home
from ..tasks.discovery import Lookout
from ..tasks.monitor import Monitor
from ..tasks.prefect_tasks import Shield
from . import federation
from .plumbing.recording import watcher_for


@flow(name=COORDINATOR_FLOW, persist_result=False, log_prints=False)
def coordinate(trial: bool = False) -> object:
    """Open a run, start the sites, and add up their encrypted summaries."""
    return _act(partial(federation.coordinate, trial=trial), coordinator=True)


@flow(name=SITE_FLOW, persist_result=False, log_prints=False)
def join(run: str | None = None) -> object:
    """Take part in a run of the study that this site has approved."""

    def work(home: Home, study: Study, monitor: Monitor) -> None:
        # What fails after the close is for `cipherfill status` alone.
        federation.join(home, study, Lookout(home, monitor).wait(run), monitor, keep_quiet=lambda error: None)

    return _act(work, coordinator=False)


@flow(name=PRUNE_FLOW, persist_result=False, log_prints=False)
def prune(older_than: float = 90) -> object:
    """Verify the runs that are over so many days old, and delete their ciphertexts."""
    return _act(
        lambda home, study, monitor: federation.prune(home, study, older_than, monitor), coordinator=True
    )


def _act(work: Callable[[Home, Study, Monitor], object], *, coordinator: bool) -> object:
    try:
        home = Home(Path(os.environ.get("CIPHERFILL_HOME", ".")))
        home.require(coordinator=coordinator)
        study = home.study()
        home.exchange(study)
    except InputError as error:  # No table has been read yet.
        return Failed(message=str(error))
    return Shield(home.name, lambda: work(home, study, watcher_for(home.name, study, Monitor())))()
