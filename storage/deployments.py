"""A study's names in Prefect, and the prefect.yaml that deploys it."""

import json
from collections.abc import Iterable

from ..core.study import COORDINATOR

IMPUTE_FLOW, COORDINATOR_FLOW, SITE_FLOW = "cipherfill-impute", "cipherfill-coordinate", "cipherfill-site"


def tags_of(study: str, party: str) -> list[str]:
    return [f"study:{study}", COORDINATOR if party == COORDINATOR else f"site:{party}"]


def deployment_of(study: str, party: str) -> str:
    """Also the name of the party's work pool."""
    return f"{study}-{party}"


def draft_deployments(study: str, sites: Iterable[str], cron: str | None) -> str:
    schedule = f"    schedules:\n      - cron: {json.dumps(cron)}\n        timezone: UTC\n" if cron else ""
    blocks = [_block(study, COORDINATOR, "cipherfill.flows.deployed.coordinate") + schedule]
    blocks += [_block(study, site, "cipherfill.flows.deployed.join") for site in sites]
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
