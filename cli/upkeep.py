"""The commands that keep a federation going: its state, its roster, its keys and its notifications."""

from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ..core.errors import InputError
from . import options as o
from .console import progress, say, show_table
from .setup import StudyFile

Card = Annotated[Path, typer.Argument(metavar="CARD", help="The party's .pub file.")]
APPROVE = "Every party must now run `cipherfill site approve` on it."


class Form(StrEnum):
    table = "table"
    json = "json"


def status(home: o.HomeFolder = Path(), form: Annotated[Form, typer.Option("--format")] = Form.table) -> None:
    """Show the current run, who is late, recent outcomes, the analyses and the budget. Needs no Prefect."""
    from ..storage.home import Home
    from ..tasks.looking.status import status_of

    party = Home(home)
    found = status_of(party, party.approved() or party.study())
    if form == Form.json:
        print(found.model_dump_json(indent=1))
        return
    if run := found.current:
        stage = f"in round {run.round}" if run.round else "agreeing on a key"
        say(f"Run {run.run} is {stage}.", "bold")
        say(f"Waiting for {', '.join(run.late)} since {run.since:%Y-%m-%d %H:%M:%S %Z}.")
    else:
        say(f"No run of {found.study} is open.", "bold")
    show_table(
        [
            {
                "run": each.run,
                "outcome": each.state + " (trial)" * each.trial,
                "rounds": each.round,
                "without": ", ".join(each.absent),
                "error": each.error,
            }
            for each in found.recent
        ]
    )
    for each in found.analyses:
        dated = f", of {each.date}" if each.date else ""
        say(f"Analysis {each.name}: {each.state}{dated}. {each.detail}".strip())
    if budget := found.privacy:
        spent = (
            f"Privacy: of {budget.patients:,} patients, none has spent more than ε = {budget.spent:.3g} of "
            f"{budget.epsilon:g}. Each has at least {budget.left:.0%} of the budget left, and "
            f"{budget.left_in_reserve:.0%} for questions."
        )
        say(" But: ".join(filter(None, [spent, " ".join(budget.caveats)])))


def abort(home: o.HomeFolder = Path()) -> None:
    """End the open run for everyone. Earlier outputs stay."""
    from ..flows import federation
    from ..storage.home import Home

    party = Home(home)
    with progress() as monitor:
        runs = federation.abort(party, party.study(), monitor)
    say(f"Ended run {', '.join(runs)}." if runs else f"{party.name} has no open run.")


def rekey_site(home: o.HomeFolder = Path()) -> None:
    """Replace this party's key. Its privacy account, guards and ledgers stay."""
    from ..crypto.identity import fingerprint
    from ..storage.home import Home

    party = Home(home)
    if party.state.unfinished():
        with suppress(InputError):  # Without the old key, the others can only time out.
            abort(home)
    party.replace_key()
    say(f"New fingerprint of {party.name}: {fingerprint(party.identity().public)}", "bold")
    say(f"Send {party.card} to the study's author, for `cipherfill study rekey`.")


def add(study: StudyFile, card: Card) -> None:
    """Add a site to a study, and to the prefect.yaml beside it."""
    from ..storage.home import read_card
    from ..storage.roster import add_site

    add_site(study, member := read_card(card))
    say(f"{member.name} is in {study}. {APPROVE}")


def remove(study: StudyFile, site: Annotated[str, typer.Argument(help="The site's name.")]) -> None:
    """Take a site out of a study."""
    from ..storage.roster import remove_site

    remove_site(study, site)
    say(f"{site} has left {study}. {APPROVE}")


def rekey_study(study: StudyFile, card: Card) -> None:
    """Put a party's new key in a study."""
    from ..storage.home import read_card
    from ..storage.roster import replace_key

    replace_key(study, member := read_card(card))
    say(f"{study} has the new key of {member.name}. {APPROVE}")


def notify(
    study: StudyFile, webhook: Annotated[str, typer.Option(metavar="URL", help="Gets a JSON POST.")]
) -> None:
    """Have the Prefect server call a webhook when a run fails or a site is late."""
    from ..flows.plumbing.connection import configured_api
    from ..storage.study_file import read_study

    content = read_study(study)
    if not webhook.startswith(("https://", "http://")):
        raise InputError("The webhook must be an https:// or http:// address.")
    with configured_api():
        from ..flows.plumbing import notifications

        notifications.notify(content, webhook)
    say(f"Prefect will report the failed runs and late sites of {content.name}.")
