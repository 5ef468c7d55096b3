"""The audit commands."""

import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError
from ..crypto.errors import ProtocolError
from . import options as o
from .console import complain, say, show_table

if TYPE_CHECKING:
    from ..storage.exchange import Exchange
    from ..storage.ledger import Entry

app = typer.Typer(help="Check and inspect what was shared.", no_args_is_help=True)


class Form(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


Location = Annotated[str, typer.Argument(metavar="EXCHANGE", help="A folder, or s3://bucket/prefix.")]
Run = Annotated[str | None, typer.Option(help="Only this run.")]
Format = Annotated[Form, typer.Option("--format")]


@app.command()
def verify(
    location: Location,
    study: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The study whose roster you trust.")
    ] = None,
    run: Run = None,
    digest: Annotated[
        str | None, typer.Option(help="A final digest that a site kept. One run must have it.")
    ] = None,
) -> None:
    """Check signatures, chain and completeness, and add the ciphertexts again. Needs no secret."""
    from ..core.privacy.wording import TOTALS, totals_of
    from ..crypto.bodies import Aborted
    from ..storage.study_file import read_study
    from ..tasks.audit import Archive

    trusted = read_study(study) if study else None
    exchange, runs = _runs(location, run)
    digests, ended = [], 0
    for name in runs:
        try:
            verdict = (archive := Archive(exchange, name)).verify(trusted)
        except Aborted as error:
            ended += 1
            say(f"Run {name} ended early, in good order. {error}", "yellow")
            say(f"  {TOTALS[totals_of(archive.summaries)]}")
            continue
        except ProtocolError as error:
            complain(f"Run {name} fails the audit. {error}")
            continue
        digests.append(verdict.digest)
        say(f"Run {name} is whole: {len(verdict.sites)} sites, {verdict.rounds} rounds.", "bold green")
        say(f"  {'It was a trial. ' * verdict.opening.trial}{TOTALS[totals_of(archive.summaries)]}")
        say(f"  Digest: {verdict.digest}")
        if absent := [each for each in verdict.opening.sites if each not in verdict.sites]:
            say(f"  It had its quorum, and went ahead without {', '.join(absent)}.")
        if verdict.added_again == verdict.rounds:
            say("  Every total was added again, and is right.")
        else:
            say(
                "  Its ciphertexts were pruned: the chain is checked, but no total was added again.", "yellow"
            )
        if not trusted:
            say("  The roster is the run's own. Use --study or --digest to be sure whose it is.")
        elif trusted.digest != verdict.opening.digest:
            say(f"  It ran another version of the study, with digest {verdict.opening.digest}.", "yellow")
    if digest is not None and digest.strip().lower() not in digests:
        raise ProtocolError("No whole run has that digest: the site's run was removed or replaced.")
    if not digests or len(digests) + ended < len(runs):
        raise typer.Exit(1)


@app.command()
def show(location: Location, run: Run = None, form: Format = Form.table) -> None:
    """List who sent which kind of summary, when, and how large."""
    from ..tasks.audit import Archive

    exchange, runs = _runs(location, run)
    _print([row for name in runs for row in Archive(exchange, name).listing()], form)


