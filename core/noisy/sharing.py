"""All the rounds of a noisy run. Which take place follows from the study and from noisy totals alone."""

import numpy as np

from ..cells import fingerprints
from ..privacy.account import patient_keys
from ..privacy.mechanism import Keeper, Mechanism
from ..schema import Cells
from ..study import Plan
from ..summary import Steps
from . import census
from .covariance import learn_covariance
from .encoding import factor_rank, pooled_encoding
from .power import learn_components
from .regression import NoisyFit, fit_noisily
from .rows import Rows
from .shared import Moments, SharedModel

NEWCOMERS = 0.02
"""The share of the budget that counts a patient, once, on arrival."""
ANALYSES = 0.6
"""The share of what the census leaves that goes to a study's regressions, if it has any."""
# Patients are summed only once, so they wait until they are enough: this many times the noise in a
# count of levels, and this share of those summed before.
MIN_SIGNAL, MIN_GROWTH = 5, 0.1


class ModelKeeper(Keeper):
    """Also holds the shared model, which the run's dealer may replace before the first round."""

    def __init__(self) -> None:
        self.model = SharedModel()

    def save(self, model: SharedModel) -> None:
        self.model = model


def share(
    cells: Cells, plan: Plan, mechanism: Mechanism, keeper: ModelKeeper, run: str, secret: str
) -> Steps[bool]:
    """Update the keeper's model from cells sorted by group. Returns whether patients were summed."""
    schema, rank = plan.table, factor_rank(plan)

    def save(**changes: object) -> None:
        keeper.save(keeper.model.model_copy(update={**changes, "changed": f"{run} {mechanism.rounds:02d}"}))

    mechanism.enrol_newcomers()
    totals = yield from mechanism.release(
        "noisy arrivals", {"new patients": mechanism.count_patients(NEWCOMERS)}
    )
    save(waiting=keeper.model.waiting + float(totals["new patients"][0]))
    summed = census.encoding_of(schema, keeper.model.margins, mechanism.sites).rows
    fewest = MIN_SIGNAL * mechanism.noise(census.COUNTS) * len(schema.columns) ** 0.5
    budget_has_grown = 0 < keeper.model.rho < 0.9 * mechanism.rho
    if keeper.model.waiting < max(fewest, MIN_GROWTH * summed) and not budget_has_grown:
        return False

    mechanism.enrol(1 - NEWCOMERS)
    margins, patients = yield from census.count(cells, schema, keeper.model.margins, mechanism)
    if patients < fewest / 2:  # The count of arrivals was mostly noise, or an aborted run has spent them.
        save(waiting=0.0, rho=mechanism.rho)
        return False
    margins = yield from census.locate(cells, margins, patients, mechanism)
    encoding = pooled_encoding(plan, margins, mechanism.sites)
    if encoding.width:
        tickets = fingerprints.of_rows(cells, schema) + fingerprints.scramble(patient_keys(cells, schema))
        rows = Rows(encoding.encode(cells), fingerprints.told_apart(tickets), secret)
        rank = rank and min(rank, encoding.width)

        def save_moments(moments: Moments) -> None:
            keeper.model = keeper.model.with_moments(encoding, moments, factored=rank is not None)
            save(margins=tuple(margins))

        # A hair is left over, against rounding.
        left = (1 - float(np.sum([each.share for each in mechanism.expenses]))) * (1 - 1e-6)
        analyses = [each for each in plan.analysis if not each.exact]
        left, for_analyses = (left * (1 - ANALYSES), left * ANALYSES) if analyses else (left, 0)
        learn = learn_covariance if rank is None else learn_components
        yield from learn(rows, keeper.model.moments(encoding, rank), patients, mechanism, left, save_moments)
        fits = {each: NoisyFit.of(each, cells, rows, keeper.model.moments(encoding)) for each in analyses}
        yield from fit_noisily(list(filter(None, fits.values())), mechanism, for_analyses, patients)
        earlier = keeper.model.regressions
        found = {
            each.question: fit.result(patients, mechanism.sites).joined(earlier.get(each.question))
            for each, fit in fits.items()
            if fit
        }
        save(regressions=earlier | found)
    save(margins=tuple(margins), waiting=0.0, rho=mechanism.rho)
    return True
