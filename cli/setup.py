"""The commands that set a federation up."""

from pathlib import Path
from typing import Annotated

import typer

from ..core.errors import InputError
from . import options as o
from .console import say, warn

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
    from ..core.cells.patients import guess_patient
    from ..core.privacy.wording import UNSETTLED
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
        schema = with_rules(schema, **rules)
        if patient is None:
            guess = guess_patient(schema, [table.frame for table in tables], passed)
            schema = schema.model_copy(update={"patient": guess})
        show_schema(schema, passed)
    elif any(columns.values()) or any(rules.values()):
        raise InputError("The column options describe a table. Give one with --sample.")
    study, deployments = write_drafts(out, name, exchange, cards or [], schema, cron)
    if schema is None or schema.patient is None:
        warn(UNSETTLED)
    say(f"Wrote {study} and {deployments}. Edit the study, then run `cipherfill study check {study}`.")
