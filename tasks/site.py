"""A site's side of the protocol. It runs any algorithm that is written as `Steps`."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..core.release import RELEASE
from ..core.summary import Steps, Summary, Totals, advance
from ..crypto.agreement import Pairs, new_secret, public_share
from ..crypto.bodies import Hello
from ..crypto.chain import COORDINATOR
from ..crypto.errors import Refusal
from ..crypto.messages import Kind, Message
from ..crypto.packing import NARROW, WIDE
from ..crypto.secure_sum import SiteCipher, new_key
from ..storage.ledger import Ledger
from .party import Party, Seat, Unapproved, check_releases, sites_timeout

T = TypeVar("T")


@dataclass(frozen=True)
class Upload:
    summary: str
    numbers: int
    size: int


@dataclass(frozen=True)
class Receipt:
    """A site's account of a whole run."""

    run: str
    digest: str
    sites: int
    uploads: list[Upload]
    size: int
    """Bytes sent in all, key agreement included."""


class Site(Party, Generic[T]):
    """`start` is called in the first step, so that others hear at once if the table is bad."""

    result: T

    def __init__(self, seat: Seat, start: Callable[[], Steps[T]], ledger: Ledger | None = None) -> None:
        self._start, self._ledger = start, ledger
        self._uploads: list[Upload] = []
        self._size = 0
        super().__init__(seat)

    @property
    def receipt(self) -> Receipt:
        assert self.finished and self.chain.head
        return Receipt(self.seat.run, self.chain.head, len(self.chain.sites), self._uploads, self._size)

    def _script(self) -> Iterator[None]:
        chain = self.chain
        self.title = "say hello"
        yield
        self._check_opening()
        steps = self._start()
        secret = self.seat.journal.once("secret", new_secret)
        self._say("hello", Hello(share=public_share(secret).hex(), release=RELEASE, holds="").encode)
        yield

        self.title = "check the roll"
        _, hellos = self._hear()
        check_releases(hellos)
        shares = {each.header.sender: bytes.fromhex(each.body(Hello).share) for each in hellos}
        pairs = Pairs(self.name, secret, shares, f"{chain.opening.digest} {chain.run} {chain.head}")
        if self.name == chain.dealer:
            self.title = "make and seal the key"
            self._say("key", lambda: pairs.seal(new_key()))
        else:
            self._say("ready")
        yield

        self.title = "round 1"
        _, (sealed,) = self._hear()
        cipher = SiteCipher(pairs.unseal(chain.dealer, sealed.payload), pairs)
        state = advance(steps, None)
        while isinstance(state, Summary):
            totals = yield from self._sum(state, cipher)
            state = advance(steps, totals)
        self.title = "finish the fit"
        self._say("done")
        yield

        self.title = "check the close"
        self._hear()
        self.result = state.result

    def _sum(self, summary: Summary, cipher: SiteCipher) -> Generator[None, None, Totals]:
        chain, flat, form = self.chain, summary.flatten(), WIDE if summary.wide else NARROW
        if self.rounds >= (cap := self.seat.study.guards.max_rounds):
            raise Refusal(
                f"The run has reached its cap of {cap} rounds. Loosen tol, or raise guards.max_rounds."
            )
        self.title = f"round {self.rounds + 1} ({summary.kind})"
        self.change = 10.0 ** math.ceil(math.log10(summary.change)) if summary.change else None
        label = f"{chain.step} {chain.head}"

        def write() -> Message:
            upload = cipher.encrypt(flat, form, label)
            message = chain.sign(self.seat.identity, self.name, "upload", upload, summary.kind)
            if self._ledger:
                self._ledger.record("sent", message, summary, flat)
            return message

        size = self._send(write).size
        self._size += size
        self._uploads.append(Upload(summary.kind, len(flat), size))
        yield

        self.title = f"round {self.rounds + 2}"
        message, _ = self._hear()
        total = cipher.decrypt(message.payload, form, label, len(flat))
        if self._ledger:
            self._ledger.record("received", message, summary, total)
        return summary.unflatten(total)

    def _check_opening(self) -> None:
        (message,) = self._await([COORDINATOR], self.seat.study.timeout)
        if message.payload != self.chain.opening.encode():
            raise Unapproved(
                f"Run {self.seat.run} is for a version of the study that {self.name} has not approved. "
                "Review the coordinator's study file, and approve it with `cipherfill site approve`."
            )
        self.chain.accept(message, [])

    def _say(self, kind: Kind, payload: Callable[[], bytes] = bytes) -> None:
        self._size += self._send(lambda: self.chain.sign(self.seat.identity, self.name, kind, payload())).size

    def _hear(self) -> tuple[Message, list[Message]]:
        (message,) = self._await([COORDINATOR], sites_timeout(self.seat.study))
        assert self._sent
        return message, self.chain.accept(message, [self._sent])
