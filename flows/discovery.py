"""How a site finds the run that it is to join."""

import time
from datetime import UTC, datetime

from ..core.errors import InputError
from ..core.study import COORDINATOR, Study
from ..crypto.chain import HELLO_STEP, Chain, Opening
from ..crypto.errors import ProtocolError
from ..crypto.messages import Message, file_name, is_run
from ..storage.exchange import Exchange
from ..storage.home import Home
from ..tasks.monitor import Monitor
from ..tasks.party import LONGEST_PAUSE, opening_of


class Lookout:
    def __init__(self, home: Home, monitor: Monitor, since: datetime | None = None) -> None:
        self._home, self._monitor, self._since = home, monitor, since or datetime.now(UTC)
        self._ours: dict[str, bool] = {}

    def wait(self, run: str | None = None, *, forever: bool = False) -> str:
        """The given run, or the study's newest once it has a place for this site."""
        if run is not None:
            if not is_run(run):
                raise InputError("That is not the name of a run. Give one like 20260131-020000-0123456789ab.")
            return run
        study, start = self._home.study(), time.monotonic()
        exchange = self._home.exchange(study)
        self._monitor.say(f"Waiting for a run of {study.name}")
        while not (run := self._open_run(exchange, self._home.study())):
            waited = time.monotonic() - start
            if waited > study.timeout and not forever:
                raise ProtocolError(
                    f"No run opened in {study.timeout:g} s. Start the coordinator, or use --wait."
                )
            time.sleep(min(0.1 + waited / 8, LONGEST_PAUSE, study.timeout / 4))
        return run

    def _open_run(self, exchange: Exchange, study: Study) -> str | None:
        run = next((each for each in reversed(exchange.runs()) if self._is_ours(exchange, study, each)), None)
        state = self._home.state
        if run is None or state.outcome(run):
            return None
        return run if run in state.runs() or not self._ended_before_we_came(exchange, run) else None

    def _ended_before_we_came(self, exchange: Exchange, run: str) -> bool:
        """The coordinator answers without us only to end a run. If it did so on our watch, we hear why."""
        name = file_name(HELLO_STEP, COORDINATOR)
        content = exchange.get(run, name)
        return content is not None and Message.read(f"{run}/{name}", content).header.time < self._since

    def _is_ours(self, exchange: Exchange, study: Study, run: str) -> bool:
        """Any version of our study counts, so that the site can refuse it aloud."""
        name = file_name(0, COORDINATOR)
        if run not in self._ours and (content := exchange.get(run, name)) is not None:
            self._ours[run] = False
            try:
                message = Message.read(f"{run}/{name}", content)
                opening = message.body(Opening)
                if opening.study == study.name:
                    Chain(run, opening_of(study)).check(message, COORDINATOR)
                    self._ours[run] = opening.sites.get(self._home.name) == study.roster[self._home.name]
            except ProtocolError as error:
                self._monitor.warn(str(error))
        return self._ours.get(run, False)
