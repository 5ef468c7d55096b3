"""What sites and the coordinator have in common: sending once, waiting, and ending a run."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

from ..core.errors import InputError
from ..core.release import RELEASE, is_compatible
from ..core.study import Study
from ..crypto.bodies import Abort, Aborted, Hello, Opening, Reason, explain
from ..crypto.chain import COORDINATOR, KEY_STEP, Chain
from ..crypto.errors import (
    BadMessage,
    BadTotal,
    Drifted,
    MissedRoll,
    OtherRelease,
    OutOfRange,
    ProtocolError,
    Refusal,
    Stopped,
)
from ..crypto.identity import Identity
from ..crypto.messages import Message, file_name
from ..storage.exchange import Exchange
from ..storage.state import Journal
from .monitor import Arrival, Monitor

STOP = "stop"
"""In the journal, it tells the party's process to end the run."""
SHORTEST_PAUSE, LONGEST_PAUSE = 0.02, 3.0
PATIENCE = 2.0
"""Seconds before a wait is worth a line in the log."""


class Unapproved(ProtocolError):
    pass


class Interrupted(ProtocolError):
    pass


class TimedOut(ProtocolError):
    def __init__(self, absent: Sequence[str], seconds: float) -> None:
        super().__init__(f"Timed out after {seconds:g} s waiting for {', '.join(absent)}.")
        self.parties = tuple(absent)


_REASONS: dict[type[Exception], Reason] = {
    InputError: "input",
    Refusal: "guards",
    Unapproved: "study",
    TimedOut: "timeout",
    Interrupted: "interrupted",
    BadMessage: "message",
    BadTotal: "total",
    OutOfRange: "range",
    OtherRelease: "release",
    Drifted: "drift",
    Stopped: "stopped",
}


def public_text(party: str, error: Exception) -> str:
    """All that Prefect is told of an error."""
    return str(error) if isinstance(error, ProtocolError) else explain(party, _reason(error))


def at_fault(party: str, error: Exception) -> tuple[str, ...]:
    """Who must mend something. No one is named where the party that noticed may be blameless."""
    reason, absent = _reason(error), _absent(error)
    if isinstance(error, Aborted):
        party, reason, absent = error.abort.party, error.abort.reason, error.abort.absent
    if reason in ("timeout", "release"):
        return absent
    return () if reason in ("message", "total", "drift", "stopped") else (party, *absent)


def _abort_for(party: str, error: Exception) -> Abort:
    """All that other parties are told of it."""
    if isinstance(error, Aborted):
        return error.abort
    return Abort(party=party, reason=_reason(error), absent=_absent(error))


def _absent(error: Exception) -> tuple[str, ...]:
    return error.parties if isinstance(error, TimedOut | OtherRelease) else ()


def _reason(error: Exception) -> Reason:
    return _REASONS.get(type(error), "failure")


def opening_of(study: Study) -> Opening:
    return Opening(
        study=study.name,
        digest=study.digest,
        coordinator=study.coordinator,
        sites=study.roster,
        quorum=study.quorum,
    )


def check_releases(hellos: Sequence[Message]) -> None:
    releases = {each.header.sender: each.body(Hello).release for each in hellos}
    if others := {
        site: f"{each}, not {RELEASE}" for site, each in releases.items() if not is_compatible(each)
    }:
        raise OtherRelease(others)


def sites_timeout(study: Study) -> float:
    """Longer than the coordinator waits, so that it gets to name the site that is absent."""
    return 2 * study.timeout


def secrets_lifetime(study: Study) -> float:
    """By then every other party has given up on a run."""
    return sites_timeout(study) + study.timeout


def is_stale(last: Message, study: Study) -> bool:
    """Whether sites have given up waiting for the coordinator's next message."""
    return (datetime.now(UTC) - last.header.time).total_seconds() > sites_timeout(study)


@dataclass(frozen=True)
class Seat:
    """One party's place in one run."""

    study: Study
    run: str
    name: str
    identity: Identity
    exchange: Exchange
    monitor: Monitor
    journal: Journal = field(default_factory=Journal)


