"""One party's whole part in a run of a real federation."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ..core.errors import InputError
from ..core.site.imputation import Imputation
from ..core.study import COORDINATOR, Study
from ..crypto.errors import BadMessage, ProtocolError, Stopped
from ..crypto.messages import Message, file_name
from ..report.pages import render
from ..storage.exchange import Unreachable
from ..storage.home import Home
from ..storage.outputs import staged
from ..tasks import audit, guards, patients
from ..tasks.coordinator import Coordinator, new_run
from ..tasks.delivery import Delivered, write_run
from ..tasks.discovery import Lookout
from ..tasks.monitor import Monitor
from ..tasks.party import STOP, Interrupted, Party, Seat, is_stale, secrets_lifetime
from ..tasks.results import SiteResult
from ..tasks.site import Site
from ..tasks.work import AtSite


def coordinate(home: Home, study: Study, monitor: Monitor, *, trial: bool = False) -> dict[str, object]:
    """Resume the run that was interrupted, or else open a new one."""
    if trial and not study.noisy:
        raise InputError("A trial saves a privacy budget, and exact totals have none. Leave out --trial.")
    with _acting(home, study, monitor, patience=0):
        for run in home.state.unfinished():
            _end_unless_resumable(home, Coordinator(_seat(home, study, run, monitor), trial=trial))
        run = next(iter(home.state.unfinished()), None) or new_run(after=max(home.state.runs(), default=""))
        coordinator = Coordinator(_seat(home, study, run, monitor), trial=trial)
        with _taking_part(home, coordinator):
            _drive(coordinator)
    monitor.conclude(facts := coordinator.facts())
    return facts


def join(
    home: Home,
    study: Study,
    run: str,
    monitor: Monitor,
    keep_quiet: Callable[[Exception], None] | None = None,
) -> tuple[SiteResult, Delivered] | None:
    """Take part in a run, or resume it. None if this site has already seen it through.

    Once a noisy run has closed, whether the site's own work fails can turn on one patient. Such an error is
    stored as the run's outcome, and goes to `keep_quiet` if that is given: pass it wherever Prefect watches.
    """
    with _acting(home, study, monitor, patience=study.timeout):
        home.state.expire(secrets_lifetime(study))
        if outcome := home.state.outcome(run):
            if outcome.error and not (outcome.digest and study.noisy):
                raise ProtocolError(f"Run {run} has already failed at {home.name}. Start a new one.")
            return None
        if newer := [each for each in home.state.unfinished() if each > run]:
            raise ProtocolError(
                f"Run {run} is over: {home.name} has since joined {newer[0]}. Resume that one."
            )
        # Each run charges the account as it found it, so no two may be open.
        for other in set(home.state.unfinished()) - {run}:
            home.state.end(other, error=f"It was interrupted, and run {run} took its place.")
        seat, began = _seat(home, study, run, monitor), time.monotonic()
        work = AtSite(home, study, run)
        site = Site(seat, work, home.state.ledger(run))
        try:
            with _taking_part(home, site):
                _drive(site)
                monitor.conclude(_facts(site, study, time.monotonic() - began))
                return _deliver(home, study, work, site)
        except Exception as error:
            if not (site.finished and study.noisy and keep_quiet):
                raise
            keep_quiet(error)
            return None


def _facts(site: Site[Imputation], study: Study, seconds: float) -> dict[str, object]:
    return {
        "study": study.name,
        "run": site.run,
        "rounds": site.rounds,
        "bytes uploaded": site.receipt.size,
        "seconds": round(seconds, 1),
        # Under noisy totals the fit is the site's own.
        **({} if study.noisy else {"converged": site.result.learned.converged}),
        "audit digest": site.receipt.digest,
    }


def _deliver(home: Home, study: Study, work: AtSite, site: Site[Imputation]) -> tuple[SiteResult, Delivered]:
    warnings, imputation = guards.after_run(study, home.name, work.cells), site.result
    if work.summed:
        warnings += guards.as_warnings([guards.held_back(home.name)])
    warnings += guards.as_warnings(patients.notices(home) if study.noisy else ())
    caveats = patients.caveats(home, study)
    result = SiteResult(home.name, study, work.cells, imputation, site.receipt, warnings, caveats)
    with staged(home.out, home.inputs, site.run) as stage:
        delivered = work.destination.write(stage, study.table, imputation.learned.values, imputation.draws)
        write_run(stage, [result], render([result]), {home.name: home.settings.columns})
    return result, delivered


def abort(home: Home, study: Study, monitor: Monitor) -> list[str]:
    """End the open run for everyone, whether or not a process of this party is in it."""
    runs = home.state.unfinished()
    if not runs and home.name != COORDINATOR and (run := Lookout(home, monitor).open_run()):
        home.state.begin(run)
        runs = [run]
    for run in runs:
        _stop(home, study, run)
    with (
        suppress(ProtocolError),
        home.locked(seconds=0),
    ):  # If a process holds the lock, it ends the run here.
        for run in set(runs) & set(home.state.unfinished()):
            home.state.end(run, error=str(Stopped(home.name)))
    return runs


def prune(home: Home, study: Study, days: float, monitor: Monitor) -> None:
    """Each of the study's old runs is verified first, and left alone if it fails."""
    exchange, spared = home.exchange(study), []
    for run in audit.older_than(exchange, days):
        try:
            if (archive := audit.Archive(exchange, run)).opening().study == study.name:
                monitor.say(f"Run {run}: freed {archive.prune(study) / 1e6:.1f} MB.")
        except ProtocolError as error:
            spared.append(f"Run {run} is left as it is. {error}")
    if spared:
        raise ProtocolError(" ".join(spared))


