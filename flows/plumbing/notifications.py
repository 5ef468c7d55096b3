"""Prefect's own automations, set to call a webhook when a run fails or a site is late."""

from typing import cast
from uuid import UUID

from prefect.blocks.webhook import Webhook
from prefect.client.orchestration import get_client
from prefect.events.actions import CallWebhook
from prefect.events.schemas.automations import AutomationCore, EventTrigger

from ...core.study import Study
from .summons import LATE_EVENT, study_resource

PAYLOAD = '{"text": {{ (event.event ~ ": " ~ event.resource.name) | tojson }}}'


def notify(study: Study, url: str) -> None:
    """Replaces what an earlier call made for this study."""
    name = f"cipherfill-{study.name.lower().replace('_', '-')}"
    webhook = Webhook.model_validate({"url": url, "headers": {"Content-Type": "application/json"}})
    action = CallWebhook(block_document_id=cast(UUID, webhook.save(name, overwrite=True)), payload=PAYLOAD)
    triggers = {
        "a run fails": {
            "expect": ["prefect.flow-run.Failed", "prefect.flow-run.Crashed"],
            "match_related": {"prefect.resource.id": f"prefect.tag.study:{study.name}"},
        },
        "a site is late": {"expect": [LATE_EVENT], "match": {"prefect.resource.id": study_resource(study)}},
    }
    with get_client(sync_client=True) as client:
        for title, trigger in triggers.items():
            for earlier in client.read_automations_by_name(f"{name}: {title}"):
                client.delete_automation(earlier.id)
            client.create_automation(
                AutomationCore(
                    name=f"{name}: {title}", trigger=EventTrigger.model_validate(trigger), actions=[action]
                )
            )