class Party(ABC):
    """A restarted party replays its script from the top; the journal makes it send what it sent before."""

    def __init__(self, seat: Seat) -> None:
        self.seat, self.name, self.run = seat, seat.name, seat.run
        self.chain = Chain(seat.run, opening_of(seat.study))
        self.title = ""
        self.change: float | None = None
        self._sent: Message | None = None
        self._steps = self._script()
        next(self._steps)

    @property
    def finished(self) -> bool:
        return self.chain.closed

    @property
    def rounds(self) -> int:
        """Completed sums."""
        return max(self.chain.step - KEY_STEP - 1 - self.finished, 0)

    def step(self) -> None:
        next(self._steps, None)

    def give_up(self, error: Exception) -> None:
        """Tell the others, as far as the exchange allows."""
        if self.name == COORDINATOR or not isinstance(error, Aborted | MissedRoll):
            with suppress(ProtocolError, InputError, OSError):
                self.tell(error)

    @abstractmethod
    def _script(self) -> Iterator[None]:
        """The party's part from start to end. It yields between steps."""

    def _send(self, write: Callable[[], Message]) -> Message:
        name, journal = file_name(self.chain.step, self.name), self.seat.journal
        self._heed_the_operator()
        if content := journal.recall(name):
            self._sent = self.chain.check(Message.read(f"{self.run}/{name}", content), self.name)
        else:
            message = write()
            journal.keep(name, content := bytes(message))
            self._sent = message
        try:
            self.seat.exchange.put(self.run, name, content)
        except BadMessage:
            self._heed_the_operator()  # The command that stops a run may have taken this place.
            raise
        return self._sent

    def _await(self, senders: Sequence[str], timeout: float) -> list[Message]:
        """The current step's checked messages from `senders`, or from as many as `_has_enough` wants."""
        step, arrived = self.chain.step, dict[str, Message]()
        start, next_notice = time.monotonic(), PATIENCE
        while True:
            self._heed_the_operator()
            absent, asked = [each for each in senders if each not in arrived], time.monotonic()
            arrived |= self._collect(absent, start)
            absent, now = [each for each in senders if each not in arrived], time.monotonic()
            if not absent or self._has_enough(list(arrived), now - start):
                return [arrived[each] for each in senders if each in arrived]
            if now - start > timeout:
                raise TimedOut(absent, timeout)
            if now - start > next_notice:
                self.seat.monitor.waiting(self, absent, now - start)
                next_notice += min(2 * next_notice, 60)
            if (
                now - start > PATIENCE
            ):  # Those who have sent their part can end the run only in their next place.
                for sender, message in self._fetch(list(arrived), step + 1):
                    with suppress(BadMessage):  # It is rejected in its turn.
                        self.chain.authenticate(message, sender, step + 1)
            # A slow store is asked less often, and so is any store once the wait has been long.
            time.sleep(min(max(SHORTEST_PAUSE, now - asked, (now - start) / 8), LONGEST_PAUSE))

    def _has_enough(self, arrived: Sequence[str], seconds: float) -> bool:
        return False

    def _collect(self, senders: Sequence[str], since: float) -> dict[str, Message]:
        messages = {}
        for sender, each in self._fetch(senders, self.chain.step):
            messages[sender] = self.chain.check(each, sender)
            about = each.header.summary or each.header.kind
            self.seat.monitor.heard(sender, Arrival(about, each.size, time.monotonic() - since))
        return messages

    def _fetch(self, senders: Sequence[str], step: int) -> Iterator[tuple[str, Message]]:
        """Those that have come, unchecked."""
        names = [file_name(step, each) for each in senders]
        for sender, name, content in zip(
            senders, names, self.seat.exchange.get_many(self.run, names), strict=True
        ):
            if content is not None:
                yield sender, Message.read(f"{self.run}/{name}", content)

    def _heed_the_operator(self) -> None:
        if self.seat.journal.recall(STOP) is not None and not (
            self._sent and self._sent.header.kind == "done"
        ):
            raise Stopped(self.name)

    def tell(self, error: Exception) -> None:
        """End the run for the others, in this party's next place."""
        seat, last, abort = self.seat, self._sent, _abort_for(self.name, error)
        if stored := seat.journal.last_message():
            last = Message.read("in the journal", stored)
            with suppress(BadMessage):
                seat.exchange.put(seat.run, file_name(last.header.step, self.name), stored)
        if last and last.header.kind in ("done", "close"):
            return
        step = last.header.step + 1 if last else 1
        message = Message.write(seat.identity, seat.run, step, self.name, "abort", abort.encode())
        seat.exchange.put(seat.run, message.name, bytes(message))
