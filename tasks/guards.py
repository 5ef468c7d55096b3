"""The guards on sites and rows. Those on columns follow from summed counts: see `core.methods.census`."""

from collections.abc import Iterable

from ..core.cells.fingerprints import Prints, rows_changed
from ..core.methods.census import Action
from ..core.privacy.small_groups import groups_to_merge
from ..core.schema import Cells
from ..core.study import MIN_SITES, Guards, Plan


def objections_to_roster(guards: Guards, sites: int) -> list[str]:
    if guards.min_count and sites < MIN_SITES:
        return [
            f"With fewer than {MIN_SITES} sites, totals show one site the other's statistics. Add a site."
        ]
    return []


def objections_to_rows(guards: Guards, site: str, rows: int) -> list[str]:
    if guards.min_count and rows < guards.min_rows:
        return [
            f"{site} has fewer than {guards.min_rows} rows, too few to hide among. Wait until it has more."
        ]
    return []


def objections_to_rerun(guards: Guards, site: str, rows: Prints, earlier: Iterable[Prints]) -> list[str]:
    if any(0 < rows_changed(each, rows) < guards.min_count for each in earlier):
        return [
            f"Fewer than {guards.min_count} rows of {site} differ from an earlier run, and the totals "
            "would reveal them. Fill new rows with `cipherfill apply` until more have changed."
        ]
    return []


def after_run(plan: Plan, site: str, cells: Cells) -> list[Action]:
    if plan.noisy or not len(groups_to_merge(cells, plan.table, plan.guards.min_count)):
        return []
    reason = (
        f"{site} has groups of fewer than {plan.guards.min_count} rows. They count as one in the totals, "
        "and each is filled as its own."
    )
    return [Action(column=plan.table.group, action="small groups merged", reason=reason)]


def held_back(site: str) -> str:
    return (
        f"{site} has changed too little for new totals, or has changed during the run. It takes part with "
        "the rows that its last totals had, and the others are filled from the model."
    )


def as_warnings(reasons: Iterable[str]) -> list[Action]:
    return [Action(column=None, action="warned", reason=reason) for reason in reasons]
