"""The rules of a run's transcript, shared by sites, coordinator and auditors. No I/O.

Step 0 is the coordinator's `open`. In each later step every site sends one message, and the
coordinator answers them all with one:

    1  hello         -> roll    key shares
    2  key or ready  -> keys    the first site seals the CKKS key to all
    …  upload        -> total   a round
    n  done          -> close

Any party may send `abort` in its own place.
"""

from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from . import secure_sum
from .errors import BadMessage, ProtocolError
from .identity import Identity
from .messages import Body, Hex32, Kind, Message, Party, bundle, file_name, unbundle

COORDINATOR = "coordinator"
HELLO_STEP, KEY_STEP = 1, 2
ANSWERS: dict[Kind, Kind] = {
    "hello": "roll",
    "key": "keys",
    "ready": "keys",
    "upload": "total",
    "done": "close",
}

Reason = Literal["input", "guards", "study", "timeout", "interrupted", "message", "total", "range", "failure"]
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
}


class Opening(Body):
    """All that the exchange says of a study. Its columns and levels stay out."""

    study: Party
    digest: Hex32
    coordinator: Hex32
    sites: dict[Party, Hex32] = Field(min_length=1)


class Abort(Body):
    """A fixed vocabulary, so that no datum can slip in."""

    party: Party
    reason: Reason
    absent: tuple[Party, ...] = ()


def explain(party: str, reason: Reason, absent: Sequence[str] = ()) -> str:
    why = " ".join(filter(None, [REASONS[reason], ", ".join(absent)]))
    return f"The run was ended by {party}: {why}.{'' if absent else ' The details stay with that party.'}"


class Aborted(ProtocolError):
    def __init__(self, abort: Abort) -> None:
        super().__init__(explain(abort.party, abort.reason, abort.absent))
        self.abort = abort


class Chain:
    """Accepts a run's messages in order, and raises on anything else."""

    def __init__(self, run: str, opening: Opening) -> None:
        self.run, self.opening = run, opening
        self.sites = list(opening.sites)
        self.step = 0
        self.head: str | None = None
        """The digest of the coordinator's last message, which depends on all before it."""
        self.closed = False

    def sign(
        self,
        identity: Identity,
        sender: str,
        kind: Kind,
        payload: bytes = b"",
        summary: str = "",
        inputs: Sequence[Message] = (),
    ) -> Message:
        links = tuple(each.digest for each in inputs)
        return Message.write(
            identity,
            self.run,
            self.step,
            sender,
            kind,
            payload,
            summary=summary,
            previous=self.head,
            inputs=links,
        )

    def check(self, message: Message, sender: str) -> Message:
        """Is it `sender`'s message for the current step?"""
        header = message.header
        key = self.opening.coordinator if sender == COORDINATOR else self.opening.sites[sender]
        if not message.is_signed_by(key):
            raise BadMessage(message.name, f"it was altered, or is not signed by {sender}")
        if (header.run, header.step, header.sender) != (self.run, self.step, sender):
            raise BadMessage(message.name, "it is replayed from another run or step")
        if header.kind == "abort":
            abort = message.body(Abort)
            if sender not in (COORDINATOR, abort.party):
                raise BadMessage(message.name, "it speaks for another party")
            raise Aborted(abort)
        if header.previous != self.head:
            raise BadMessage(message.name, "it follows another history than this one")
        if header.kind not in self._kinds(sender):
            raise BadMessage(message.name, f"{header.kind!r} is out of turn")
        return message

    def answer(self, messages: Sequence[Message]) -> bytes:
        """The payload that the coordinator owes for all sites' checked messages."""
        kind, _ = self.agreed(messages)
        if kind == "total":
            return secure_sum.add({each.name: each.payload for each in messages})
        return bundle(list(messages[: self._carried(kind)]))

    def agreed(self, messages: Sequence[Message]) -> tuple[Kind, str]:
        """The kind and the summary of that answer."""
        first = messages[0].header
        for each in messages:
            if _owed(each) != _owed(messages[0]):
                raise BadMessage(
                    each.name, f"it is out of step with {first.sender}; install one release everywhere"
                )
        return _owed(messages[0])

    def accept(self, message: Message, answered: Sequence[Message]) -> list[Message]:
        """Move on past the coordinator's checked message. Returns the sites' messages that it carries.

        `answered` is what the caller knows of the step: a site its own message, an auditor all.
        """
        header = message.header
        if not self.step and message.payload != self.opening.encode():
            raise BadMessage(message.name, "it opens another study")
        senders = self.sites[: self._carried(header.kind)]
        names = [file_name(self.step, each) for each in senders]
        carried = list(map(self.check, unbundle(message, names), senders)) if senders else []
        if len(header.inputs) != (len(self.sites) if self.step else 0):
            raise BadMessage(message.name, "it does not answer exactly the roster's sites")
        for each in [*answered, *carried]:
            if header.inputs[self.sites.index(each.header.sender)] != each.digest:
                raise BadMessage(message.name, f"it does not answer {each.name}")
            if _owed(each) != (header.kind, header.summary):
                raise BadMessage(message.name, f"it is no answer to {each.name}")
        self.step, self.head, self.closed = self.step + 1, message.digest, header.kind == "close"
        return carried

    def names(self) -> set[str]:
        """Of the messages in all steps so far."""
        names = {
            file_name(step, party) for step in range(1, self.step) for party in (COORDINATOR, *self.sites)
        }
        return names | {file_name(0, COORDINATOR)}

    def _carried(self, kind: Kind) -> int:
        return {"roll": len(self.sites), "keys": 1}.get(kind, 0)

    def _kinds(self, sender: str) -> tuple[Kind, ...]:
        if sender == COORDINATOR:
            openings: tuple[Kind, ...] = ("open", "roll", "keys")
            return (openings[self.step],) if self.step <= KEY_STEP else ("total", "close")
        if self.step == KEY_STEP:
            return ("key",) if sender == self.sites[0] else ("ready",)
        return ("hello",) if self.step == HELLO_STEP else ("upload", "done")


def _owed(message: Message) -> tuple[Kind, str]:
    return ANSWERS[message.header.kind], message.header.summary
