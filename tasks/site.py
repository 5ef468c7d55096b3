"""A site's side of the protocol. It runs any algorithm that is written as `Steps`."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from datetime import UTC, date
from functools import cached_property
from statistics import median_low
from typing import Generic, TypeVar

import numpy as np
from pydantic import ValidationError

from ..core.analyses.newton import KIND as REGRESSION
from ..core.noisy.dealing import is_the_same
from ..core.noisy.shared import SharedModel
from ..core.noisy.sharing import ModelKeeper
from ..core.privacy.mechanism import NoisySummary
from ..core.release import RELEASE
from ..core.schema import Floats
from ..core.summary import Steps, Summary, Totals, advance
from ..crypto.agreement import Pairs, new_secret, public_share
from ..crypto.bodies import Hello
from ..crypto.chain import COORDINATOR, HELLO_STEP, present_at, vouched_for
from ..crypto.errors import BadMessage, MissedRoll, ProtocolError, Refusal
from ..crypto.messages import Kind, Message
from ..crypto.packing import NARROW, RING, WHOLE, WIDE, Format, Ring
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


class Work(ABC, Generic[T]):
    def __init__(self) -> None:
        self.keeper = ModelKeeper()
        self.today, self.trial = date.min, False
        """As all sites have agreed, before the rounds."""
        self.shared = ""
        """After the rounds: a digest of what all sites should have made of the totals."""

    def prepare(self) -> None:
        """Refuse now whatever can be refused: the site has not yet said hello."""

    @abstractmethod
    def steps(self, sites: int) -> Steps[Callable[[], T]]:
        """The rounds. They end in what is left to do once the run has closed."""


class Site(Party, Generic[T]):
    """Its work is prepared in the first step, so that others hear at once if the table is bad."""

    _finish: Callable[[], T]

    def __init__(self, seat: Seat, work: Work[T], ledger: Ledger | None = None) -> None:
        self._work, self._ledger = work, ledger
        self._uploads: list[Upload] = []
        self._size, self._dealt = 0, ""
        super().__init__(seat)

    @cached_property
    def result(self) -> T:
        """Made outside any step, as what happens here turns on the site's rows, and steps are watched."""
        assert self.finished
        return self._finish()

    @property
    def receipt(self) -> Receipt:
        assert self.finished and self.chain.head
        return Receipt(self.seat.run, self.chain.head, len(self.chain.sites), self._uploads, self._size)

    def _script(self) -> Iterator[None]:
        chain = self.chain
        self.title = "say hello"
        yield
        self._check_opening()
        self._work.prepare()
        keeper = self._work.keeper
        secret = self.seat.journal.once("secret", new_secret)
        holds = keeper.model.changed if self.seat.study.noisy else ""
        self._say("hello", Hello(share=public_share(secret).hex(), release=RELEASE, holds=holds).encode)
        yield

        self.title = "check the roll"
        _, hellos = self._hear()
        check_releases(hellos)
        # No one party's clock can bring an analysis forward.
        self._work.today = median_low(each.header.time.astimezone(UTC).date() for each in hellos)
        shares = {each.header.sender: bytes.fromhex(each.body(Hello).share) for each in hellos}
        pairs = Pairs(self.name, secret, shares, f"{chain.opening.digest} {chain.run} {chain.head}")
        if self.name == chain.dealer:
            self.title = "make and seal the key"
            self._say("key", lambda: pairs.seal(self._deal()))
        else:
            self._say("ready")
        yield

        self.title = "round 1"
        _, (sealed,) = self._hear()
        cipher = SiteCipher(self._take(pairs.unseal(chain.dealer, sealed.payload), sealed, hellos), pairs)
        steps = self._work.steps(len(chain.sites))
        state = advance(steps, None)
        while isinstance(state, Summary):
            totals = yield from self._sum(state, cipher)
            state = advance(steps, totals)
        self.title = "finish the fit"
        self._say("done", lambda: cipher.digest(self._work.shared))
        yield

        self.title = "check the close"
        self._hear()
        self._finish = state.result

    def _deal(self) -> bytes:
        """The run's key. Also the noisy model, so that a site that has missed a run catches up."""
        key, model = new_key(), self._work.keeper.model
        return (
            len(key).to_bytes(4) + key + (model.model_dump_json().encode() if self.seat.study.noisy else b"")
        )

    def _take(self, dealt: bytes, carrier: Message, hellos: list[Message]) -> bytes:
        # In every label, so that sums fail unless all sites have opened the same key and model.
        end, self._dealt = 4 + int.from_bytes(dealt[:4]), hashlib.sha256(dealt).hexdigest()
        if self.seat.study.noisy:
            try:
                model = SharedModel.model_validate_json(dealt[end:])
            except ValidationError:
                raise BadMessage(carrier.name, "its model is malformed") from None
            self._check_model(model, carrier, hellos)
            self._work.keeper.model = model
        return dealt[4:end]

    def _check_model(self, dealt: SharedModel, carrier: Message, hellos: list[Message]) -> None:
        """No site can replace everyone's model: another that holds it compares the two first."""
        keeper, dealer = self._work.keeper, carrier.header.sender
        claimed = next(each for each in hellos if each.header.sender == dealer).body(Hello).holds
        if dealt.changed != claimed:
            raise BadMessage(carrier.name, f"its model is not the one that {dealer} said it holds")
        if claimed == keeper.model.changed and not is_the_same(keeper.model, dealt):
            raise BadMessage(
                carrier.name,
                f"its model differs from the one at {self.name}. One of the two sites has an altered "
                "privacy/model.json, and should remove it",
            )
        if claimed not in vouched_for(hellos) or (keeper.model.changed > claimed and keeper.is_final()):
            raise ProtocolError(
                "No two of the sites that are present hold the newest shared model. Run again with more "
                "sites, or copy privacy/model.json from the site that has it to another."
            )

    def _sum(self, summary: Summary, cipher: SiteCipher) -> Generator[None, None, Totals]:
        chain, flat = self.chain, summary.flatten()
        form, steps = self._form(summary)
        if self.rounds >= (cap := self.seat.study.guards.max_rounds):
            raise Refusal(
                f"The run has reached its cap of {cap} rounds. Loosen tol, or raise guards.max_rounds."
            )
        self.title = f"round {self.rounds + 1} ({summary.kind})"
        self.change = 10.0 ** math.ceil(math.log10(summary.change)) if summary.change else None
        label = f"{chain.step} {chain.head} {self._dealt}"

        def write() -> Message:
            upload = cipher.encrypt(flat if steps is None else np.rint(flat / steps), form, label)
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
        total = cipher.decrypt(message.payload, form, label, len(flat)) * (1 if steps is None else steps)
        if self._ledger:
            self._ledger.record("received", message, summary, total)
        return summary.unflatten(total)

    def _form(self, summary: Summary) -> tuple[Format | Ring, Floats | None]:
        if isinstance(summary, NoisySummary):
            return RING, summary.steps
        study = self.seat.study
        if study.noisy and not (study.exact_analyses and summary.kind.startswith(REGRESSION)):
            raise Refusal(f"The summary {summary.kind!r} has no stated sensitivity, and this study is noisy.")
        return WIDE if summary.wide else WHOLE if summary.whole else NARROW, None

    def _check_opening(self) -> None:
        (message,) = self._await([COORDINATOR], self.seat.study.timeout)
        trial = self.chain.opening.model_copy(update={"trial": True})
        if self.seat.study.noisy and message.payload == trial.encode():
            self.chain.opening, self._work.trial = trial, True
        if message.payload != self.chain.opening.encode():
            raise Unapproved(
                f"Run {self.seat.run} is for a version of the study that {self.name} has not approved. "
                "Review the coordinator's study file, and approve it with `cipherfill site approve`."
            )
        self.chain.accept(message, [])
        for _, roll in self._fetch([COORDINATOR] if self.seat.study.quorum else [], HELLO_STEP):
            if self.name not in present_at(self.chain.check(roll, COORDINATOR)):
                raise MissedRoll(self.run)

    def _say(self, kind: Kind, payload: Callable[[], bytes] = bytes) -> None:
        self._size += self._send(lambda: self.chain.sign(self.seat.identity, self.name, kind, payload())).size

    def _hear(self) -> tuple[Message, list[Message]]:
        (message,) = self._await([COORDINATOR], sites_timeout(self.seat.study))
        # A resumed site reuses its noise, which fits only the history that it was drawn for.
        if (
            self.seat.journal.once(f"heard-{self.chain.step}", message.digest.encode)
            != message.digest.encode()
        ):
            raise BadMessage(message.name, "it is not the one that this site read before it was interrupted")
        assert self._sent
        return message, self.chain.accept(message, [self._sent])
