"""Each step of a party as a Prefect task run. Prefect sees titles and public errors, never data."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Generic, TypeVar, cast
from uuid import UUID

from httpx import HTTPError
from prefect import get_run_logger, task
from prefect.artifacts import create_progress_artifact, create_table_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.context import TagsContext, TaskRunContext
from prefect.exceptions import PrefectException
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings
from prefect.states import Cancelled, Failed

from ..crypto.bodies import Aborted
from ..crypto.chain import COORDINATOR
from ..crypto.errors import ProtocolError
from .monitor import Monitor, Stepper
from .party import at_fault, public_text

T = TypeVar("T")

STOPPED = "Stopped"


class Shield(Generic[T]):
    """Work whose result and error stay in this process. Prefect gets None, or a text free of data."""

    _result: T

    def __init__(self, party: str, work: Callable[[], T]) -> None:
        self._party, self._work = party, work
        self.error: Exception | None = None
        self._ran = False

    @property
    def has_ended(self) -> bool:
        return self._ran or self.error is not None

    def __call__(self) -> State[None] | None:
        """A failure is returned: Prefect pickles what a flow raises, whatever its settings."""
        try:
            self._result, self._ran = self._work(), True
        except Exception as error:
            self.error = error
        # Outside the handler, so that no later traceback could have the error as its context.
        return _state_after(self._party, self.error) if self.error else None

    def unwrap(self) -> T:
        if self.error:
            raise self.error
        if not self._ran:
            raise ProtocolError("Prefect did not run the work. Check its server, or use --no-prefect.")
        return self._result


def _state_after(party: str, error: Exception) -> State[None]:
    """A site that merely stopped is grey in the UI, so that the red ones are the run and whoever ended it."""
    text, culprits = public_text(party, error), at_fault(party, error)
    if culprits and (isinstance(error, Aborted) or culprits != (party,)):
        text = f"At fault: {', '.join(culprits)}. {text}"
    if isinstance(error, Aborted) and party not in (COORDINATOR, *culprits):
        return Cancelled(name=STOPPED, message=text)
    return Failed(message=text)


def _step(title: str, work: Shield[None]) -> State[None] | None:
    return work()


site_step, coordinator_step = (
    task(name=name, task_run_name="{title}", cache_policy=NO_CACHE, persist_result=False, log_prints=False)(
        _step
    )
    for name in ("site step", "coordinator step")
)


class PrefectMonitor(Monitor):
    """Adds Prefect to another monitor. Use it inside a flow."""

    def __init__(self, inner: Monitor, tol: float) -> None:
        self._inner, self._tol = inner, tol
        self._progress: UUID | None = None
        self._change: float | None = None
        self.task_runs = 0
        self.out_of_touch = False
        """Whether the server has failed a request, or cannot be told of task runs."""

    def run(self, party: Stepper) -> None:
        def work() -> None:
            try:
                self._inner.run(party)
            finally:
                # What a step is for shows only as it runs. The final state carries the new name.
                if context := TaskRunContext.get():
                    context.task_run.name = f"{party.name}: {party.title}"

        shield, step = Shield(party.name, work), coordinator_step if party.name == COORDINATOR else site_step
        self.task_runs += 1
        # A tagged task would ask the server about concurrency limits every time.
        with TagsContext(current_tags=set()), self._if_possible():
            step(f"{party.name}: {party.title}", shield, return_state=True)
        if not shield.has_ended:
            shield()
        shield.unwrap()
        if party.change and party.change != self._change:
            self._change = party.change
            share = math.log(min(party.change, 1)) / math.log(min(self._tol, 0.1))
            self._show_progress(min(100 * share, 99), f"{party.title}: change below {party.change:g}")

    def say(self, text: str) -> None:
        self._inner.say(text)
        get_run_logger().info("%s", text)

    def warn(self, text: str) -> None:
        self._inner.warn(text)
        get_run_logger().warning("%s", text)

    def conclude(self, facts: Mapping[str, object]) -> None:
        self._inner.conclude(facts)
        if self._progress:
            self._show_progress(100, "Done")
        rows: Sequence[dict[str, str]] = [
            {"fact": name, "value": str(value)} for name, value in facts.items()
        ]
        with self._if_possible():
            create_table_artifact(list(rows), key="cipherfill-run", description="What the run took")

    @contextmanager
    def _if_possible(self) -> Iterator[None]:
        """A run is worth more than its record. It must not wait for a server that is gone, either."""
        try:
            with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}):
                yield
        except (HTTPError, PrefectException) as error:
            if not self.out_of_touch:
                self.out_of_touch = True
                self.warn(
                    f"Prefect's server fails ({type(error).__name__}). The run goes on; its record may not."
                )

    def _show_progress(self, percent: float, text: str) -> None:
        get_run_logger().info("%s", text)
        with self._if_possible():
            if self._progress:
                update_progress_artifact(self._progress, percent, text)
            else:
                self._progress = cast(UUID, create_progress_artifact(percent, description=text))
