"""The rules of a run's transcript, shared by sites, coordinator and auditors. No I/O.

Step 0 is the coordinator's `open`. In each later step every site sends one message, and the
coordinator answers them all with one:

    1  hello         -> roll    key shares, and who is present
    2  key or ready  -> keys    the dealer seals the CKKS key, and its noisy model, to all
    …  upload        -> total   a round
    n  done          -> close   every site's `done`, so that no site alone can be told that all is well

Any party may send `abort` in its own place.
"""

from collections import Counter
from collections.abc import Sequence

from . import secure_sum
from .bodies import Abort, Aborted, Hello, Opening
from .errors import BadMessage, Drifted, MissedRoll, OtherRelease
from .identity import Identity
from .messages import FORMAT, Kind, Message, bundle, file_name, unbundle

COORDINATOR = "coordinator"
HELLO_STEP, KEY_STEP = 1, 2
ANSWERS: dict[Kind, Kind] = {
    "hello": "roll",
    "key": "keys",
    "ready": "keys",
    "upload": "total",
    "done": "close",
}


class Chain:
    """Accepts a run's messages in order, and raises on anything else."""

    def __init__(self, run: str, opening: Opening, format: int = FORMAT) -> None:
        self.run, self.opening, self._format = run, opening, format
        self.sites = list(opening.sites)
        """The roster; after the roll, those of it who are present."""
        self.dealer = self.sites[0]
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
        header = self.authenticate(message, sender, self.step).header
        if header.previous != self.head:
            raise BadMessage(message.name, "it follows another history than this one")
        if header.kind not in self._kinds(sender):
            raise BadMessage(message.name, f"{header.kind!r} is out of turn")
        return message

    def authenticate(self, message: Message, sender: str, step: int) -> Message:
        """Did `sender` write it for that step? Raises `Aborted` if it ends the run."""
        header = message.header
        key = self.opening.coordinator if sender == COORDINATOR else self.opening.sites[sender]
        if not message.is_signed_by(key):
            raise BadMessage(message.name, f"it was altered, or is not signed by {sender}")
        if (header.run, header.step, header.sender) != (self.run, step, sender):
            raise BadMessage(message.name, "it is replayed from another run or step")
        if message.format != self._format:
            raise OtherRelease({sender: f"a release with messages of format {message.format}"})
        if header.kind == "abort":
            abort = message.body(Abort)
            if sender not in (COORDINATOR, abort.party):
                raise BadMessage(message.name, "it speaks for another party")
            raise Aborted(abort)
        return message

    def answer(self, messages: Sequence[Message]) -> bytes:
        """The payload that the coordinator owes for all sites' checked messages."""
        kind, _ = self.agreed(messages)
        if kind == "total":
            return secure_sum.add({each.name: each.payload for each in messages})
        carried = self._carried(kind, [each.header.sender for each in messages])
        return bundle([each for each in messages if each.header.sender in carried])

    def agreed(self, messages: Sequence[Message]) -> tuple[Kind, str]:
        """The kind and the summary of that answer."""
        first = messages[0].header
        for each in messages:
            # A `done` holds a keyed digest of the site's model.
            if _owed(each) != _owed(messages[0]) or (
                first.kind == "done" and each.header.sha256 != first.sha256
            ):
                raise Drifted(each.header.sender, first.sender)
        return _owed(messages[0])

    def accept(self, message: Message, answered: Sequence[Message]) -> list[Message]:
        """Move on past the coordinator's checked message. Returns the sites' messages that it carries.

        `answered` is what the caller knows of the step: a site its own message, an auditor all.
        """
        header = message.header
        if not self.step and message.payload != self.opening.encode():
            raise BadMessage(message.name, "it opens another study")
        if header.kind == "roll":
            carried = self._call_roll(message, answered)
        else:
            senders = self._carried(header.kind, self.sites)
            carried = list(map(self.check, unbundle(message, len(senders)), senders)) if senders else []
        if len(header.inputs) != (len(self.sites) if self.step else 0):
            raise BadMessage(message.name, "it does not answer exactly the roster's sites")
        for each in [*answered, *carried]:
            if header.inputs[self.sites.index(each.header.sender)] != each.digest:
                raise BadMessage(message.name, f"it does not answer {each.name}")
            if _owed(each) != (header.kind, header.summary):
                raise BadMessage(message.name, f"it is no answer to {each.name}")
        if carried:
            self.agreed(carried)
        self.step, self.head, self.closed = self.step + 1, message.digest, header.kind == "close"
        return carried

    def names(self) -> set[str]:
        """Of the messages that the chain has taken in."""
        steps = range(1, self.step)
        return {file_name(0, COORDINATOR)} | {
            file_name(step, party) for step in steps for party in (COORDINATOR, *self.sites)
        }

    def _call_roll(self, roll: Message, answered: Sequence[Message]) -> list[Message]:
        hellos, present = unbundle(roll, len(roll.header.inputs)), present_at(roll)
        in_order = present == [site for site in self.sites if site in present]
        fewest = max(self.opening.quorum or len(self.sites), len(self.sites) // 2 + 1)
        if not in_order or len(present) < fewest:
            raise BadMessage(roll.name, "it does not answer exactly the roster's sites, or its quorum")
        hellos = list(map(self.check, hellos, present))
        if any(each.header.sender not in present for each in answered):
            raise MissedRoll(self.run)
        self.sites = present
        if self._format > 1:
            self.dealer = _dealer_among(hellos)
        return hellos

    def _carried(self, kind: Kind, senders: list[str]) -> list[str]:
        """Whose messages an answer holds."""
        return {"roll": senders, "keys": [self.dealer], "close": senders * (self._format > 1)}.get(kind, [])

    def _kinds(self, sender: str) -> tuple[Kind, ...]:
        if sender == COORDINATOR:
            openings: tuple[Kind, ...] = ("open", "roll", "keys")
            return (openings[self.step],) if self.step <= KEY_STEP else ("total", "close")
        if self.step == KEY_STEP:
            return ("key",) if sender == self.dealer else ("ready",)
        return ("hello",) if self.step == HELLO_STEP else ("upload", "done")


def present_at(roll: Message) -> list[str]:
    """As the roll has it. `Chain.accept` checks that."""
    return [each.header.sender for each in unbundle(roll, len(roll.header.inputs))]


def vouched_for(hellos: Sequence[Message]) -> set[str]:
    """The models that two sites have signed that they hold. Each of them compares what is dealt."""
    holders = Counter(each.body(Hello).holds for each in hellos)
    return {holds for holds, count in holders.items() if count >= min(2, len(hellos))}


def _dealer_among(hellos: Sequence[Message]) -> str:
    """The first that holds the newest model which is vouched for. Release 0.2 asked for no second holder."""
    bodies = {each.header.sender: each.body(Hello) for each in hellos}
    vouched = (
        set() if all(each.release.startswith("0.2.") for each in bodies.values()) else vouched_for(hellos)
    )
    return max(bodies, key=lambda site: (bodies[site].holds in vouched, bodies[site].holds))


def _owed(message: Message) -> tuple[Kind, str]:
    return ANSWERS[message.header.kind], message.header.summary
