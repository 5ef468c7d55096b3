"""The commands that take part in a real federation, and the one that shows Prefect's UI."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from ..core.errors import InputError
from ..crypto.errors import ProtocolError, Refusal
from . import options as o
from .console import complain, progress, say

RETRY_SECONDS = 5


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        say(
            "Stopped. A run in progress stays open: give the same command again, or `cipherfill abort`.",
            stderr=True,
        )
        raise


def coordinate(
    home: o.HomeFolder = Path(),
    no_prefect: o.NoPrefect = False,
    trial: Annotated[
        bool,
        typer.Option("--trial", help="Only compare the sites' tables, for at most a tenth of the budget."),
    ] = False,
) -> None:
    """Open a run, or resume an interrupted one, and add up the sites' encrypted summaries."""
    from ..flows import federation
    from ..flows.plumbing.runner import Runner
    from ..storage.home import Home

    party = Home(home)
    party.require(coordinator=True)
    study = party.study()
    with _resumable(), progress() as monitor:
        runner = Runner(monitor, not no_prefect)
        facts = runner.as_party(
            study, party.name, lambda watcher: federation.coordinate(party, study, watcher, trial=trial)
        )
    for name, value in facts.items():
        say(f"{name.capitalize()}: {value}")


def join(
    home: o.HomeFolder = Path(),
    wait: Annotated[bool, typer.Option("--wait", help="Stay, and take part in every run.")] = False,
    run: Annotated[str | None, typer.Option(help="Join this run rather than the newest.")] = None,
    no_prefect: o.NoPrefect = False,
) -> None:
    """Take part in a run of the approved study, or resume an interrupted one."""
    started = datetime.now(UTC)
    from ..flows import federation
    from ..flows.plumbing.runner import Runner
    from ..storage.home import Home
    from ..tasks.discovery import Lookout
    from .summary import show_run

    def take_part() -> None:
        party, errors = Home(home), list[Exception]()
        with _resumable(), progress() as monitor:
            name, study = Lookout(party, monitor, started).wait(run, forever=wait), party.study()
            runner = Runner(monitor, not no_prefect)
            done = runner.as_party(
                study, party.name, lambda watcher: federation.join(party, study, name, watcher, errors.append)
            )
        for error in errors:
            raise error
        if done:
            show_run([done[0]], [done[1]], party.out)
        else:
            say(f"{party.name} has already finished run {name}.")

    if wait and run:
        raise InputError("--wait joins every run, and --run just one. Give one of them.")
    party = Home(home)
    party.require(coordinator=False)
    party.study()
    if not wait:
        take_part()
    while wait:
        try:
            take_part()
        except (InputError, ProtocolError, Refusal, OSError) as error:
            complain(error)
            time.sleep(RETRY_SECONDS)


def ui(port: Annotated[int, typer.Option(min=0, max=65535, help="On 127.0.0.1.")] = 4200) -> None:
    """Show this machine's past runs in the Prefect UI. Runs started meanwhile reuse its server."""
    from ..flows.plumbing.connection import prefect_ui

    say("Starting Prefect", stderr=True)
    with prefect_ui(port) as url, suppress(KeyboardInterrupt, SystemExit):
        say(f"The Prefect UI is at {url}/runs. Press Ctrl-C to stop.")
        while True:
            time.sleep(1)
