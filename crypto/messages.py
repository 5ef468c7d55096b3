"""Signed messages. Each is: magic, header length, JSON header, signature, payload.

The header holds the payload's hash, so a payload can be pruned without breaking the signature.
"""

import hashlib
import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Annotated, Literal, Self, TypeVar

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from .errors import BadMessage
from .identity import SIGNATURE_BYTES, Identity, is_signed

FORMAT = 2
# The formats share their layout, and differ in what the chain asks of them.
_MAGICS = {b"cipherfill message %d\n" % number: number for number in (1, FORMAT)}
MAGIC = list(_MAGICS)[-1]
MAX_HEADER_BYTES = 1 << 16
MAX_PAYLOAD_BYTES = 1 << 28
MAX_MESSAGE_BYTES = len(MAGIC) + 4 + MAX_HEADER_BYTES + SIGNATURE_BYTES + MAX_PAYLOAD_BYTES
RUN_PATTERN = r"\d{8}-\d{6}-[0-9a-f]{12}"

Hex32 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
Party = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$")]
Kind = Literal["open", "hello", "roll", "key", "ready", "keys", "upload", "total", "done", "close", "abort"]
B = TypeVar("B", bound="Body")


class Body(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Header(Body):
    run: Annotated[str, Field(pattern=f"^{RUN_PATTERN}$")]
    step: Annotated[int, Field(ge=0, lt=1 << 31)]
    sender: Party
    kind: Kind
    summary: Annotated[str, Field(pattern=r"^([a-z][a-z -]{0,39})?$")]
    """What an upload or a total is about."""
    previous: Hex32 | None
    """The digest of the coordinator's last message."""
    inputs: tuple[Hex32, ...]
    """The digests of the sites' messages that the coordinator answers, in the roster's order."""
    time: AwareDatetime
    size: Annotated[int, Field(ge=0, le=MAX_PAYLOAD_BYTES)]
    sha256: Hex32


def file_name(step: int, sender: str) -> str:
    return f"{step:05d}.{sender}.msg"


def is_run(name: str) -> bool:
    return re.fullmatch(RUN_PATTERN, name, re.ASCII) is not None


@dataclass(frozen=True)
class Message:
    """Well-formed, and no more than that until `chain.Chain` has accepted it."""

    name: str
    header: Header
    signed: bytes
    signature: bytes
    payload: bytes

    @classmethod
    def write(
        cls,
        identity: Identity,
        run: str,
        step: int,
        sender: str,
        kind: Kind,
        payload: bytes = b"",
        *,
        summary: str = "",
        previous: str | None = None,
        inputs: tuple[str, ...] = (),
    ) -> Self:
        name = file_name(step, sender)
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise BadMessage(
                name, f"it is over {MAX_PAYLOAD_BYTES >> 20} MiB; use fewer columns or components"
            )
        header = Header(
            run=run,
            step=step,
            sender=sender,
            kind=kind,
            summary=summary,
            previous=previous,
            inputs=inputs,
            time=datetime.now(UTC),
            size=len(payload),
            sha256=hashlib.sha256(payload).hexdigest(),
        )
        text = header.encode()
        signed = MAGIC + len(text).to_bytes(4, "big") + text
        return cls(name, header, signed, identity.sign(signed), payload)

    @classmethod
    def read(cls, name: str, content: bytes, *, may_be_pruned: bool = False) -> Self:
        if len(content) > MAX_MESSAGE_BYTES:
            raise BadMessage(name, "it is oversized")
        if content[: len(MAGIC)] not in _MAGICS:
            raise BadMessage(name, "it is not a message of a format that this cipherfill knows")
        start = len(MAGIC) + 4
        end = start + int.from_bytes(content[len(MAGIC) : start], "big")
        if end - start > MAX_HEADER_BYTES or len(content) < end + SIGNATURE_BYTES:
            raise BadMessage(name, "it is truncated, or its header is oversized")
        header = _parse(name, Header, content[start:end])
        signature, payload = content[end : end + SIGNATURE_BYTES], content[end + SIGNATURE_BYTES :]
        message = cls(name, header, content[:end], signature, payload)
        if may_be_pruned and message.prunable and not payload:
            return message
        if len(payload) != header.size:
            raise BadMessage(name, "it is truncated" if len(payload) < header.size else "it is oversized")
        if hashlib.sha256(payload).hexdigest() != header.sha256:
            raise BadMessage(name, "its content was altered")
        return message

    def __bytes__(self) -> bytes:
        return self.signed + self.signature + self.payload

    def body(self, shape: type[B]) -> B:
        return _parse(self.name, shape, self.payload)

    def is_signed_by(self, public: str) -> bool:
        return is_signed(self.signed, self.signature, public)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.signed + self.signature).hexdigest()

    @property
    def format(self) -> int:
        return _MAGICS[self.signed[: len(MAGIC)]]

    @property
    def size(self) -> int:
        """As sent."""
        return len(self.signed) + SIGNATURE_BYTES + self.header.size

    @property
    def prunable(self) -> bool:
        return self.header.kind in ("upload", "total")

    def pruned(self) -> Self:
        return replace(self, payload=b"")


def bundle(messages: list[Message]) -> bytes:
    """Messages inside a message, so that a site needs one read to check everyone's signature."""
    return b"".join(len(content).to_bytes(4, "big") + content for content in map(bytes, messages))


def unbundle(carrier: Message, count: int) -> list[Message]:
    messages, start = [], 0
    for number in range(1, count + 1):
        end = start + 4 + int.from_bytes(carrier.payload[start : start + 4], "big")
        messages.append(Message.read(f"{number} in {carrier.name}", carrier.payload[start + 4 : end]))
        start = end
    if start != len(carrier.payload):
        raise BadMessage(carrier.name, "it does not hold the sites' messages")
    return messages


def _parse(name: str, shape: type[B], content: bytes) -> B:
    try:
        return shape.model_validate_json(content)
    except ValidationError:
        raise BadMessage(name, "it is malformed") from None
