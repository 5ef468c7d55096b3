"""One party's whole part in a run of a real federation."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..core.errors import InputError
from ..core.study import COORDINATOR, Study
from ..crypto.errors import BadMessage, ProtocolError
from ..crypto.messages import Message, file_name
from ..report.pages import render
from ..storage.exchange import Unreachable
from ..storage.home import Home
from ..storage.outputs import staged
from ..tasks import guards
from ..tasks.coordinator import Coordinator, new_run
from ..tasks.delivery import Delivered, write_run
from ..tasks.monitor import Monitor
from ..tasks.party import Interrupted, Party, Seat, is_stale, secrets_lifetime
from ..tasks.results import SiteResult
from ..tasks.site import Site
from ..tasks.work import AtSite


def coordinate(home: Home, study: Study, monitor: Monitor) -> dict[str, object]:
    """Resume the run that was interrupted, or else open a new one."""
    with home.locked(seconds=0):
        for run in home.state.unfinished():
            _end_unless_resumable(home, Coordinator(_seat(home, study, run, monitor)))
        run = next(iter(home.state.unfinished()), None) or new_run(after=max(home.state.runs(), default=""))
        coordinator = Coordinator(_seat(home, study, run, monitor))
        with _taking_part(home, coordinator):
            _drive(coordinator)
    monitor.conclude(facts := coordinator.facts())
    return facts


def join(home: Home, study: Study, run: str, monitor: Monitor) -> tuple[SiteResult, Delivered] | None:
    """Take part in a run, or resume it. None if this site has already seen it through."""
    with home.locked(study.timeout):
        home.state.expire(secrets_lifetime(study))
        if outcome := home.state.outcome(run):
            if outcome.error:
                raise ProtocolError(f"Run {run} has already failed at {home.name}. Start a new one.")
            return None
        # Each run charges the account as it found it, so no two may be open.
        for other in set(home.state.unfinished()) - {run}:
            home.state.end(other, error=f"It was interrupted, and run {run} took its place.")
        seat, began = _seat(home, study, run, monitor), time.monotonic()
        work = AtSite(home, study, run)
        site = Site(seat, work, home.state.ledger(run))
        with _taking_part(home, site):
            _drive(site)
            warnings = guards.after_run(study, home.name, work.cells)
            result = SiteResult(home.name, study, work.cells, site.result, site.receipt, warnings)
            with staged(home.out, home.inputs, run) as stage:
                imputation = result.imputation
                delivered = work.destination.write(
                    stage, study.table, imputation.learned.values, imputation.draws
                )
                write_run(stage, [result], render([result]), {home.name: home.settings.columns})
    monitor.conclude(
        {
            "study": study.name,
            "run": run,
            "rounds": site.rounds,
            "bytes uploaded": site.receipt.size,
            "seconds": round(time.monotonic() - began, 1),
            # Under noisy totals the fit is the site's own.
            **({} if study.noisy else {"converged": site.result.learned.converged}),
            "audit digest": site.receipt.digest,
        }
    )
    return result, delivered


def _seat(home: Home, study: Study, run: str, monitor: Monitor) -> Seat:
    return Seat(
        study, run, home.name, home.identity(), home.exchange(study), monitor, home.state.journal(run)
    )


def _drive(party: Party) -> None:
    while not party.finished:
        party.seat.monitor.run(party)


@contextmanager
def _taking_part(home: Home, party: Party) -> Iterator[None]:
    """A run ends for good here, unless the process is stopped or the exchange is out of reach."""
    home.state.begin(party.run)
    try:
        yield
    except Unreachable:
        raise
    except Exception as error:
        party.give_up(error)
        home.state.end(
            party.run, digest=party.chain.head if party.finished else None, error=str(error) or repr(error)
        )
        raise
    home.state.end(party.run, digest=party.chain.head)


def _end_unless_resumable(home: Home, coordinator: Coordinator) -> None:
    """Trying to resume a lost run would only cost the next one its turn."""
    seat = coordinator.seat
    with suppress(BadMessage, InputError):  # A damaged journal.
        if not (stored := seat.journal.last_message()):
            return
        last = Message.read("last", stored)
        first = Message.read("first", seat.journal.recall(file_name(0, COORDINATOR)) or b"")
        in_time = last.header.kind == "close" or not is_stale(last, seat.study)
        if in_time and first.payload == coordinator.chain.opening.encode():
            return
    error = Interrupted(f"Run {seat.run} was interrupted, and cannot be resumed.")
    seat.monitor.warn(f"{error} Opening a new one.")
    coordinator.give_up(error)
    home.state.end(seat.run, error=str(error))
