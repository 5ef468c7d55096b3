"""The command that shows what an analysis would give, before anything is spent on it."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError
from . import options as o
from .console import say, show_table, warn
from .setup import StudyFile
from .upkeep import Form

if TYPE_CHECKING:
    from ..core.site.forecast import Forecast
    from ..core.study.analysis import Analysis


def forecast(
    study: StudyFile,
    home: o.HomeFolder = Path(),
    patients: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="With an outcome, at all sites together.")
    ] = None,
    form: Annotated[Form, typer.Option("--format")] = Form.table,
) -> None:
    """Show how wide each analysis's intervals would be. Nothing is sent, and no budget is spent."""
    from ..core.site import forecast as rehearsal
    from ..storage.home import Home
    from ..storage.privacy import read_account, read_shared_model
    from ..storage.study_file import read_study

    party, content = Home(home), read_study(study)
    if party.name not in content.roster:
        raise InputError(
            f"{party.name} is no site of the study, and has nothing to go by. Give a site's --home."
        )
    if not content.analysis:
        raise InputError(f"{study} has no [[analysis]] to forecast. Add one.")
    own, model = party.table(content).cells(content), read_shared_model(party.folder).with_trial()
    sites, account = len(content.sites), read_account(party.folder)
    found = [
        rehearsal.forecast(
            each,
            content,
            own,
            model,
            patients or rehearsal.likely_patients(each, content, own, model, account, sites),
            sites,
        )
        for each in content.analysis
    ]
    if form == Form.json:
        print(json.dumps({"format": 1, "analyses": [each.model_dump() for each in found]}, indent=1))
        return
    for analysis, each in zip(content.analysis, found, strict=True):
        _show(analysis, each)
    say("\nNothing was sent or spent. The rows are made up, so expect widths to be off by up to a third.")


def _show(analysis: "Analysis", found: "Forecast") -> None:
    say(f"\n{analysis.name}: {analysis.formula}, with {found.patients:,} patients", "bold")
    if found.error:
        warn(found.error)
        return

    def margin(width: float | None) -> str:
        if width is None:
            return "withheld"
        return (
            f"± {width / 2:.3g}"
            if analysis.family == "gaussian"
            else f"×/÷ {math.exp(min(width / 2, 50)):.4g}"
        )

    say(f"Each 95% interval around its estimate, from {found.source}:")
    show_table(
        [
            {
                "term": each.term,
                "as declared": margin(each.width),
                "at twice the ε": margin(each.width_at_twice_epsilon),
                "exact": margin(each.exact_width),
            }
            for each in found.terms
        ]
    )
    for reason in dict.fromkeys(each.withheld for each in found.terms if each.withheld):
        say(f"Withheld: {', '.join(each.term for each in found.terms if each.withheld == reason)}. {reason}")
