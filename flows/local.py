"""All parties in one process. They still share nothing but serialised messages."""

from collections.abc import Mapping

from ..core.cells import fingerprints
from ..core.schema import Cells
from ..core.site.imputation import Imputation
from ..core.study import COORDINATOR, Member, Plan, Study
from ..crypto.identity import Identity
from ..storage.exchange import Exchange
from ..storage.privacy import write_spent
from ..storage.state import State
from ..tasks import guards
from ..tasks.coordinator import Coordinator, new_run
from ..tasks.monitor import Monitor
from ..tasks.party import Seat
from ..tasks.results import SiteResult
from ..tasks.site import Site
from ..tasks.work import OnOneMachine

STUDY = "local"
# Whoever holds all the files has nothing to fear from many rounds.
NO_CAP = 10**9


def run_locally(
    tables: Mapping[str, Cells],
    plan: Plan,
    exchange: Exchange,
    monitor: Monitor,
    states: Mapping[str, State] | None = None,
) -> list[SiteResult]:
    """Identities last for this run only. `states` receive the sites' ledgers."""
    plan.check_coalition(len(tables))
    identities = {name: Identity() for name in [COORDINATOR, *tables]}
    study = Study(
        format=1,
        name=STUDY,
        exchange=STUDY,
        coordinator=identities[COORDINATOR].public,
        sites=tuple(Member(name=name, key=identities[name].public) for name in tables),
        **dict(plan),
    )
    run, states = new_run(), states or {}
    seats = {
        name: Seat(study, run, name, identity, exchange, monitor) for name, identity in identities.items()
    }
    coordinator, sites = Coordinator(seats[COORDINATOR]), list[Site[Imputation]]()
    for turn, (name, cells) in enumerate(tables.items()):
        if name in states:
            states[name].begin(run)
        sites.append(
            Site(
                seats[name],
                OnOneMachine(cells, plan, run, turn),
                states[name].ledger(run) if name in states else None,
            )
        )

    while not coordinator.finished:
        for party in (coordinator, *sites):
            monitor.run(party)
    monitor.conclude(coordinator.facts())

    for site in sites:
        if state := states.get(site.name):
            if site.result.spending:
                write_spent(state.folder, run, plan, site.result.spending.expenses)
            state.end(run, digest=coordinator.chain.head)
    return [
        SiteResult(
            site.name,
            plan,
            tables[site.name],
            site.result,
            site.receipt,
            guards.as_warnings(_objections(plan, site.name, tables, states.get(site.name)))
            + guards.after_run(plan, site.name, tables[site.name]),
        )
        for site in sites
    ]


def _objections(plan: Plan, name: str, tables: Mapping[str, Cells], state: State | None) -> list[str]:
    """What would stop a real federation."""
    reasons = guards.objections_to_roster(plan.guards, len(tables))
    if plan.noisy:
        return reasons
    reasons += guards.objections_to_rows(plan.guards, name, len(tables[name]))
    if state:
        rows = fingerprints.of_rows(tables[name], plan.table)
        reasons += guards.objections_to_rerun(plan.guards, name, rows, state.versions())
        state.remember(rows)
    return reasons
