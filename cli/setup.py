"""The commands that set a federation up."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError
from . import options as o
from .console import say, show_table, warn

if TYPE_CHECKING:
    from ..core.study import Study

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]


def init_site(
    name: Annotated[str, typer.Argument(help="The site's name, or 'coordinator'.")],
    home: o.HomeFolder = Path(),
    table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The site's table, read afresh each run.")
    ] = None,
    database: Annotated[str | None, typer.Option(metavar="URL", help="Or a SQLAlchemy URL...")] = None,
    query: Annotated[str | None, typer.Option(metavar="SQL", help="...and a SELECT statement.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where results go. Default: HOME/out.")
    ] = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    header_row: o.HeaderRow = None,
) -> None:
    """Make a party's private folder and identity."""
    from ..crypto.identity import fingerprint
    from ..storage.home import Home

    party = Home.create(
        home,
        name=name,
        table=str(table.absolute()) if table else None,
        database=database,
        query=query,
        out=str(out.absolute()) if out else "out",
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        header_row=header_row,
    )
    if table and not table.is_file():
        warn(f"{table} does not exist yet.")
    say(f"Fingerprint of {name}: {fingerprint(party.identity().public)}", "bold")
    say(f"Send {party.card} to the study's author, and confirm the fingerprint by another channel.")


def init_study(
    name: Annotated[str, typer.Argument(help="The study's name.")],
    exchange: Annotated[str, typer.Option(metavar="DIR|URL", help="A shared folder, or s3://bucket/prefix.")],
    cards: Annotated[
        list[Path] | None, typer.Argument(metavar="CARD...", help="The parties' .pub files.")
    ] = None,
    sample: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Draft the columns from this table.")
    ] = None,
    group: o.Group = None,
    patient: o.Patient = None,
    ids: o.Ids = None,
    categorical: o.Categorical = None,
    numeric: o.Numeric = None,
    missing: o.Missing = None,
    only_if: o.OnlyIf = None,
    no_fill: o.NoFill = None,
    bounds: o.Bounds = None,
    derive: o.Derive = None,
    cron: Annotated[str, typer.Option(help="The schedule in prefect.yaml, in UTC.")] = "0 2 * * 1",
    out: o.Out = Path(),
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    header_row: o.HeaderRow = None,
) -> None:
    """Draft study.toml, and prefect.yaml to go with it."""
    from ..core.cells.detection import detect_schema, with_rules
    from ..core.cells.patients import with_patient
    from ..storage.drafts import write_drafts
    from ..storage.tables import read_table
    from .summary import show_schema

    columns, schema = o.column_choices(ids, categorical, numeric, missing, group, patient), None
    rules = o.column_rules(only_if, no_fill, bounds, derive)
    if sample:
        tables = [
            read_table(path, encoding=encoding, decimal=decimal, sheet=sheet, header_row=header_row)
            for path in sample
        ]
        schema, passed = detect_schema([(table.frame, table.locate) for table in tables], **columns)
        schema = with_patient(with_rules(schema, **rules), [table.frame for table in tables], passed)
        show_schema(schema, passed)
    elif any(columns.values()) or any(rules.values()):
        raise InputError("The column options describe a table. Give one with --sample.")
    study, deployments = write_drafts(out, name, exchange, cards or [], schema, cron)
    say(f"Wrote {study} and {deployments}. Edit the study, then run `cipherfill study check {study}`.")


def check_study(
    study: StudyFile,
    table: Annotated[
        Path | None, typer.Argument(help="A table to check. Default: that of --home, if any.")
    ] = None,
    home: o.HomeFolder = Path(),
) -> None:
    """Check a study, and a site's table against it. Nothing is sent."""
    from ..core.cells.parsing import absent_columns
    from ..core.findings.alone import look_alone
    from ..storage.home import SETTINGS, Home
    from ..storage.study_file import read_study
    from ..storage.tables import read_table
    from ..tasks.work import check_site
    from .summary import show_finding

    content = read_study(study)
    _show(content)
    party = Home(home) if home != Path() or (home / SETTINGS).exists() else None
    if party:
        party.check_membership(content)
        party.exchange(content).runs()
    own = party and party.name in content.roster and not table
    if source := party.table(content) if party and own else read_table(table) if table else None:
        cells = source.cells(content)
        if absent := absent_columns(source.frame, content.table):
            warn(f"{source.name} has no column {', '.join(map(repr, absent))}. Is it misspelt?")
        for finding in look_alone(cells, content.table):
            show_finding(finding)
        if party and own:
            check_site(party, content, cells)
        say(f"{source.name} fits the study: {len(cells):,} rows.")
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

    party, content = Home(home), read_study(study)
    _show(content)
    if party.changes_roster(content) and not content.noisy and not new_roster:
        raise InputError(
            "Sites have joined or left since earlier runs. Unless the others' data have changed too, the "
            "totals will differ by just those sites' statistics. If they accept that, add --new-roster."
        )
    if content.noisy and next(party.state.versions(), None) is not None:
        warn("Earlier runs had exact totals. The bound does not cover what they gave away.")
    party.approve(content, study)
    say(f"{party.name} has approved {content.name}.", "bold green")


def _show(study: "Study") -> None:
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
    say(f"Study digest: {study.digest}")
    if study.noisy:
        say(f"{wording.promise(study)} The bound covers all runs together.")
        if not study.table.patient:
            warn(
                "With no table.patient, a corrected row cannot be told from a new patient. Name that column."
            )
    else:
        warn(wording.EXACT)
        if study.guards.min_count < 2:
            warn("With min_count below 2, the guards on columns do nothing either.")