@app.command("open")
def open_ledger(
    location: Location,
    home: Annotated[
        Path,
        typer.Option(
            metavar="DIR", envvar="CIPHERFILL_HOME", help="The site's folder; after `impute`, DIR/sites/SITE."
        ),
    ] = Path(),
    run: Annotated[str | None, typer.Option(help="Default: the site's latest.")] = None,
    number: Annotated[int | None, typer.Option("--round", help="Only this round.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="Every number of every round.")] = False,
    form: Format = Form.table,
) -> None:
    """At a site: a summary of a run, and on request every number that the site sent and received."""
    from ..crypto.chain import COORDINATOR, KEY_STEP
    from ..storage.home import SETTINGS, Home
    from ..storage.state import State
    from ..tasks.audit import Archive

    state = State(home)
    if not (runs := [each for each in state.runs() if run in (None, each)]):
        raise InputError(f"{home} has no ledger of {run or 'a run'}. Give the site's own folder with --home.")
    exchange, (name,) = _runs(location, runs[-1])
    site = Home(home).name if (home / SETTINGS).exists() else home.resolve().name
    if site == COORDINATOR:
        raise InputError("The coordinator has no ledger: it sees only ciphertexts. Give a site's folder.")
    outcome = state.outcome(name)
    digest = outcome and outcome.digest
    entries = Archive(exchange, name).tie(state.ledger(name), site, whole=bool(digest))
    rows = [
        {
            "round": entry.step - KEY_STEP,
            "direction": entry.direction,
            "summary": entry.summary,
            "statistic": statistic.name,
            "row": row,
            "column": column,
            "value": value,
            "sha256": entry.sha256,
        }
        for entry in entries
        if number in (None, entry.step - KEY_STEP)
        for statistic in entry.statistics
        for row, column, value in statistic.cells()
    ]
    if not rows:
        raise InputError(f"{site} sent nothing in that part of run {name}. `audit show` lists the rounds.")
    aside = form != Form.table
    say(f"Run {name} at {site}. Final digest kept here: {digest}", "bold", stderr=aside)
    for line in _account_of(home, name, entries):
        say(line, stderr=aside)
    if aside or everything or number is not None:
        _print(rows, form)
    else:
        show_table(_overview(entries))
        say("For the numbers themselves, add --round N, --all or --format csv.")


def _account_of(folder: Path, run: str, entries: Sequence["Entry"]) -> Iterator[str]:
    from ..core.privacy import wording
    from ..storage.home import SETTINGS, Home
    from ..storage.privacy import read_spent
    from ..tasks.patients import caveats

    yield wording.TOTALS[wording.totals_of(each.summary for each in entries)]
    if not (spent := read_spent(folder, run)):
        yield wording.EXACT
        return
    home = Home(folder) if (folder / SETTINGS).exists() else None
    study = home and home.approved()
    yield wording.with_exceptions(spent.promise, caveats(home, study) if home and study else ())
    for what, share in wording.spent_on(spent.expenses).items():
        yield f"{share:6.1%} of the budget: {what}"


def _overview(entries: Sequence["Entry"]) -> list[dict[str, object]]:
    """A line for each stretch of rounds of one kind."""
    from ..crypto.chain import KEY_STEP
    from ..report.sharing import meaning_of

    lines: list[dict[str, object]] = []
    for kind, alike in groupby(
        (each for each in entries if each.direction == "sent"), lambda each: each.summary
    ):
        stretch = list(alike)
        first, last = stretch[0].step - KEY_STEP, stretch[-1].step - KEY_STEP
        numbers = sum(1 for entry in stretch for each in entry.statistics for _ in each.cells())
        rounds = f"{first}-{last}" if last > first else first
        lines.append(
            {"rounds": rounds, "summary": kind, "numbers sent": numbers, "meaning": meaning_of(kind)}
        )
    return lines


@app.command()
def page(
    home: o.HomeFolder = Path(),
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: privacy.html, among the results.")
    ] = None,
) -> None:
    """At a site: write a printable page on all its runs, for the data protection officer to sign."""
    from ..report.officer import officers_page
    from ..storage.home import Home
    from ..storage.outputs import staged
    from ..tasks.looking.history import history_of

    party = Home(home)
    party.require(coordinator=False)
    path, content = out or party.out / "privacy.html", officers_page(history_of(party, party.study()))
    with staged(path.parent, party.inputs) as stage:
        stage.write(path.name, content)
    say(f"Wrote {path}.")


@app.command()
def prune(
    location: Location,
    older_than: Annotated[
        float, typer.Option(min=0, max=36500, metavar="DAYS", help="Spare runs younger than this.")
    ],
) -> None:
    """Delete old runs' ciphertexts. Signatures and the chain stay verifiable."""
    from ..tasks import audit

    (exchange, _), spared = _runs(location, None), False
    for name in audit.older_than(exchange, older_than):
        try:
            say(f"Run {name}: freed {audit.Archive(exchange, name).prune() / 1e6:.1f} MB.")
        except ProtocolError as error:
            complain(f"Run {name} is left as it is. {error}")
            spared = True
    raise typer.Exit(int(spared))


def _runs(location: str, run: str | None) -> tuple["Exchange", list[str]]:
    from ..storage.exchange import Exchange

    exchange = Exchange.at(location)
    if not (runs := [each for each in exchange.runs() if run in (None, each)]):
        raise ProtocolError(
            f"{location} holds no run{f' {run}' if run else ''}. Give the folder that holds the runs."
        )
    return exchange, runs


def _print(rows: Sequence[Mapping[str, object]], form: Form) -> None:
    if form == Form.json:
        print(json.dumps(rows, indent=1))
    elif form == Form.csv:
        import pandas as pd

        from ..storage.tables import csv_bytes

        sys.stdout.buffer.write(csv_bytes(pd.DataFrame(rows, dtype=object)))
    else:
        show_table([{**row, "sha256": str(row["sha256"] or "")[:12]} for row in rows])
