"""Drafting a new consortium's two files: study.toml and prefect.yaml."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from pydantic import TypeAdapter

from ..core.errors import InputError
from ..core.records import validating
from ..core.schema import Schema
from ..core.study import COORDINATOR, Name
from ..storage.files import write_atomically
from ..storage.home import read_card
from ..storage.study_file import draft_study
from .runner import deployment_of, tags_of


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


def draft_deployments(study: str, sites: Iterable[str], cron: str | None) -> str:
    schedule = f"    schedules:\n      - cron: {json.dumps(cron)}\n        timezone: UTC\n" if cron else ""
    blocks = [_block(study, COORDINATOR, "cipherfill.flows.deployed.coordinate") + schedule]
    blocks += [_block(study, site, "cipherfill.cli.deployed.join") for site in sites]
    deployments = "\n".join(blocks)
    return f"""\
# Prefect deployments for a cipherfill study; `cipherfill study init` writes this file.
# Only the coordinator has a schedule: it starts each site once a run.
# Delete the deployment of a site that uses `cipherfill site join --wait` instead of a worker.
name: {json.dumps(study)}

# Workers run the cipherfill that is installed beside them, and fetch no code.
pull: []

deployments:
{deployments}"""


def _block(study: str, party: str, entrypoint: str) -> str:
    name = json.dumps(deployment_of(study, party))
    return f"""\
  - name: {name}
    entrypoint: {entrypoint}
    tags: {json.dumps(tags_of(study, party))}
    work_pool:
      name: {name}
"""
