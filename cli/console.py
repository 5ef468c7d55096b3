"""The terminal. Users' text is never read as markup, nor as an escape sequence."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.status import Status
from rich.text import Text

from ..tasks.monitor import Monitor, Stepper

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def harmless(text: object) -> str:
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", str(text))


def say(text: object = "", style: str = "", *, stderr: bool = False) -> None:
    Console(stderr=stderr, soft_wrap=True).print(Text(harmless(text), style))


def warn(text: object) -> None:
    say(f"Warning: {text}", "yellow", stderr=True)


def complain(error: object) -> None:
    say(f"Error: {error}", "red", stderr=True)


def show_table(rows: Sequence[Mapping[str, object]]) -> None:
    """Plain aligned text, which stays quick with a ledger's many thousand rows."""
    if not rows:
        return
    lines = [
        list(rows[0]),
        *([harmless("" if cell is None else cell) for cell in row.values()] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    header, *body = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    say(header, "bold")
    print("\n".join(body))


class _Progress(Monitor):
    def __init__(self, status: Status | None) -> None:
        self._status = status

    def run(self, party: Stepper) -> None:
        party.step()
        if self._status:
            change = f", change below {party.change:g}" if party.change else ""
            self._status.update(Text(f"{party.name}: {party.title}{change}"))

    def say(self, text: str) -> None:
        if self._status:
            self._status.update(Text(text))
        else:
            say(text, stderr=True)

    def warn(self, text: str) -> None:
        warn(text)


@contextmanager
def progress() -> Iterator[Monitor]:
    """A spinner on a terminal; elsewhere only the lines that a log would want."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _Progress(None)
        return
    with console.status("Starting") as status:
        yield _Progress(status)
