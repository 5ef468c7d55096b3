"""A study's names in Prefect, and the prefect.yaml that deploys it."""

import json
from collections.abc import Iterable

from ..core.study import COORDINATOR

IMPUTE_FLOW, COORDINATOR_FLOW, SITE_FLOW = "cipherfill-impute", "cipherfill-coordinate", "cipherfill-site"
PRUNE_FLOW = "cipherfill-prune"
_JOIN = "cipherfill.flows.deployed.join"
_PRUNING = """\
    parameters:
      older_than: 90  # days
    schedules:
      - cron: "0 4 1 * *"
        timezone: UTC
"""


def tags_of(study: str, party: str) -> list[str]:
    return [f"study:{study}", COORDINATOR if party == COORDINATOR else f"site:{party}"]


def deployment_of(study: str, party: str) -> str:
    """Also the name of the party's work pool."""
    return f"{study}-{party}"


def draft_deployments(study: str, sites: Iterable[str], cron: str | None) -> str:
    schedule = f"    schedules:\n      - cron: {json.dumps(cron)}\n        timezone: UTC\n" if cron else ""
    blocks = [_block(study, COORDINATOR, "cipherfill.flows.deployed.coordinate") + schedule]
    if cron:
        blocks.append(_block(study, COORDINATOR, "cipherfill.flows.deployed.prune", "-prune") + _PRUNING)
    blocks += [_block(study, site, _JOIN) for site in sites]
    deployments = "\n".join(blocks)
    return f"""\
# Prefect deployments for a cipherfill study; `cipherfill study init` writes this file.
# Only the coordinator has schedules: one opens runs, and one prunes old runs.
# A site that uses `cipherfill site join --wait` needs no deployment. Deploy a site only if it has a worker.
name: {json.dumps(study)}

# Workers run the cipherfill that is installed beside them, and fetch no code.
pull: []

deployments:
{deployments}"""


def with_site(deployments: str, study: str, site: str) -> str:
    block = _block(study, site, _JOIN)
    return deployments if block.partition("\n")[0] in deployments else f"{deployments.rstrip()}\n\n{block}"


def _block(study: str, party: str, entrypoint: str, suffix: str = "") -> str:
    pool = deployment_of(study, party)
    return f"""\
  - name: {json.dumps(pool + suffix)}
    entrypoint: {entrypoint}
    tags: {json.dumps(tags_of(study, party))}
    work_pool:
      name: {json.dumps(pool)}
"""
