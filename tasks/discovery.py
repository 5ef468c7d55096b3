"""How a site finds the run that it is to join."""

import time
from contextlib import suppress
from datetime import UTC, datetime

from ..core.errors import InputError
from ..core.study import COORDINATOR
from ..crypto.bodies import Opening
from ..crypto.chain import HELLO_STEP, Chain
from ..crypto.errors import ProtocolError
from ..crypto.messages import Message, file_name, is_run
from ..storage.home import Home
from .monitor import Monitor
from .party import LONGEST_PAUSE, is_stale, opening_of, secrets_lifetime


class Lookout:
    def __init__(self, home: Home, monitor: Monitor, since: datetime | None = None) -> None:
        self._home, self._monitor, self._since = home, monitor, since or datetime.now(UTC)
        self._take_up_study()

    def wait(self, run: str | None = None, *, forever: bool = False) -> str:
        """The given run, or the study's newest once it has a place for this site."""
        if run is not None:
            if not is_run(run) or not self._opening(run):
                raise InputError(
                    f"The exchange has no run {run!r} for this site. Check the name, or leave it out."
                )
            self._tidy(before=run)
            return run
        self._monitor.say(f"Waiting for a run of {self._study.name}")
        start, timeout = time.monotonic(), self._study.timeout
        while not (run := self.open_run()):
            waited = time.monotonic() - start
            if waited > timeout and not forever:
                raise ProtocolError(f"No run opened in {timeout:g} s. Start the coordinator, or use --wait.")
            time.sleep(min(0.1 + waited / 8, LONGEST_PAUSE, timeout / 4))
            if self._home.study() != self._study:
                self._take_up_study()
            elif self._home.state.unfinished():
                self._tidy(before=None)
        return run

    def _take_up_study(self) -> None:
        self._study = self._home.study()
        self._tidy(before=None)
        self._exchange = self._home.exchange(self._study)
        self._openings: dict[str, Message | None] = {}

    def open_run(self) -> str | None:
        opening = next(filter(None, map(self._opening, reversed(self._exchange.runs()))), None)
        if opening is None:
            return None
        run, state = opening.header.run, self._home.state
        if any(each < run for each in state.unfinished()):
            self._tidy(before=run)
        if run in state.runs():
            return run if run in state.unfinished() else None
        return None if is_stale(opening, self._study) or self._ended_before_we_came(run) else run

    def _tidy(self, before: str | None) -> None:
        """Erase the secrets of runs that have ended or expired, or that a newer one has replaced."""
        # If the lock is taken, its holder is in the middle of one of them, and will end it.
        with suppress(ProtocolError), self._home.locked(seconds=0):
            self._home.state.expire(secrets_lifetime(self._study))
            for run in self._home.state.unfinished():
                if before and run < before:
                    self._home.state.end(run, error=f"It was interrupted, and run {before} took its place.")

    def _ended_before_we_came(self, run: str) -> bool:
        """The coordinator answers without us to end a run, or with a quorum. If on our watch, we hear why."""
        name = file_name(HELLO_STEP, COORDINATOR)
        content = self._exchange.get(run, name)
        return content is not None and Message.read(f"{run}/{name}", content).header.time < self._since

    def _opening(self, run: str) -> Message | None:
        """If the run lists this site. Any version of the study counts, so that we can refuse it aloud."""
        name, study, site = file_name(0, COORDINATOR), self._study, self._home.name
        if run not in self._openings and (content := self._exchange.get(run, name)) is not None:
            self._openings[run] = None
            try:
                message = Message.read(f"{run}/{name}", content)
                opening = message.body(Opening)
                retired = {each.coordinator for each in study.earlier} - {study.coordinator}
                if opening.study == study.name and opening.coordinator not in retired:
                    Chain(run, opening_of(study), message.format).check(message, COORDINATOR)
                    self._openings[run] = message if opening.sites.get(site) == study.roster[site] else None
            except ProtocolError as error:
                self._monitor.warn(str(error))
        return self._openings.get(run)
