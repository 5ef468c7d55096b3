"""Drafting a new consortium's two files: study.toml and prefect.yaml."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import TypeAdapter

from ..core.errors import InputError
from ..core.records import validating
from ..core.schema import Name, Schema
from ..core.study import COORDINATOR
from .deployments import draft_deployments
from .files import write_atomically
from .home import read_card
from .study_file import draft_study


def write_drafts(
    folder: Path, name: str, exchange: str, cards: Sequence[Path], schema: Schema | None, cron: str
) -> tuple[Path, Path]:
    with validating("The study's name"):
        TypeAdapter(Name).validate_python(name)
    if len(cron.split()) != 5 and not cron.startswith("@"):
        raise InputError("A cron schedule has five fields, as in '0 2 * * 1' for Mondays at 02:00.")
    members = [read_card(card) for card in cards]
    if len({each.name.lower() for each in members}) < len(members):
        raise InputError("Two cards have the same name. Give each party's card once.")
    coordinator = next((each for each in members if each.name == COORDINATOR), None)
    sites = [each for each in members if each is not coordinator]
    location = exchange if "://" in exchange else str(Path(exchange).absolute())
    study, deployments = folder / "study.toml", folder / "prefect.yaml"
    for path in (study, deployments):
        if path.exists():
            raise InputError(f"{path} already exists. Edit it, or choose another folder with --out.")
    write_atomically(study, draft_study(name, location, coordinator, sites, schema).encode())
    write_atomically(deployments, draft_deployments(name, [each.name for each in sites], cron).encode())
    return study, deployments
