"""The command with which an operator settles a doubt about who the site's patients are."""

from pathlib import Path
from typing import Annotated

import typer

from ..core.errors import InputError
from . import options as o
from .console import say, warn

WAYS_ON = """Ways on:
  --map FILE    gives each patient's old and new id, so that all keep their accounts. This is the best way.
  --write-off   takes all who are in doubt to have spent their whole budget. The bound holds in any case.
  --accept      vouches that whoever matches no earlier patient is new. The bound then rests on your word."""


def patients(
    home: o.HomeFolder = Path(),
    id_map: Annotated[
        Path | None, typer.Option("--map", metavar="FILE", help="A table with the columns old and new.")
    ] = None,
    write_off: Annotated[
        bool, typer.Option("--write-off", help="Leave the patients in doubt out of all totals.")
    ] = False,
    accept: Annotated[
        bool,
        typer.Option("--accept", help="Vouch that those who match no earlier patient are new."),
    ] = False,
    forget: Annotated[
        bool, typer.Option("--forget", help="Erase the remembered cells of patients who have left.")
    ] = False,
) -> None:
    """Check that the table's patients can be traced to the privacy account, and settle any doubt."""
    from ..storage.home import Home
    from ..tasks.patients import Register

    party = Home(home)
    party.require(coordinator=False)
    if not (study := party.study()).noisy:
        raise InputError("This study has exact totals, and so keeps no account of its patients.")
    if write_off and accept:
        raise InputError("Give either --write-off or --accept.")
    with party.locked(seconds=0):
        if (id_map or write_off or accept or forget) and party.state.unfinished():
            raise InputError("A run is open at this site. Let it end, or end it with `cipherfill abort`.")
        table = party.table(study)
        register = Register(party, study, table, table.cells(study))
        if id_map:
            say(f"{register.rename(_read_map(id_map)):,} patients keep their accounts under new ids.")
        if write_off:
            say(f"{register.write_off():,} patients will be left out of all later totals.")
        if accept:
            register.accept()
        if forget:
            register.forget()
        doubts, in_doubt = register.doubts(), register.in_doubt
    for doubt in doubts:
        warn(doubt)
    if in_doubt:
        say(WAYS_ON)
        raise typer.Exit(1)
    say("There is nothing to decide before the next run.", "bold green")


def _read_map(path: Path) -> dict[str, str]:
    from ..core.cells.parsing import find_column
    from ..core.spelling import MISSING, canonical
    from ..storage.tables import read_table

    frame = read_table(path).frame
    if None in (columns := [find_column(frame, name) for name in ("old", "new")]):
        raise InputError(f"{path} needs a column 'old' and a column 'new', with a row for each patient.")
    names: dict[str, str] = {}
    for old, new in frame[columns].map(canonical).itertuples(index=False):
        if old not in MISSING and new not in MISSING and names.setdefault(old, new) != new:
            raise InputError(f"{path} gives {old!r} two new ids. Keep one.")
    return names
