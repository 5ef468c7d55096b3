"""What a site does in a run, apart from the protocol."""

import secrets
from collections.abc import Callable
from functools import cached_property

from ..core.cells import fingerprints
from ..core.errors import InputError
from ..core.imputation import Imputation, impute_from, impute_site, secret_for_draws, share_noisily
from ..core.methods.noisy.sharing import factor_rank
from ..core.schema import Cells
from ..core.study import Plan, Study
from ..core.summary import Steps, run_in_the_clear
from ..crypto.errors import Refusal
from ..storage.home import Home
from ..storage.outputs import staged
from ..storage.privacy import SiteKeeper
from ..storage.rows import pack_cells, unpack_cells
from . import guards
from .delivery import Destination
from .site import Work


class Imputing(Work[Imputation]):
    cells: Cells
    summed: Cells | None = None
    """The rows that go into the totals, if they are not those that are filled."""

    def __init__(self, plan: Plan, run: str, turn: int | None = None) -> None:
        super().__init__()
        self._plan, self._run, self._turn = plan, run, turn

    def steps(self, sites: int) -> Steps[Callable[[], Imputation]]:
        plan, cells = self._plan, self.cells
        secret = secret_for_draws(plan, cells, self.keeper.once("draws", secrets.token_bytes).hex())
        if plan.noisy:
            spending = yield from share_noisily(self.summed or cells, plan, sites, self.keeper, self._run)
            rest = impute_from(self.keeper.model, cells, plan, sites, spending, secret=secret)
            if not plan.exact_analyses:
                return lambda: run_in_the_clear([rest])[0]
        else:
            options = plan.table, plan.model, plan.guards.min_count
            rest = impute_site(cells, *options, secret=secret, turn=self._turn, analyses=plan.analysis)
        result = yield from rest
        return lambda: result


class OnOneMachine(Imputing):
    def __init__(self, cells: Cells, plan: Plan, run: str, turn: int | None = None) -> None:
        super().__init__(plan, run, turn)
        self.cells = cells


class AtSite(Imputing):
    def __init__(self, home: Home, study: Study, run: str) -> None:
        super().__init__(study, run)
        self._home, self._study = home, study

    @cached_property
    def destination(self) -> Destination:
        table = self._home.table(self._study)
        return Destination(table, table.output_name, self._home.name)

    def prepare(self) -> None:
        home, study, table = self._home, self._study, self.destination.table
        with staged(home.out, home.inputs, self._run) as stage:
            self.destination.claim(stage)
        self.cells = table.cells(study)
        rows = self._rows = check_site(home, study, self.cells)
        self.keeper = SiteKeeper(home.folder, self._run, study, home.state.journal(self._run))
        if study.noisy:
            self.keeper.account()
            # Refusing to resume on a changed table would tell the others that a patient has come.
            self.summed, _ = unpack_cells(
                self.keeper.once("cells", lambda: pack_cells(self.cells, study.table))
            )
            return
        version = fingerprints.of_table(rows)
        if self.keeper.once("table", lambda: version) != version:
            raise InputError("The table has changed since this run was interrupted. Start a new run.")

    def steps(self, sites: int) -> Steps[Callable[[], Imputation]]:
        if not self._study.noisy:
            self._home.state.remember(self._rows)
        return super().steps(sites)


def check_site(home: Home, study: Study, cells: Cells) -> fingerprints.Prints:
    """The site's own guards, whatever anyone asks. Returns the rows' fingerprints."""
    rows = fingerprints.of_rows(cells, study.table)
    objections = guards.objections_to_roster(study.guards, len(study.sites))
    if study.noisy:  # A refusal that turned on one row more or less would give that row away.
        factor_rank(study)
    else:
        objections += guards.objections_to_rows(study.guards, home.name, len(cells))
        objections += guards.objections_to_rerun(study.guards, home.name, rows, home.state.versions())
    if objections:
        raise Refusal(objections[0])
    return rows
