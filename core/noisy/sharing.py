"""The rounds in which sites learn to impute. Only the study and noisy totals decide which take place."""

import math
from dataclasses import dataclass, field
from datetime import UTC, date, datetime

import numpy as np

from ..cells import fingerprints
from ..cells.fingerprints import Prints
from ..privacy.marks import Marks, sum_by_patient
from ..privacy.mechanism import Keeper, Mechanism
from ..privacy.queries import Counts
from ..schema import Cells, Floats, Indices
from ..study import Plan
from ..study.analysis import Analysis
from ..summary import Steps
from . import census, shares
from .census import Margin
from .covariance import learn_covariance
from .encoding import factor_rank, pooled_encoding
from .power import learn_components
from .rows import Intake, Rows
from .shared import Moments, SharedModel, Trial

# Patients are summed only once, so they wait until they are enough: this many times the noise in a
# count of levels, and this share of those summed before.
MIN_SIGNAL, MIN_GROWTH = 5, 0.1
# A count of corrected patients is believed from this many times its noise: by chance, once in 30,000.
SURE = 4
# A trial's census is taken again if the number of patients has moved by this share since.
MAX_DRIFT = 0.25
# Trials stop short of this share of the model's purse, which leaves the batch enough to learn from.
MAX_FOR_TRIALS = 0.5
SUMMED, TRIED = "model", "trial"

TOO_FEW = "Too few patients are new. They were counted, and the last model fills all rows."
AFTER_TRIAL = (
    "This run was a trial, and has learnt nothing of how columns go together. Correct what the findings "
    "show, and then run `cipherfill coordinate` without --trial."
)
NO_MORE_TRIALS = (
    "Trials have used all that these patients' budget can spare for them, so this one has compared nothing. "
    "Run `cipherfill coordinate` without --trial."
)


class ModelKeeper(Keeper):
    """Also holds the shared model, which the run's dealer may replace before the first round."""

    def __init__(self) -> None:
        self.model = SharedModel()

    def is_final(self) -> bool:
        """Whether this site saw the close of the run that left it the model."""
        return False

    def save(self, model: SharedModel) -> None:
        self.model = model


@dataclass(frozen=True)
class Occasion:
    run: str = ""
    today: date = field(default_factory=lambda: datetime.now(UTC).date())
    trial: bool = False
    lacks_a_site: bool = False
    """A question is asked only once, so it waits for all."""

    def holds_back(self, analysis: Analysis) -> str | None:
        if analysis.after and analysis.after > self.today:
            return f"It waits for its `after` date, {analysis.after}."
        if self.lacks_a_site:
            return "It waits for a run in which all sites take part."
        return "It waits for a run that is not a trial." if self.trial else None


@dataclass(frozen=True)
class Session:
    """A site's view of one noisy run."""

    cells: Cells
    """Sorted by group, like the mechanism's keys."""
    plan: Plan
    mechanism: Mechanism
    keeper: ModelKeeper
    occasion: Occasion
    secret: str
    notices: list[str] = field(default_factory=list)
    marked: dict[str, Marks] = field(default_factory=dict)
    """In this run."""

    @property
    def model(self) -> SharedModel:
        return self.keeper.model

    @property
    def patients(self) -> int:
        """About how many are in the model."""
        return census.encoding_of(self.plan.table, self.model.margins, self.mechanism.sites).rows

    @property
    def prints(self) -> Prints:
        """For each row, a fingerprint of all its patient's rows."""
        return sum_by_patient(self.mechanism.keys, fingerprints.of_rows(self.cells, self.plan.table))

    @property
    def spent(self) -> float:
        """In this run, as a share of the whole budget."""
        return math.fsum(each.share for each in self.mechanism.expenses)

    def save(self, **changes: object) -> None:
        run, _, number = self.model.changed.rpartition(" ")
        stamp = f"{self.occasion.run} {int(number) + 1 if number and run == self.occasion.run else 1:04d}"
        self.keeper.save(self.model.model_copy(update={**changes, "changed": stamp}))

    def marks(self, name: str) -> Marks:
        return self.marked.get(name) or self.keeper.marks(name)

    def mark_enrolled(self, name: str, earlier: Marks, values: Prints) -> None:
        rows = self.mechanism.enrolled
        self.marked[name] = earlier.updated(self.mechanism.keys[rows], values[rows])
        self.keeper.mark(name, self.marked[name])

    def count(self, kind: str, name: str, places: Indices, labels: list[str], share: float) -> Steps[Floats]:
        """A round in which each enrolled patient counts under one of `labels`."""
        query = Counts(places[None].astype(np.intp), len(labels), share=share, labels=labels)
        return (yield from self.mechanism.release(kind, {name: query}))[name]


def learn_from_new_patients(session: Session) -> Steps[bool]:
    """Count the arrivals, and add them to the model if they are enough. Returns whether they were."""
    mechanism, purse = session.mechanism, 1 - session.mechanism.budget.reserve
    mechanism.enrol_newcomers(shares.ARRIVALS * purse)
    arrivals = mechanism.count_patients(shares.ARRIVALS * purse)
    totals = yield from mechanism.release("noisy arrivals", {"new patients": arrivals})
    session.save(waiting=session.model.waiting + float(totals["new patients"][0]))

    model, budget = session.model, (1 - shares.ARRIVALS) * purse * shares.ALMOST
    summed = session.patients
    fewest, purse_has_grown = fewest_to_learn(session, budget), 0 < model.rho < 0.9 * purse * mechanism.rho
    if model.waiting < max(fewest, MIN_GROWTH * summed) and not purse_has_grown:
        session.notices.extend([TOO_FEW] * bool(summed))
        return False

    still_holds = yield from _trial_still_holds(session, budget)
    budget = _after_trials(session, budget)
    if session.occasion.trial:
        yield from _try(session, budget, still_holds)
        return False
    mechanism.enrol(budget)
    mechanism.unit = budget
    learnt = yield from learn(session, session.model, fewest, still_holds)
    # If nothing was learnt, the count of arrivals was mostly noise, or an aborted run has spent them.
    session.save(waiting=0.0, rho=purse * mechanism.rho, trial=None)
    session.notices.extend([TOO_FEW] * bool(summed and not learnt))
    return learnt


