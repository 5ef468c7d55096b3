"""Checking, listing and pruning the runs in an exchange. None of it needs a secret."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from ..core.study import Roster, Study
from ..crypto.bodies import Abort, Aborted, Opening
from ..crypto.chain import COORDINATOR, HELLO_STEP, KEY_STEP, Chain, present_at
from ..crypto.errors import BadMessage, ProtocolError
from ..crypto.messages import Message, file_name
from ..storage.exchange import Exchange
from ..storage.ledger import Entry, Ledger
from .party import opening_of

PRUNED, PRUNED_NOTE = "pruned", b"cipherfill pruned 1\n"
# A party that ends a run for these reasons has seen what may be tampering.
SUSPICIOUS = ("message", "total")
LISTED = ("run", "step", "round", "time", "sender", "kind", "summary", "bytes", "sha256")


class Missing(ProtocolError):
    def __init__(self, name: str) -> None:
        super().__init__(f"Message {name} is missing: the run is unfinished, or its archive is incomplete.")


@dataclass(frozen=True)
class Verdict:
    """Of a whole run."""

    opening: Opening
    sites: list[str]
    """Those that took part."""
    digest: str
    rounds: int
    added_again: int
    """Fewer than `rounds` if ciphertexts were pruned."""


class Archive:
    """One run's messages."""

    def __init__(self, exchange: Exchange, run: str) -> None:
        self._exchange, self.run = exchange, run
        self._names = [name for name in exchange.names(run) if name != PRUNED]
        note = exchange.get(run, PRUNED)
        if note not in (None, PRUNED_NOTE):
            raise BadMessage(f"{run}/{PRUNED}", "it is not the note that pruning leaves")
        self._pruned = note is not None
        self.summaries: set[str] = set()
        """The kinds of the totals that `verify` has passed, even if it then raised."""

    def verify(self, trusted: Study | None = None) -> Verdict:
        """Raises at the first message that is bad or missing, and `Aborted` if a party ended the run."""
        verdict = self._verify_chain(trusted)
        if 0 < verdict.added_again < verdict.rounds:
            raise ProtocolError(
                "Only some of its ciphertexts are gone. If pruning was cut short, prune again."
            )
        return verdict

    def opening(self) -> Opening:
        """Unverified."""
        return self.read(file_name(0, COORDINATOR)).body(Opening)

    def _verify_chain(self, trusted: Study | None) -> Verdict:
        first, opening = self.read(file_name(0, COORDINATOR)), self.opening()
        if trusted:
            if Roster(coordinator=opening.coordinator, sites=opening.sites) not in trusted.rosters:
                raise BadMessage(first.name, "its roster is not the one that you trust")
            ordinary = opening.model_copy(update={"trial": False})
            if opening.digest == trusted.digest and ordinary != opening_of(trusted):
                raise BadMessage(first.name, "its roster or quorum is not that of the study which it names")
        chain, added_again = Chain(self.run, opening, first.format), 0
        chain.accept(chain.check(first, COORDINATOR), [])
        if others := self._in_other_formats(opening, first.format):
            raise Aborted(Abort(party=COORDINATOR, reason="release", absent=others))
        try:
            while not chain.closed:
                added_again += self._verify_step(chain)
        except (Missing, Aborted) as error:
            # A party that waits in vain says so in its next place.
            last = range(chain.step, chain.step + 3)
            with suppress(*[BadMessage] * isinstance(error, Missing)):  # Later messages only show that it is.
                if ends := self._verify_the_rest(chain, last):
                    alarms = [ProtocolError(str(each)) for each in ends if each.abort.reason in SUSPICIOUS]
                    raise (*alarms, *ends)[0] from None
            raise
        self._verify_the_rest(chain, range(0))
        return Verdict(opening, chain.sites, str(chain.head), chain.step - KEY_STEP - 2, added_again)

    def _in_other_formats(self, opening: Opening, format: int) -> tuple[str, ...]:
        """The sites of another release, if the run ended over that before it had a key.

        Each side then takes the other's messages for bad ones, but all are signed, and none holds data.
        """
        keys = {COORDINATOR: opening.coordinator} | opening.sites
        places = {file_name(step, party): (step, party) for step in range(KEY_STEP + 1) for party in keys}
        if not set(self._names) <= places.keys():
            return ()
        others = []
        for name in self._names:
            message, (step, party) = self.read(name), places[name]
            in_place = (message.header.run, message.header.step, message.header.sender) == (
                self.run,
                step,
                party,
            )
            if not (in_place and message.is_signed_by(keys[party])):
                return ()
            others += [party] * (message.format != format)
        return tuple(sorted(set(others)))

    def _verify_the_rest(self, chain: Chain, steps: range) -> list[Aborted]:
        """Messages outside the chain: of these last steps, and of sites that missed the roll."""
        places = [(step, party) for step in steps for party in (COORDINATOR, *chain.sites)]
        places += [
            (step, site)
            for step in (HELLO_STEP, KEY_STEP)
            for site in chain.opening.sites
            if site not in chain.sites
        ]
        rest, ends = set(self._names) - chain.names(), []
        for step, party in places:
            if (name := file_name(step, party)) in rest:
                rest.remove(name)
                try:
                    chain.authenticate(self.read(name), party, step)
                except Aborted as end:
                    ends += [end] * (party in (COORDINATOR, *chain.sites))
                    continue
                if party == COORDINATOR or step > chain.step:  # The run went on past its supposed end.
                    rest.add(name)
        for name in sorted(rest):
            raise BadMessage(f"{self.run}/{name}", "it has no place in this run")
        return ends

    def _verify_step(self, chain: Chain) -> bool:
        """Whether a sum was added again."""
        sites = chain.sites
        if chain.step == HELLO_STEP and chain.opening.quorum:
            present = present_at(chain.check(self.read(file_name(HELLO_STEP, COORDINATOR)), COORDINATOR))
            sites = [each for each in sites if each in present]
        messages = [chain.check(self.read(file_name(chain.step, site)), site) for site in sites]
        answer = chain.check(self.read(file_name(chain.step, COORDINATOR)), COORDINATOR)
        chain.accept(answer, messages)
        if answer.header.kind == "total":
            self.summaries.add(answer.header.summary)
        if any(len(each.payload) < each.header.size for each in (answer, *messages)):
            return False
        if answer.payload != chain.answer(messages):
            raise BadMessage(answer.name, "it is not the sum of exactly the roster's messages")
        return answer.header.kind == "total"

    def read(self, name: str) -> Message:
        content = self._exchange.get(self.run, name)
        if content is None:
            raise Missing(f"{self.run}/{name}")
        return Message.read(f"{self.run}/{name}", content, may_be_pruned=self._pruned)

    def listing(self) -> Iterator[dict[str, object]]:
        """What the headers say, unverified."""
        for name in sorted(self._names, key=lambda name: (name[:5], name[6:] == f"{COORDINATOR}.msg")):
            try:
                message = self.read(name)
            except BadMessage:
                yield dict.fromkeys(LISTED) | {"run": self.run, "sender": name, "kind": "unreadable"}
                continue
            header = message.header
            number = header.step - KEY_STEP if message.prunable else None
            time = header.time.isoformat(timespec="milliseconds")
            facts = (
                header.step,
                number,
                time,
                header.sender,
                header.kind,
                header.summary,
                message.size,
                header.sha256,
            )
            yield dict(zip(LISTED, (self.run, *facts), strict=True))

    def tie(self, ledger: Ledger, site: str, *, whole: bool) -> list[Entry]:
        """The ledger's entries, once each is matched with its ciphertexts and none is lacking."""
        entries = list(ledger)
        for entry in entries:
            message = self.read(file_name(entry.step, entry.sender))
            if message.header.sha256 != entry.sha256:
                raise BadMessage(message.name, "it does not hold the ciphertexts that the ledger recorded")
        # A site that stopped early may never have read the last total.
        senders = tuple(f".{each}.msg" for each in ([site, COORDINATOR] if whole else [site]))
        recorded = {file_name(each.step, each.sender) for each in entries}
        for name in self._names:
            if name.endswith(senders) and name not in recorded and self.read(name).prunable:
                raise ProtocolError(
                    f"The ledger has no entry for {self.run}/{name}. Restore the site's folder."
                )
        return entries

    def prune(self, trusted: Study | None = None) -> int:
        """Drop the ciphertexts of a run that has ended, unless it is faulty. Returns bytes freed."""
        with suppress(Aborted):
            self._verify_chain(trusted)
        self._exchange.put(self.run, PRUNED, PRUNED_NOTE)
        self._pruned, freed = True, 0
        for name in self._names:
            message = self.read(name)
            if message.prunable and message.payload:
                self._exchange.replace(self.run, name, bytes(message.pruned()))
                freed += len(message.payload)
        return freed


def older_than(exchange: Exchange, days: float) -> list[str]:
    cutoff = f"{datetime.now(UTC) - timedelta(days=days):%Y%m%d-%H%M%S}"
    return [name for name in exchange.runs() if name[: len(cutoff)] <= cutoff]
