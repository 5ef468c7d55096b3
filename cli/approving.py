"""The commands that look at a study before a party agrees to it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError
from . import options as o
from .console import say, show_table, warn
from .setup import StudyFile

if TYPE_CHECKING:
    from ..core.study import Study
    from ..storage.home import Home


def check_study(
    study: StudyFile,
    table: Annotated[
        Path | None, typer.Argument(help="A table to check. Default: that of --home, if any.")
    ] = None,
    home: o.HomeFolder = Path(),
) -> None:
    """Check a study, and a site's table against it. Nothing is sent."""
    from ..core.analyses.own_table import check_tables, findings_of
    from ..core.cells.parsing import absent_columns
    from ..core.findings.alone import look_alone
    from ..storage.exchange import Exchange, Unreachable
    from ..storage.home import SETTINGS, Home
    from ..storage.study_file import read_study
    from ..storage.tables import read_table
    from ..tasks import guards, patients
    from ..tasks.work import to_sum
    from .summary import show_finding

    content = read_study(study)
    party = Home(home) if home != Path() or (home / SETTINGS).exists() else None
    _show(content, patients.caveats(party, content) if party else [])
    if party:
        party.check_membership(content)
        party.exchange(content).check()
    elif "://" in content.exchange:
        try:
            Exchange.at(content.exchange).check()
        except Unreachable as error:  # Its author may have no access.
            warn(error)
    if party and (caveat := party.exchange(content).caveat()):
        warn(caveat)
    own = party and party.name in content.roster and not table
    if source := party.table(content) if party and own else read_table(table) if table else None:
        cells = source.cells(content)
        patients.check_settled(content, source.frame)
        if party and own and content.noisy:
            for doubt in patients.Register(party, content, source, cells).doubts():
                warn(doubt)
        if absent := absent_columns(source.frame, content.table):
            warn(f"{source.name} has no column {', '.join(map(repr, absent))}. Is it misspelt?")
        check_tables(content, {source.name: cells})
        for finding in [*look_alone(cells, content.table), *findings_of(content, cells)]:
            show_finding(finding)
        if party and own and to_sum(party, content, cells) is not cells:
            warn(guards.held_back(party.name))
        say(f"{source.name} fits the study: {len(cells):,} rows.")
    patients.check_settled(content)
    say(f"{study} is in order.", "bold green")


def approve(
    study: StudyFile,
    home: o.HomeFolder = Path(),
    new_roster: Annotated[
        bool, typer.Option("--new-roster", help="Accept that sites have joined or left.")
    ] = False,
) -> None:
    """Pin the study that this party agrees to. It takes part in no other."""
    from ..storage.home import Home
    from ..storage.study_file import read_study
    from ..tasks import patients

    party, content = Home(home), read_study(study)
    _show(content, patients.caveats(party, content))
    patients.check_settled(content)
    party.check_membership(content)
    before, summed = party.approved(), next(party.state.versions(), None) is not None
    if before:
        _show_changes(before, content)
    elif not new_roster and any(
        each.sites.get(party.name) not in (None, content.roster.get(party.name)) for each in content.earlier
    ):
        raise InputError(
            f"{party.name} has had another key, and this folder knows nothing of what it shared then. Run "
            "`cipherfill site rekey` in the old folder instead. If it never took part, add --new-roster."
        )
    if (
        before
        and summed
        and before.roster.keys() != content.roster.keys()
        and content.sums_exactly
        and not new_roster
    ):
        raise InputError(
            "Sites have joined or left since earlier runs. Unless the others' data have changed too, the "
            "totals will differ by just those sites' statistics. If they accept that, add --new-roster."
        )
    _show_outlook(party, before, content)
    for line in party.approve(content, study):
        say(line)
    say(f"{party.name} has approved {content.name}.", "bold green")


def _show_outlook(party: "Home", before: "Study | None", after: "Study") -> None:
    from ..storage.privacy import read_account, read_shared_model
    from ..tasks.looking.outlook import next_spending, outdated_by

    if not (after.noisy or (before and before.noisy)):
        return
    model = read_shared_model(party.folder)
    for line in outdated_by(before, after, model) if before else ():
        warn(line)
    if after.noisy and party.name not in after.roster and party.state.runs():
        say("Each site's approval says what the next run will spend. The coordinator cannot tell.")
    elif after.noisy:
        lines = next_spending(after, model, read_account(party.folder))
        say("\n  ".join(["Of each patient's budget, the next runs will spend for good:", *lines]), "bold")


def _show_changes(before: "Study", after: "Study") -> None:
    from ..core.study import COORDINATOR
    from ..core.study.changes import changes
    from ..crypto.identity import fingerprint

    old, new = ({COORDINATOR: each.coordinator} | each.roster for each in (before, after))
    lines = [f"{name} has left" for name in old if name not in new]
    lines += [f"{name} has joined" for name in new if name not in old]
    lines += [f"{name} has a new key" for name in new if old.get(name, new[name]) != new[name]]
    lines += changes(before, after)
    say("\n  ".join(["Changed since the approved version:", *(lines or ["no party and no setting"])]), "bold")
    for name in (name for name in new if old.get(name) != new[name]):
        warn(f"Confirm the fingerprint of {name}, {fingerprint(new[name])}, by another channel.")
    known = {
        key
        for each in (*before.rosters, after.rosters[-1])
        for key in (each.coordinator, *each.sites.values())
    }
    if any({each.coordinator, *each.sites.values()} - known for each in after.earlier):
        warn("The study lists an earlier key that this party never approved. The audit will trust it.")


def _show(study: "Study", caveats: list[str]) -> None:
    from ..core.privacy import wording
    from ..core.study import COORDINATOR
    from ..crypto.identity import fingerprint
    from ..tasks import guards
    from .summary import show_schema

    for objection in guards.objections_to_roster(study.guards, len(study.sites)):
        raise InputError(objection)
    parties = {COORDINATOR: study.coordinator} | study.roster
    show_table([{"party": name, "fingerprint": fingerprint(key)} for name, key in parties.items()])
    show_schema(study.table, {})
    say(f"Method: {study.model.method}. Guards: {study.guards}. Exchange: {study.exchange}")
    for each in study.analysis:
        say(f"Analysis {each.name}: {each.family}, {each.formula}")
    if study.quorum:
        say(f"A run goes ahead with {study.quorum} of the {len(study.sites)} sites.")
    say(f"Study digest: {study.digest}")
    if study.noisy:
        say(f"Over all runs together: {wording.promise(study, caveats)}")
        if few := wording.few_sites(study):
            warn(few)
        if not study.table.patient:
            warn(
                "With no table.patient, a corrected row cannot be told from a new patient. Name that column."
            )
    else:
        warn(wording.EXACT)
        if study.guards.min_count < 2:
            warn("With min_count below 2, the guards on columns do nothing either.")
