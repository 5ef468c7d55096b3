"""A study's analyses over exact totals. All analyses and all draws share rounds."""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np

from ..methods.gaussian.fit import GaussianFit
from ..methods.model import Model
from ..schema import Cells, Floats
from ..study.analysis import Analysis
from ..study.descriptive import DESCRIPTIVE
from ..study.formula import Formula
from ..summary import Steps, Summary, both, run_in_the_clear, scalar, together
from . import newton
from .answer import Answer, Table
from .descriptive import answer_descriptively
from .outcomes import outcome_models
from .regressions import screening
from .regressions.answering import answer_exactly
from .regressions.compatible import Chain, Draws, made_compatible
from .regressions.fitting import MAX_ROUNDS, Fit
from .regressions.parameters import RIDGE, OutcomeModel
from .regressions.screening import Screen, Screened

# In standard errors. A start that is nearer would cost a round, and save none.
ROUGH = 2


class Joint:
    def __init__(self, analyses: Sequence[Analysis], model: Model, cells: Cells, min_count: int) -> None:
        self._analyses, self._model, self._cells, self._min_count = analyses, model, cells, min_count
        self._schema = model.encoding.table
        self._failed: dict[Analysis, Answer] = {}
        self._allowed: list[Screened] = []
        self._models: list[Formula] = []

    def prepare(self, filled: list[Floats], within: Floats | None) -> Steps[None]:
        """Guards and rough fits, from the filled table. `within` must be the same at all sites."""
        self._filled, self._within = filled, within
        self._screen = Screen(self._cells, filled, self._schema, self._min_count)
        if not (regressions := [each for each in self._analyses if each.family not in DESCRIPTIVE]):
            return
        counts = {each.name: self._screen.run(each, self._analyses) for each in regressions}
        screened, self._everyone_draws = yield from both(
            screening.KIND, together(screening.KIND, counts), self._all_have_a_model()
        )
        self._failed = {
            each.analysis: Answer(analysis=each.analysis, error=each.error)
            for each in screened.values()
            if each.error
        }
        self._allowed = [each for each in screened.values() if not each.error]
        yield from self._warm_up()

    def answer(
        self, draws: Draws, fits: Sequence[GaussianFit], random: np.random.Generator
    ) -> Steps[tuple[Draws, list[Answer]]]:
        """The draws, made compatible with the regressions, and the answers from them."""
        draws, answers = yield from self._regressions(draws, fits, random)
        steps = {
            each.name: answer_descriptively(each, self._cells, self._schema, draws, self._min_count, random)
            for each in self._analyses
            if each.family in DESCRIPTIVE
        }
        answers |= {each.analysis: each for each in (yield from together(newton.KIND, steps)).values()}
        return draws, [answers[each] for each in self._analyses]

    def by_itself(
        self, filled: list[Floats], draws: Draws, fits: Sequence[GaussianFit], random: np.random.Generator
    ) -> list[Table]:
        """This site's own estimates, with no round. A table is empty if its rows cannot give one."""
        run_in_the_clear([self.prepare(filled, None)])
        ((_, answers),) = run_in_the_clear([self._regressions(draws, fits, random)])
        return [answers[each].own if each in answers else [] for each in self._analyses]

    def _regressions(
        self, draws: Draws, fits: Sequence[GaussianFit], random: np.random.Generator
    ) -> Steps[tuple[Draws, dict[Analysis, Answer]]]:
        """One that fails leaves no trace in the draws: the others start again without it."""
        while True:
            compatible, cases = yield from both(
                newton.KIND, self._compatible(draws, fits, deepcopy(random)), self._complete_cases()
            )
            steps = {each.analysis.name: self._answer(each, compatible, cases) for each in self._allowed}
            answers = {each.analysis: each for each in (yield from together(newton.KIND, steps)).values()}
            failed = {analysis: each for analysis, each in answers.items() if each.error}
            if not failed or compatible is draws:
                return compatible, self._failed | answers
            self._failed |= failed
            self._allowed = [each for each in self._allowed if each.analysis not in failed]
            yield from self._warm_up()

    def _all_have_a_model(self) -> Steps[bool]:
        totals = yield Summary(screening.KIND, {"sites with no model": scalar(self._model.fit is None)})
        return not totals["sites with no model"]

    def _warm_up(self) -> Steps[None]:
        formulas = [each.regression.formula for each in self._allowed]
        chained = any(each.varies for each in self._allowed) and self._everyone_draws
        self._models = outcome_models(formulas, self._model.encoding, self._within) if chained else []
        fits = {f"start {k + 1}": self._rough(each) for k, each in enumerate(formulas + self._models)}
        starts = yield from together(newton.KIND, fits)
        self._starts = dict(zip(formulas + self._models, starts.values(), strict=True))

    def _rough(self, formula: Formula) -> Steps[newton.Estimate]:
        design = formula.design(self._filled).without_gaps()
        return newton.converge(formula, design, newton.start(formula), ROUGH, MAX_ROUNDS, ridge=RIDGE)

    def _compatible(
        self, draws: Draws, fits: Sequence[GaussianFit], random: np.random.Generator
    ) -> Steps[Draws]:
        """The very same `draws` if the analyses ask for no change. All sites decide that alike."""
        model, cells = self._model, self._cells
        if any(each.few for each in self._allowed):
            cells = self._screen.with_few_gaps_filled(self._allowed)
            draws = model.draw(cells, fits, random) or list(draws)
        if not self._models:
            return draws
        models = [OutcomeModel(each, self._starts[each], len(draws)) for each in self._models]
        chains = [Chain(model, cells, fit, random) for fit in fits]
        return (yield from made_compatible(chains, draws, models, random))

    def _complete_cases(self) -> Steps[dict[str, Fit]]:
        fits = {
            each.analysis.name: each.regression.fit(
                [self._cells.values], self._starts[each.regression.formula]
            )
            for each in self._allowed
            if each.complete_cases and any(each.gaps.values())
        }
        found = yield from together(newton.KIND, {"complete cases": together(newton.KIND, fits)})
        return found["complete cases"]

    def _answer(self, screened: Screened, draws: Draws, cases: dict[str, Fit]) -> Steps[Answer]:
        tables = draws if screened.varies else draws[:1]
        start = self._starts[screened.regression.formula]
        return answer_exactly(
            screened, self._cells, tables, len(draws) // len(tables), start, cases.get(screened.analysis.name)
        )
