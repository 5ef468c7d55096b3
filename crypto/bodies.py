"""What messages hold, other than keys and ciphertexts. The vocabulary is fixed, so no datum can slip in."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field

from .errors import ProtocolError
from .messages import RUN_PATTERN, Body, Hex32, Party

Reason = Literal[
    "input",
    "guards",
    "study",
    "timeout",
    "interrupted",
    "message",
    "total",
    "range",
    "failure",
    "release",
    "drift",
    "stopped",
]
REASONS: dict[Reason, str] = {
    "input": "its table or a setting is wrong",
    "guards": "its disclosure guards refuse this run",
    "study": "it has not approved this version of the study",
    "timeout": "it timed out waiting for",
    "interrupted": "it was interrupted, and cannot resume",
    "message": "it rejected a message",
    "total": "a total did not decrypt",
    "range": "a summary was out of range",
    "failure": "it failed",
    "release": "it runs another release of cipherfill than",
    "drift": "the sites' models have drifted apart",
    "stopped": "its operator stopped it",
}


class Opening(Body):
    """All that the exchange says of a study. Its columns and levels stay out."""

    study: Party
    digest: Hex32
    coordinator: Hex32
    sites: dict[Party, Hex32] = Field(min_length=1)
    quorum: int | None = Field(default=None, ge=1)
    """The fewest sites with which a run goes ahead. None: all."""
    trial: bool = False

    def encode(self) -> bytes:
        """As earlier releases did, unless it says more than they could."""
        return self.model_dump_json(exclude_defaults=True).encode()


class Hello(Body):
    share: Hex32
    release: Annotated[str, Field(pattern=r"^[0-9]{1,9}\.[0-9]{1,9}[0-9a-z.+]{0,32}$")]
    holds: Annotated[str, Field(pattern=f"^({RUN_PATTERN} [0-9]{{2,6}})?$")]
    """When the noisy model that this site holds was last changed: the run, and the number of the change."""


class Abort(Body):
    party: Party
    reason: Reason
    absent: tuple[Party, ...] = ()


def explain(party: str, reason: Reason, absent: Sequence[str] = ()) -> str:
    link = "; nor has " if reason == "study" else " "
    why = link.join(filter(None, [REASONS[reason], ", ".join(absent)]))
    return f"The run was ended by {party}: {why}.{'' if absent else ' The details stay with that party.'}"


class Aborted(ProtocolError):
    def __init__(self, abort: Abort) -> None:
        super().__init__(explain(abort.party, abort.reason, abort.absent))
        self.abort = abort
