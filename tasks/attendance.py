"""Each site's part in a run, as the coordinator sees it in the exchange. No site need report for this."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .monitor import Arrival


@dataclass
class _Part:
    messages: int = 0
    size: int = 0
    seconds: float = 0
    last: str = ""


class Attendance:
    def __init__(self, roster: Iterable[str]) -> None:
        self._parts = {site: _Part() for site in roster}

    def note(self, site: str, arrival: Arrival) -> None:
        part = self._parts[site]
        part.messages += 1
        part.size += arrival.size
        part.seconds += arrival.seconds
        part.last = arrival.about

    def rows(self, at_fault: Sequence[str] | None) -> list[dict[str, object]]:
        """`at_fault` is None for a run that is whole."""

        def outcome(site: str, part: _Part) -> str:
            if at_fault is None:
                return "finished" if part.messages else "absent"
            return "AT FAULT" if site in at_fault else "stopped"

        return [
            {
                "site": site,
                "outcome": outcome(site, part),
                "messages": part.messages,
                "last message": part.last,
                "kB sent": round(part.size / 1e3),
                "seconds awaited": round(part.seconds, 1),
            }
            for site, part in self._parts.items()
        ]
