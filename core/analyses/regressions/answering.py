"""One exact regression, from the completed tables to its answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...schema import Cells, Flags, Floats
from ...study.formula import Formula
from ...summary import Part, Steps, Summary, together
from .. import newton, rubin
from ..answer import Answer, Table
from ..wald import pooled_tests
from . import remarks
from .fitting import Fit, Tables
from .screening import Screened

SHIFTS = 7


def answer_exactly(
    screened: Screened, cells: Cells, tables: Tables, repeats: int, start: newton.Estimate, cases: Fit | None
) -> Steps[Answer]:
    """Each of the `tables` stands for `repeats` draws that are alike. With no gaps, `cases` is None."""
    analysis, regression, formula = screened.analysis, screened.regression, screened.regression.formula
    labels, recorded, shift = formula.labels, _recorded(formula, cells), analysis.shift
    steps: dict[str, Steps[Any]] = {
        "draws": regression.fit(tables, start, recorded, repeats),
        "left out": _dropped(formula, tables),
    }
    amounts = np.linspace(shift.low, shift.high, SHIFTS).tolist() if shift else []
    at = formula.schema.position(shift.column) if shift else None
    for k, amount in enumerate(amounts):
        steps[f"shift {k + 1}"] = regression.fit(
            [_shifted(each, cells, at, amount) for each in tables], start
        )
    found = yield from together(newton.KIND, steps)

    fit: Fit = found["draws"]
    if fit.error:
        return Answer(analysis=analysis, error=fit.error)
    estimate, withheld = fit.estimate, remarks.withheld_terms(formula, fit.information)
    shown = np.array([np.nan if each in withheld else 1 for each in labels])
    own = [regression.alone(*pair, recorded) for pair in zip(tables, estimate.betas, strict=True)]
    betas = np.tile(estimate.betas, (repeats, 1))
    return Answer(
        analysis=analysis,
        notes=tuple(remarks.notes(screened, fit)),
        rows=round(estimate.rows),
        event=formula.event,
        references=formula.references,
        dropped=found["left out"],
        withheld=withheld,
        covariance=(rubin.total_covariance(estimate) * np.outer(shown, shown)).tolist(),
        tests=pooled_tests(formula.joint_blocks, betas, estimate.covariance, max(estimate.freedom, 1)),
        proportional_hazards=fit.proportional_hazards,
        pooled=_table(formula, fit, repeats),
        complete_cases=_table(formula, cases or fit) if screened.complete_cases else [],
        own=rubin.pool_estimates(labels, own * repeats) if recorded.any() else [],
        random_effects=_without(fit.random_effects, withheld),
        shifted=[
            {"shift": amount} | row
            for k, amount in enumerate(amounts)
            for row in _table(formula, found[f"shift {k + 1}"], repeats)
        ],
    )


def _table(formula: Formula, fit: Fit, repeats: int = 1) -> Table:
    if fit.error:
        return []
    table = rubin.pool_estimates(formula.labels, [fit.estimate] * repeats)
    return _without(table, remarks.withheld_terms(formula, fit.information))


def _without(table: Table, withheld: Mapping[str, str]) -> Table:
    return [
        dict.fromkeys(row, np.nan) | {"term": row["term"]} if row["term"] in withheld else row
        for row in table
    ]


def _recorded(formula: Formula, cells: Cells) -> Flags:
    """The terms for which some row here has the outcome too. The others' slopes here are the joint ones."""
    design = formula.design(cells.values)
    return np.asarray(np.isfinite(design.x + design.y + design.time).any(axis=1))


def _dropped(formula: Formula, tables: Tables) -> Steps[dict[str, int]]:
    reasons = [formula.dropped(each) for each in tables]
    means = np.mean([[rows.sum() for rows in each.values()] for each in reasons], axis=0)
    totals = yield Summary(newton.KIND, {"rows": Part(means, list(reasons[0]))})
    return {
        reason: round(count) for reason, count in zip(reasons[0], totals["rows"], strict=True) if round(count)
    }


def _shifted(values: list[Floats], cells: Cells, position: int | None, amount: float) -> list[Floats]:
    return [
        each + amount * np.isnan(cells.values[k]) if k == position else each for k, each in enumerate(values)
    ]
