"""The commands for a party's IT department: the exchange's policies, and the check before a first run."""

from pathlib import Path
from typing import Annotated

import typer

from . import options as o
from .console import say
from .setup import StudyFile

STYLES = {"ok": "green", "warning": "yellow", "failed": "red"}


def policies(
    study: StudyFile,
    out: o.Out = Path("policies"),
    write_once: Annotated[
        bool,
        typer.Option("--write-once", help="Also forbid a party to overwrite its own messages (Amazon S3)."),
    ] = False,
) -> None:
    """Write an S3 policy for each party, under which it can write only its own messages."""
    from ..storage.policies import write_policies
    from ..storage.study_file import read_study

    *parties, pruning = write_policies(read_study(study), out, write_once=write_once)
    say(f"Give each party credentials of its own, with its policy: {', '.join(map(str, parties))}.")
    say(f"{pruning} allows replacing any message. Give it only to whoever runs `cipherfill audit prune`.")


def check(
    study: Annotated[
        Path | None, typer.Argument(metavar="[STUDY]", help="Default: the study that this party approved.")
    ] = None,
    home: o.HomeFolder = Path(),
    no_prefect: Annotated[bool, typer.Option("--no-prefect", help="Leave Prefect out.")] = False,
) -> None:
    """Check that this machine is ready for a run: its folder, disk, clock, the exchange and Prefect."""
    from ..flows.plumbing.connection import check_server
    from ..storage.home import Home
    from ..storage.study_file import read_study
    from ..tasks.looking.readiness import attempt, check_party

    party = Home(home)
    checks = list(check_party(party, read_study(study) if study else party.approved() or party.study()))
    if not no_prefect:
        checks.append(attempt("Prefect", check_server))
    for each in checks:
        say(f"{each.outcome:<8}{each.subject + '.':<20}{each.text}", STYLES[each.outcome])
    if any(each.outcome == "failed" for each in checks):
        say(f"{party.name} is not ready. Mend what failed, and check again.", "bold red")
        raise typer.Exit(1)
    say(f"{party.name} is ready.", "bold green")