def fewest_to_learn(session: Session, budget: float) -> float:
    mechanism, columns = session.mechanism, len(session.plan.table.columns)
    return MIN_SIGNAL * mechanism.noise(shares.COUNTS * budget / mechanism.unit) * math.sqrt(columns)


def learn(session: Session, start: SharedModel, fewest: float, tried: Trial | None = None) -> Steps[bool]:
    """Add the enrolled patients to `start`, for the mechanism's whole unit. False if they are too few."""
    plan, mechanism, before = session.plan, session.mechanism, session.spent
    margins, patients = (
        (list(tried.margins), tried.patients) if tried else (yield from _census(session, start, fewest))
    )
    if not margins:
        return False
    session.mark_enrolled(SUMMED, session.marks(SUMMED) if start.margins else Marks(), session.prints)
    encoding, rank = pooled_encoding(plan, margins, mechanism.sites), factor_rank(plan)
    if encoding.width:
        cells, rank = session.cells, rank and min(rank, encoding.width)
        tickets = fingerprints.of_rows(cells, plan.table) + fingerprints.scramble(mechanism.keys)
        rows = Rows(encoding.encode(cells), fingerprints.told_apart(tickets), session.secret)

        def save(moments: Moments) -> None:
            session.keeper.model = session.model.with_moments(encoding, moments, factored=rank is not None)
            session.save(margins=tuple(margins), trial=None)

        left = (1 - (session.spent - before) / mechanism.unit) * shares.ALMOST
        method = learn_covariance if rank is None else learn_components
        yield from method(Intake(rows, patients, mechanism, left), start.moments(encoding, rank), save)
    session.save(margins=tuple(margins))
    return True


def _census(session: Session, start: SharedModel, fewest: float) -> Steps[tuple[list[Margin], float]]:
    """No margins, if the patients turn out to be too few."""
    cells, mechanism = session.cells, session.mechanism
    margins, patients = yield from census.count(cells, session.plan.table, start.margins, mechanism)
    if patients < fewest / 2:
        return [], patients
    return (yield from census.locate(cells, margins, patients, mechanism)), patients


def _try(session: Session, budget: float, still_holds: Trial | None) -> Steps[None]:
    """Take the census alone, and set it aside for the next run."""
    mechanism, purse = session.mechanism, 1 - session.mechanism.budget.reserve
    earlier, before = session.model.trial.spent if session.model.trial else 0, session.spent
    share = min(shares.CENSUS * budget, shares.TRIAL - (shares.ARRIVALS + shares.RECOUNT) * purse)
    if not still_holds and earlier + share > MAX_FOR_TRIALS * purse:
        spent = Trial(table=session.plan.table, margins=session.model.margins, patients=0, spent=earlier)
        session.save(trial=spent)
        session.notices.append(NO_MORE_TRIALS)
        return
    if not still_holds:
        mechanism.enrol(budget)
        mechanism.unit = share / shares.CENSUS * shares.ALMOST
        margins, patients = yield from _census(session, session.model, fewest_to_learn(session, budget))
        session.mark_enrolled(TRIED, Marks(), session.prints)
        spent = Trial(
            table=session.plan.table,
            margins=tuple(margins) or session.model.margins,
            patients=patients if margins else 0,
            spent=earlier + session.spent - before,
        )
        session.save(trial=spent)
    session.notices.append(AFTER_TRIAL)


def _after_trials(session: Session, budget: float) -> float:
    """Aborted runs, a larger reserve or a forged model may claim more. Patients then count for less."""
    spent = session.model.trial.spent if session.model.trial else 0
    return max(budget - spent, (1 - MAX_FOR_TRIALS) * budget / 2)


def _trial_still_holds(session: Session, budget: float) -> Steps[Trial | None]:
    """The last trial with today's number of patients, unless the study or many rows have changed since."""
    mechanism, trial, purse = session.mechanism, session.model.trial, 1 - session.mechanism.budget.reserve
    if not trial or not trial.patients or trial.table != session.plan.table:
        return None
    if trial.spent > MAX_FOR_TRIALS * purse:
        return None
    share, tried = shares.RECOUNT * purse, session.marks(TRIED).of(mechanism.keys)
    mechanism.enrol(_after_trials(session, budget))
    places = np.select([tried == 0, tried == session.prints], [0, 1], 2)
    labels = ["new", "unchanged", "corrected"]
    counts = yield from session.count("noisy corrections", "patients since the trial", places, labels, share)
    session.save(trial=trial.model_copy(update={"spent": trial.spent + share}))
    new, unchanged, corrected = counts
    drift = abs(new) + abs(unchanged - trial.patients)
    if corrected > SURE * mechanism.noise(share) or drift > MAX_DRIFT * trial.patients:
        return None
    return trial.model_copy(update={"patients": math.fsum(counts)})