def _stop(home: Home, study: Study, run: str) -> None:
    seat = _seat(home, study, run, Monitor())
    seat.journal.keep(STOP, b"")
    party = Coordinator(seat) if home.name == COORDINATOR else Site(seat, AtSite(home, study, run))
    with suppress(BadMessage):  # Its process was quicker, and will see the note.
        party.tell(Stopped(home.name))


@contextmanager
def _acting(home: Home, study: Study, monitor: Monitor, patience: float) -> Iterator[None]:
    """As the party's only process. A run that was cancelled or stopped is not resumed."""
    with home.locked(patience), monitor.taking_over(home.folder) as cancelled:
        for run in home.state.unfinished():
            if cancelled or home.state.journal(run).recall(STOP) is not None:
                _stop(home, study, run)
                home.state.end(run, error=str(Stopped(home.name)))
        if caveat := home.exchange(study).caveat():
            monitor.warn(caveat)
        yield


def _seat(home: Home, study: Study, run: str, monitor: Monitor) -> Seat:
    return Seat(
        study, run, home.name, home.identity(), home.exchange(study), monitor, home.state.journal(run)
    )


def _drive(party: Party) -> None:
    while not party.finished:
        party.seat.monitor.run(party)


@contextmanager
def _taking_part(home: Home, party: Party) -> Iterator[None]:
    """A run ends for good here, unless the process is merely stopped or the exchange is out of reach."""
    home.state.begin(party.run)
    try:
        yield
    except Unreachable:
        raise
    except Exception as error:
        if not party.finished:  # Even a request to the exchange would tell of it.
            party.give_up(error)
        home.state.end(
            party.run, digest=party.chain.head if party.finished else None, error=str(error) or repr(error)
        )
        raise
    except BaseException:
        if party.seat.monitor.is_cancelled():
            party.give_up(stopped := Stopped(party.name))
            home.state.end(party.run, error=str(stopped))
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
        opening = coordinator.chain.opening
        if in_time and first.payload == opening.encode():
            return
        if in_time and first.payload == opening.model_copy(update={"trial": not opening.trial}).encode():
            raise ProtocolError(
                f"Run {seat.run} was interrupted. Resume it {'without' if opening.trial else 'with'} "
                "--trial, or end it with `cipherfill abort`."
            )
    error = Interrupted(f"Run {seat.run} was interrupted, and cannot be resumed.")
    seat.monitor.warn(f"{error} Opening a new one.")
    coordinator.give_up(error)
    home.state.end(seat.run, error=str(error))
