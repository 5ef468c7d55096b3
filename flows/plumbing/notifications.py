"""Prefect's own automations, set to call a webhook once for each thing that goes wrong."""

import json
from typing import cast
from uuid import UUID

from prefect.blocks.webhook import Webhook
from prefect.client.orchestration import get_client
from prefect.events.actions import CallWebhook
from prefect.events.schemas.automations import AutomationCore, EventTrigger
from prefect.settings import PREFECT_API_URL, PREFECT_UI_URL

from ...core.study import COORDINATOR, Study
from ...storage.deployments import tags_of
from .connection import UI_PATH
from .summons import LATE_EVENT, LATE_IN, study_resource

FAILED, CRASHED = "prefect.flow-run.Failed", "prefect.flow-run.Crashed"
# Expressions of the server's templates.
_NAME, _MESSAGE = "event.resource.name", "event.resource.get('prefect.state-message', '')"
_FLOW_RUN = "event.resource.id.split('.')[-1]"


def notify(study: Study, url: str) -> None:
    """Replaces what an earlier call made for this study."""
    name = f"cipherfill-{study.name.lower().replace('_', '-')}"
    webhook = Webhook.model_validate({"url": url, "headers": {"Content-Type": "application/json"}})
    block = cast(UUID, webhook.save(name, overwrite=True))
    with get_client(sync_client=True) as client:
        for title, (trigger, payload) in _occasions(study).items():
            for earlier in client.read_automations_by_name(f"{name}: {title}"):
                client.delete_automation(earlier.id)
            client.create_automation(
                AutomationCore(
                    name=f"{name}: {title}",
                    trigger=EventTrigger.model_validate(trigger),
                    actions=[CallWebhook(block_document_id=block, payload=payload)],
                )
            )


def _occasions(study: Study) -> dict[str, tuple[dict[str, object], str]]:
    """Only the coordinator reports a site's failure: it hears of it, and most sites tell no server."""
    tags = [{"prefect.resource.id": f"prefect.tag.{tag}"} for tag in tags_of(study.name, COORDINATOR)]
    return {
        "a run fails": (
            {"expect": [FAILED], "match_related": tags},
            _payload(study, f"{_NAME} ~ ' failed. ' ~ {_MESSAGE}", _FLOW_RUN),
        ),
        "a party crashes": (
            {"expect": [CRASHED], "match_related": tags[0]},
            _payload(study, f"{_NAME} ~ ' crashed. It resumes if it is started again in time.'", _FLOW_RUN),
        ),
        "a site is late": (
            {"expect": [LATE_EVENT], "match": {"prefect.resource.id": study_resource(study)}},
            _payload(study, f"{_NAME} ~ ' is late.'", f"event.resource.get('{LATE_IN}', '')"),
        ),
    }


def _payload(study: Study, news: str, flow_run: str) -> str:
    ui = (PREFECT_UI_URL.value() or PREFECT_API_URL.value()).rstrip("/").removesuffix("/api")
    link = json.dumps(f" {ui.removesuffix(UI_PATH)}{UI_PATH}/runs/flow-run/")
    return f"""{{"text": {{{{ ('Study {study.name}: ' ~ {news} ~ {link} ~ {flow_run}) | tojson }}}}}}"""
