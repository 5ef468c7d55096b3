"""How a run is watched. Nothing that passes through here is private."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import NamedTuple, Protocol


class Arrival(NamedTuple):
    """What anyone who reads the exchange can tell of a message."""

    about: str
    size: int
    seconds: float
    """How long it was awaited."""


class Stepper(Protocol):
    name: str
    run: str
    title: str
    """What the step at hand is for."""
    change: float | None
    """The fit's latest change, rounded to a power of ten."""

    @property
    def finished(self) -> bool: ...

    def step(self) -> None: ...


class Monitor:
    """Runs steps unwatched."""

    def run(self, party: Stepper) -> None:
        party.step()

    def say(self, text: str) -> None:
        pass

    def waiting(self, party: Stepper, absent: Sequence[str], seconds: float) -> None:
        self.say(f"{party.title}: waiting for {', '.join(absent)} ({seconds:.0f} s)")

    def heard(self, sender: str, arrival: Arrival) -> None:
        """A message has come, and is in order."""

    def late(self, party: Stepper, sites: Sequence[str]) -> None:
        """It is time to tell someone."""

    def taking_over(self, home: Path) -> AbstractContextManager[bool]:
        """While this process acts for the party. Gives whether the last one to do so was cancelled."""
        return nullcontext(False)

    def is_cancelled(self) -> bool:
        return False

    def warn(self, text: str) -> None:
        pass

    def conclude(self, facts: Mapping[str, object]) -> None:
        pass
