"""A study's analyses over exact totals. All analyses and all draws share rounds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..methods.gaussian.fit import GaussianFit
from ..methods.model import Model
from ..schema import Cells, Flags, Floats, Indices, Schema, fold
from ..study.analysis import Analysis
from ..study.formula import Design, Formula
from ..summary import Part, Steps, Summary, Totals, both, run_in_the_clear, scalar, together
from . import newton, rubin
from .answer import Answer, Table
from .compatible import RIDGE, Chain
from .families import is_possible, likelihood
from .outcomes import outcome_models

Draws = list[list[Floats]]

WARM_UP_ROUNDS, MAX_ROUNDS = 4, 25
# In standard errors. The step that is found to be this short is still taken, which squares the error.
ROUGH, FINE = 0.1, 1e-6
SHIFTS = 7


class Joint:
    def __init__(self, analyses: Sequence[Analysis], model: Model, cells: Cells, min_count: int) -> None:
        self._model, self._cells, self._min_count = model, cells, min_count
        self._schema = model.encoding.table
        self._formulas = {each: Formula.of(each, self._schema) for each in analyses}
        self._errors: dict[Analysis, str] = {}
        self._gaps, self._everyone_draws = 0.0, True
        self._cases: dict[Analysis, bool] = {}
        """Whether the complete cases pass the guards too."""
        self._starts: dict[Formula, newton.Estimate] = {}
        self._models: list[Formula] = []

    def prepare(self, filled: list[Floats], within: Floats | None) -> Steps[None]:
        """Guards and rough fits, from the filled table. `within` must be the same at all sites."""
        checks = {each.name: self._check(each, filled) for each in self._formulas}
        yield from together("regression counts", checks)
        allowed = [formula for each, formula in self._formulas.items() if each not in self._errors]
        self._models = outcome_models(allowed, self._model.encoding, within) if self._gaps else []
        fits = {
            f"start {k + 1}": newton.converge(
                each, _complete(each.design(filled)), newton.start(each), ROUGH, WARM_UP_ROUNDS, ridge=RIDGE
            )
            for k, each in enumerate([*allowed, *self._models])
        }
        starts = yield from together(newton.KIND, fits)
        self._starts = dict(zip([*allowed, *self._models], starts.values(), strict=True))

    def answer(
        self, draws: Draws, fits: Sequence[GaussianFit], random: np.random.Generator
    ) -> Steps[tuple[Draws, list[Answer]]]:
        """The draws, made compatible with the analyses, and the answers from them."""
        allowed = [each for each in self._formulas if each not in self._errors]
        with_cases = [each for each in allowed if self._cases[each]]
        steps = {
            f"{each.name}, complete cases": self._fit(each, self._cells.values, FINE) for each in with_cases
        }
        (draws, answers), cases = yield from both(
            newton.KIND, self._on_draws(allowed, draws, fits, random), together(newton.KIND, steps)
        )
        for each, estimate in zip(with_cases, cases.values(), strict=True):
            if not answers[each].error and not _failure(self._formulas[each], [estimate]):
                table = rubin.pool_estimates(self._formulas[each].labels, [estimate])
                answers[each] = answers[each].model_copy(update={"complete_cases": table})
        return draws, [
            answers.get(each) or Answer(analysis=each, error=self._errors[each]) for each in self._formulas
        ]

    def by_itself(
        self, filled: list[Floats], draws: Draws, fits: Sequence[GaussianFit], random: np.random.Generator
    ) -> list[Table]:
        """This site's own estimates, with no round. A table is empty if its rows cannot give one."""
        run_in_the_clear([self.prepare(filled, None)])
        ((_, answers),) = run_in_the_clear([self.answer(draws, fits, random)])
        return [each.own for each in answers]

    def _check(self, analysis: Analysis, filled: list[Floats]) -> Steps[None]:
        formula, cells = self._formulas[analysis], self._cells
        design, cases = _complete(formula.design(filled)), _complete(formula.design(cells.values))
        flags, y = np.isin(design.x, (0, 1)), design.y
        sizes = [len(y), len(y) - len(cases.y), np.sum(~is_possible(formula.family, cases.y))]
        totals = yield Summary(
            "regression counts",
            {
                "rows": Part(
                    np.array(sizes, dtype=float), ("in all", "with gaps", "with an impossible outcome")
                ),
                "sites with no model": scalar(self._model.fit is None),
                "not 0 or 1": Part((~flags).sum(axis=1).astype(float), formula.labels),
                **_cells("", design, formula),
                **_cells("complete cases ", cases, formula),
            },
        )
        (rows, gaps, impossible), binary = totals["rows"], totals["not 0 or 1"] == 0
        self._gaps, self._everyone_draws = self._gaps + gaps, not totals["sites with no model"]
        self._cases[analysis] = not self._objection(formula, rows - gaps, binary, totals, "complete cases ")
        if impossible:
            need = (
                "at least 0" if formula.family == "poisson" else "0 or 1; name the event, as in status == 2"
            )
            self._errors[analysis] = f"The outcome of a {formula.family} model must be {need}."
        elif objection := self._objection(formula, rows, binary, totals, ""):
            self._errors[analysis] = objection

    def _objection(
        self, formula: Formula, rows: float, binary: Flags, totals: Totals, prefix: str
    ) -> str | None:
        least = self._min_count
        if rows <= max(least, 1) * len(formula.labels):
            return f"There are too few rows: each term needs over {max(least, 1)}. Drop terms."
        cells = np.array([totals[prefix + name] for name in _CELLS])
        if (small := binary & ((cells > 0) & (cells < least)).any(axis=0)).any():
            return (
                f"Fewer than {least} patients have some combination of the outcome and "
                f"{_named(formula, small)}, and the totals would single them out. Merge levels, or drop the "
                "term."
            )
        return None

    def _on_draws(
        self, analyses: list[Analysis], draws: Draws, fits: Sequence[GaussianFit], random: np.random.Generator
    ) -> Steps[tuple[Draws, dict[Analysis, Answer]]]:
        if self._models and self._everyone_draws:
            starts = [self._starts[each] for each in self._models]
            seed = f"{sum(each.rows for each in starts)} {starts[0].dispersion:.3g} {starts[0].beta[0]:.3g}"
            chains = {
                f"draw {m + 1}": Chain(self._model, self._cells, fit, random).run(
                    draws[m], self._models, starts, f"{seed} {m}"
                )
                for m, fit in enumerate(fits)
            }
            draws = list((yield from together(newton.KIND, chains)).values())
        answers = yield from together(
            newton.KIND, {each.name: self._answer(each, draws) for each in analyses}
        )
        return draws, dict(zip(analyses, answers.values(), strict=True))

    def _answer(self, analysis: Analysis, draws: Draws) -> Steps[Answer]:
        formula, shift = self._formulas[analysis], analysis.shift
        amounts = np.linspace(shift.low, shift.high, SHIFTS).tolist() if shift else []
        tables = {"": draws if self._gaps else draws[:1]}
        tables |= {
            f"shift {k + 1}, ": [self._shifted(each, shift.column, by) for each in draws]
            for k, by in enumerate(amounts)
            if shift
        }
        steps = {
            f"{name}draw {m + 1}": self._fit(
                analysis, values, ROUGH if self._gaps else FINE, between=not name
            )
            for name, each in tables.items()
            for m, values in enumerate(each)
        }
        found = list((yield from together(newton.KIND, steps)).values())
        estimates, rest = found[: len(tables[""])], found[len(tables[""]) :]
        if error := _failure(formula, estimates):
            return Answer(analysis=analysis, error=error)
        aliased = ~np.all([each.estimable for each in estimates], axis=0)
        note = "cannot be estimated: no row has it, or it follows from earlier terms or from the site."
        own = [self._alone(analysis, *pair) for pair in zip(tables[""], estimates, strict=True)]
        repeats = 1 if self._gaps else len(draws)
        return Answer(
            analysis=analysis,
            notes=(f"{_named(formula, aliased)} {note}",) if aliased.any() else (),
            rows=round(estimates[0].rows),
            pooled=rubin.pool_estimates(formula.labels, estimates * repeats),
            own=rubin.pool_estimates(formula.labels, own * repeats),
            random_effects=rubin.pool_random_effects(formula.labels, estimates * repeats),
            shifted=[
                {"shift": amount} | row
                for k, amount in enumerate(amounts)
                if not _failure(formula, each := rest[k * len(draws) : (k + 1) * len(draws)])
                for row in rubin.pool_estimates(formula.labels, each)
            ],
        )

    def _fit(
        self, analysis: Analysis, values: list[Floats], tolerance: float, *, between: bool = False
    ) -> Steps[newton.Estimate]:
        formula = self._formulas[analysis]
        rows = (design := formula.design(values)).complete_rows()
        clusters = (
            None if analysis.cluster is None else _clusters(analysis.cluster, self._cells, self._schema)[rows]
        )
        estimate = yield from newton.converge(
            formula,
            design.subset(rows),
            self._starts[formula],
            tolerance,
            MAX_ROUNDS,
            clusters=clusters,
            between=between,
        )
        return (
            estimate if estimate.moved < max(tolerance, newton.SEPARATED) else replace(estimate, moved=np.inf)
        )

    def _alone(self, analysis: Analysis, values: list[Floats], joint: newton.Estimate) -> newton.Estimate:
        formula = self._formulas[analysis]
        design = _complete(formula.design(values))
        (own,) = run_in_the_clear([newton.converge(formula, design, joint, ROUGH / 10, 8)])
        _, usable = newton.own_covariance(likelihood(formula, design, own.beta))
        usable &= ~own.drifting & (own.moved < ROUGH) & (own.freedom > 0)
        return replace(own, covariance=own.covariance * np.outer(usable, usable))

    def _shifted(self, values: list[Floats], column: str, amount: float) -> list[Floats]:
        at = self._schema.position(column)
        return [
            each + amount * np.isnan(self._cells.values[k]) if k == at else each
            for k, each in enumerate(values)
        ]


