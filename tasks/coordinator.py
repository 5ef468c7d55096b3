"""The coordinator: it checks, adds and publishes. It has no key, and knows nothing of imputation."""

import secrets
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from ..crypto.bodies import Abort, Aborted
from ..crypto.chain import COORDINATOR, HELLO_STEP, KEY_STEP, present_at
from ..crypto.errors import Refusal
from ..crypto.messages import Message, file_name
from .party import Party, Seat, check_releases

TITLES = {"roll": "call the roll", "keys": "pass on the sealed key", "close": "close the run"}


def new_run(after: str = "") -> str:
    """Names sort by time, and come after the last one even if the clock was wrong then."""
    now = datetime.now(UTC)
    name = f"{now:%Y%m%d-%H%M%S}-{now.microsecond:05x}{secrets.token_hex(4)[:7]}"
    return name if name > after else f"{after[:-12]}{int(after[-12:], 16) + 1:012x}"


class Coordinator(Party):
    def __init__(self, seat: Seat, *, trial: bool = False) -> None:
        self.uploaded = Counter[str]()
        self.awaited_last = Counter[str]()
        self._began = time.monotonic()
        self._waited = 0.0
        super().__init__(seat)
        self.chain.opening = self.chain.opening.model_copy(update={"trial": trial})

    def facts(self) -> dict[str, object]:
        slowest = self.awaited_last.most_common(1)[0]
        return {
            "study": self.seat.study.name,
            "run": self.seat.run,
            **(
                {"trial": "yes; run again without --trial to learn the model"}
                if self.chain.opening.trial
                else {}
            ),
            "sites": len(self.uploaded),
            "rounds": self.rounds,
            "bytes uploaded a site": round(self.uploaded.total() / len(self.uploaded)),
            "seconds": round(time.monotonic() - self._began, 1),
            "seconds waiting for sites": round(self._waited, 1),
            "most often last": f"{slowest[0]} ({slowest[1]} steps)",
            "audit digest": self.chain.head,
        }

    def _script(self) -> Iterator[None]:
        chain, identity, study = self.chain, self.seat.identity, self.seat.study
        self.title = "open the run"
        yield
        chain.accept(
            self._send(lambda: chain.sign(identity, COORDINATOR, "open", chain.opening.encode())), []
        )
        while not chain.closed:
            yield
            self.title = f"add up round {self.rounds + 1}" if chain.step > KEY_STEP else "agree on a key"
            asked = time.monotonic()
            messages = (
                self._call_roll() if chain.step == HELLO_STEP else self._await(chain.sites, study.timeout)
            )
            self._waited += time.monotonic() - asked
            self._answer(messages)
        self._name_strangers()

    def _call_roll(self) -> list[Message]:
        seat = self.seat
        called = seat.journal.recall(name := file_name(HELLO_STEP, COORDINATOR))
        sites = present_at(Message.read(name, called)) if called else self.chain.sites
        try:
            hellos = self._await(sites, seat.study.timeout)
        except Aborted as error:
            if error.abort.reason != "study":
                raise
            raise Aborted(
                Abort(
                    party=error.abort.party, reason="study", absent=self._also_unapproved(error.abort.party)
                )
            ) from None
        if absent := [each for each in sites if each not in {hello.header.sender for hello in hellos}]:
            seat.monitor.late(self, absent)
            seat.monitor.warn(f"The run goes ahead without {', '.join(absent)}.")
        return hellos

    def _also_unapproved(self, first: str) -> tuple[str, ...]:
        """Waits a little for the rest, so that one run names them all."""
        silent, found = [each for each in self.chain.sites if each != first], []
        deadline = time.monotonic() + min(self.seat.study.timeout / 20, 60)
        while silent and time.monotonic() < deadline:
            time.sleep(0.5)
            for sender, message in list(self._fetch(silent, HELLO_STEP)):
                silent.remove(sender)
                try:
                    self.chain.check(message, sender)
                except Aborted as error:
                    found += [sender] * (error.abort.reason == "study")
        return tuple(found)

    def _has_enough(self, arrived: Sequence[str], seconds: float) -> bool:
        study = self.seat.study
        quorate = study.quorum is not None and len(arrived) >= study.quorum
        return quorate and self.chain.step == HELLO_STEP and seconds > min(study.roll_call, study.timeout)

    def _answer(self, messages: list[Message]) -> None:
        chain = self.chain
        kind, summary = chain.agreed(messages)
        if kind == "total" and self.rounds >= self.seat.study.guards.max_rounds:
            raise Refusal("The sites have gone past the study's cap on rounds.")
        if kind == "roll":
            check_releases(messages)
        self.title = TITLES.get(kind, f"{self.title} ({summary})")
        self.uploaded.update({each.header.sender: each.size for each in messages})
        self.awaited_last[max(messages, key=lambda each: each.header.time).header.sender] += 1

        def write() -> Message:
            return chain.sign(
                self.seat.identity, COORDINATOR, kind, chain.answer(messages), summary, messages
            )

        chain.accept(self._send(write), messages)

    def _name_strangers(self) -> None:
        late = {file_name(HELLO_STEP, each) for each in self.seat.study.roster}
        for name in sorted(set(self.seat.exchange.names(self.seat.run)) - self.chain.names() - late)[:20]:
            self.seat.monitor.warn(
                f"Message {name!r} is rejected: it is from no party of the roster. It was not read."
            )
