"""The `cipherfill` command. Commands import what they need when they run, so that help is instant."""

import io
import signal
import sys
from typing import Annotated

import typer

from ..core.errors import InputError
from ..core.release import RELEASE
from ..crypto.errors import ProtocolError, Refusal
from . import approving, audit, federation, forecast, imputing, operating, patients, setup, upkeep
from .console import complain, say

app = typer.Typer(
    help="Fill the gaps in hospitals' tables together, under encryption, without pooling them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # Rich tracebacks can show variables, and so data.
)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"cipherfill {RELEASE}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the release.")
    ] = False,
) -> None:
    pass


app.command()(imputing.demo)
app.command()(imputing.impute)
app.command(
    "evaluate", help="Impute, and show each site's error on hidden cells: together, alone, and by the mean."
)(imputing.impute)
app.command("analyze", help="Impute and draw, then fit a regression over all sites by Rubin's rules.")(
    imputing.impute
)
app.command()(imputing.apply)
app.command()(federation.coordinate)
app.command()(upkeep.status)
app.command()(upkeep.abort)
app.command()(federation.ui)

study = typer.Typer(help="Draft, check and change the study file.", no_args_is_help=True)
study.command("init")(setup.init_study)
study.command("check")(approving.check_study)
study.command()(forecast.forecast)
study.command()(operating.policies)
study.command()(upkeep.add)
study.command()(upkeep.remove)
study.command("rekey")(upkeep.rekey_study)
study.command()(upkeep.notify)
app.add_typer(study, name="study")

site = typer.Typer(help="Set up a party, and take part in runs.", no_args_is_help=True)
site.command("init")(setup.init_site)
site.command()(approving.approve)
site.command()(operating.check)
site.command()(federation.join)
site.command()(patients.patients)
site.command("rekey")(upkeep.rekey_site)
app.add_typer(site, name="site")

app.add_typer(audit.app, name="audit")


def run(command: typer.Typer) -> None:
    """Exit status: 0 done, 1 run failed, 2 bad input or usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A column's name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    # Unwind, so that half-written outputs are cleared away.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        command()
    except InputError as error:
        complain(error)
        sys.exit(2)
    except (ProtocolError, Refusal, OSError) as error:
        complain(error)
        sys.exit(1)


def main() -> None:
    run(app)