_CELLS = ("with it and the event", "with it alone", "with the event alone", "with neither")


def _cells(prefix: str, design: Design, formula: Formula) -> dict[str, Part]:
    """Each term against the event. A model with no events has only the first and the third."""
    has, event = design.x != 0, (design.y != 0) | (formula.family in ("gaussian", "poisson"))
    counts = (has & event, has & ~event, ~has & event, ~has & ~event)
    return {
        prefix + name: Part(each.sum(axis=1).astype(float), formula.labels)
        for name, each in zip(_CELLS, counts, strict=True)
    }


def _complete(design: Design) -> Design:
    return design.subset(design.complete_rows())


def _clusters(name: str, cells: Cells, schema: Schema) -> Indices:
    if fold(name) == fold(schema.group or ""):
        return cells.groups
    if cells.patients is not None and fold(name) == fold(schema.patient or ""):
        return np.unique(cells.patients, return_inverse=True)[1]
    return 0 * cells.groups


def _named(formula: Formula, which: Flags) -> str:
    return ", ".join(repr(label) for label, flag in zip(formula.labels, which, strict=True) if flag)


def _failure(formula: Formula, estimates: Sequence[newton.Estimate]) -> str | None:
    if not all(each.estimable.any() for each in estimates):
        return "No term can be estimated: no site has both events and terms that vary. Check the outcome."
    if (separated := np.any([each.drifting for each in estimates], axis=0)).any():
        return (
            f"The outcome is separated by {_named(formula, separated)}, so no finite estimate exists. Merge "
            "levels, or drop the term."
        )
    if not all(np.isfinite(each.moved) for each in estimates):
        return f"The fit did not converge in {MAX_ROUNDS} rounds. Drop terms, or rescale extreme values."
    return None
