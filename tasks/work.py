"""What a site does in a run, apart from the protocol."""

import secrets
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import timedelta
from functools import cached_property, partial

import numpy as np

from ..core.analyses.answer import Answer
from ..core.cells import fingerprints
from ..core.noisy.encoding import factor_rank
from ..core.noisy.run import share_noisily
from ..core.noisy.sharing import Occasion
from ..core.schema import Cells
from ..core.site import agreement
from ..core.site.after_noise import impute_from
from ..core.site.imputation import Imputation, impute_site, secret_for_draws
from ..core.study import Plan, Study
from ..core.summary import Steps, run_in_the_clear
from ..crypto.errors import Refusal
from ..storage.home import Home
from ..storage.outputs import staged
from ..storage.privacy import SiteKeeper
from ..storage.rows import pack_cells, unpack_cells
from . import guards, patients
from .delivery import Destination
from .site import Work


class Imputing(Work[Imputation]):
    cells: Cells
    summed: Cells | None = None
    """The rows that go into exact totals, if they are not those that are filled."""
    noised: Cells | None = None
    """Likewise for noisy totals. No guard may choose these, as it would weigh all patients together."""

    def __init__(self, plan: Plan, run: str, turn: int | None = None) -> None:
        super().__init__()
        self._plan, self._run, self._turn = plan, run, turn

    def steps(self, sites: int) -> Steps[Callable[[], Imputation]]:
        """An exact analysis that is not yet due is left out of the run. Noisy ones see to that themselves."""
        plan, occasion = self._plan, Occasion(self._run, self.today, self.trial)
        waiting = [
            Answer(analysis=each, waiting=reason)
            for each in plan.exact_analyses
            if (reason := occasion.holds_back(each))
        ]
        due = tuple(each for each in plan.analysis if all(each != other.analysis for other in waiting))
        finish = yield from self._rounds(plan.model_copy(update={"analysis": due}), sites, occasion)
        places = {each.name: place for place, each in enumerate(plan.analysis)}

        def in_order() -> Imputation:
            result = finish()
            answers = sorted(
                [*result.answers, *waiting], key=lambda each: places.get(each.analysis.name, len(places))
            )
            return replace(result, answers=answers)

        return in_order

    def _rounds(self, plan: Plan, sites: int, occasion: Occasion) -> Steps[Callable[[], Imputation]]:
        cells = self.cells
        summed, private = self.summed or cells, self.keeper.once("draws", secrets.token_bytes).hex()
        secret, current = secret_for_draws(plan, summed, private), self.summed and cells
        if plan.noisy:
            spending = yield from share_noisily(self.noised or cells, plan, sites, self.keeper, occasion)
            self.shared, shared = agreement.of_noisy_run(self.keeper.model), self.keeper.model
            if not plan.sums_exactly:
                rest = impute_from(
                    shared, cells, plan, sites, spending, secret=secret_for_draws(plan, cells, private)
                )
                return lambda: run_in_the_clear([rest])[0]
            result = yield from impute_from(
                shared, summed, plan, sites, spending, secret=secret, current=current
            )
        else:
            result = yield from impute_site(
                summed,
                plan.table,
                plan.model,
                plan.guards.min_count,
                secret=secret,
                turn=self._turn,
                analyses=plan.analysis,
                current=current,
            )
            self.shared = agreement.of_exact_run(result)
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
        self.keeper = SiteKeeper(home.folder, self._run, study, home.state.journal(self._run))
        # By tomorrow, as the run's date is not yet agreed.
        soon = Occasion(today=Occasion().today + timedelta(days=1), trial=self.trial)
        due = not study.noisy or not all(map(soon.holds_back, study.exact_analyses))
        self._guarded = self.keeper.once("guarded", lambda: bytes([due])) == b"\x01"
        guarded = study if self._guarded else study.model_copy(update={"analysis": ()})
        self._packed, summed = self._as_at_first("cells", lambda: to_sum(home, guarded, self.cells))
        self.summed = summed if self._guarded else None
        if study.noisy:
            self.noised = self._as_at_first("present", lambda: self.cells)[1] if self._guarded else summed
            register = partial(patients.Register, home, study, table, self.noised or self.cells)
            self.keeper.withheld = patients.withheld_from(self._run, register, self.keeper)
            self.keeper.account()

    def _as_at_first(self, name: str, rows: Callable[[], Cells]) -> tuple[bytes, Cells | None]:
        """A resumed run must sum the same rows, whatever became of the table. None if they are its rows."""
        packed = self.keeper.once(name, lambda: pack_cells(rows(), self._study.table))
        return packed, None if packed == pack_cells(self.cells, self._study.table) else unpack_cells(packed)[
            0
        ]

    def _rounds(self, plan: Plan, sites: int, occasion: Occasion) -> Steps[Callable[[], Imputation]]:
        if plan.sums_exactly:
            if not self._guarded:
                raise Refusal("By this site's clock, an exact analysis is not yet due. Check the clocks.")
            self._home.state.remember(fingerprints.of_rows(self.summed or self.cells, self._study.table))
            self._home.state.keep_summed(self._packed)
        absent = sites < len(self._study.sites) and not plan.answers_by_batch
        return super()._rounds(plan, sites, replace(occasion, lacks_a_site=absent))


def to_sum(home: Home, study: Study, cells: Cells) -> Cells:
    """The site's own guards, whatever anyone asks. If few rows have changed, the earlier ones are summed."""
    for objection in guards.objections_to_roster(study.guards, len(study.sites)):
        raise Refusal(objection)
    if study.noisy:
        factor_rank(study)
    if not study.sums_exactly:  # A refusal that turned on one row more or less would give that row away.
        return cells

    def too_close(version: Cells) -> list[str]:
        rows = fingerprints.of_rows(version, study.table)
        return guards.objections_to_rerun(study.guards, home.name, rows, home.state.versions())

    if objections := too_close(cells):
        cells = next((each for each in _summed_before(home, study, cells) if not too_close(each)), cells)
        objections = too_close(cells)
    for objection in guards.objections_to_rows(study.guards, home.name, len(cells)) + objections:
        raise Refusal(objection)
    return cells


def _summed_before(home: Home, study: Study, cells: Cells) -> Iterator[Cells]:
    if stored := home.state.last_summed():
        last, schema = unpack_cells(stored)
        if schema == study.table:
            yield last
    # Release 0.1 kept only fingerprints. They find a version again if rows have only been added to it.
    rows = fingerprints.told_apart(fingerprints.of_rows(cells, study.table))
    for version in sorted(home.state.versions(), key=len, reverse=True):
        if len(kept := np.flatnonzero(np.isin(rows, fingerprints.told_apart(version)))) == len(version):
            yield cells.subset(kept)
