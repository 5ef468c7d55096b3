"""The counts that come before an exact regression: whether it can be fitted, and would single anyone out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...schema import Cells, Flags, Floats, Indices, Schema, fold
from ...study.analysis import Analysis
from ...study.formula import Formula
from ...study.response import WITH_EVENTS
from ...study.values import Condition
from ...summary import Part, Steps, Summary, scalar
from ..own_table import OUTCOME_COUNTS, objection, outcome_counts
from .fitting import Regression, named

KIND = "regression counts"
# Where fewer rows have gaps than there are terms, the draws' scores can be solved for those rows. Up to this
# share of the rows, they are filled alike in all draws. More would hide a noticeable part of the variance.
NEGLIGIBLE = 0.02
_CELLS = ("with it and the event", "with it alone", "with the event alone", "with neither")


@dataclass(frozen=True)
class Screened:
    analysis: Analysis
    regression: Regression
    gaps: dict[int, int]
    """By column: how many of the values that it may use are imputed, over all sites."""
    few: list[int]
    """The columns in which those are so few that totals would single them out."""
    repeats: int
    """The rows that are not their patient's first."""
    error: str | None
    complete_cases: bool
    """Whether they pass the guards too."""

    @property
    def varies(self) -> bool:
        """Whether its rows differ from one draw to the next."""
        return any(count and at not in self.few for at, count in self.gaps.items())


class Screen:
    def __init__(self, cells: Cells, filled: list[Floats], schema: Schema, min_count: int) -> None:
        self._cells, self._filled, self._schema, self._least = cells, filled, schema, min_count

    def run(self, analysis: Analysis, others: Sequence[Analysis]) -> Steps[Screened]:
        """One round, or two if the status turns out to be coded 1 and 2."""
        formula = Formula.of(analysis, self._schema)
        totals = yield Summary(KIND, self._counts(formula, analysis, others))
        error = objection(formula.family, formula.left, totals["outcomes"], exact=True)
        if totals["outcomes"][OUTCOME_COUNTS.index("sites with a 2")] and not error:
            formula = formula.coded_one_and_two()
            totals = yield Summary(KIND, self._counts(formula, analysis, others))

        gaps = dict(zip(sorted(formula.columns), map(round, totals["imputed"]), strict=True))
        incomplete = max(float(totals["rows"] - totals["complete cases rows"]), *gaps.values())
        solvable = self._least > 0 and 0 < incomplete < min(
            len(formula.labels), NEGLIGIBLE * float(totals["rows"])
        )
        few = [at for at, count in gaps.items() if self._is_few(count) or (count and solvable)]
        error = error or self._too_narrow(analysis, totals["subsets differ by"], few)
        error = error or self._too_few(formula, totals, "")
        if error and (lost := [at for at, n in zip(gaps, totals["sites with values"], strict=True) if not n]):
            name = self._schema.columns[lost[0]].name
            error = f"{name!r} has no value in the rows to analyse. Drop it, or widen the subset."
        repeats, close = round(float(totals["repeats"])), solvable or self._is_few(incomplete)
        cases = not (close or self._too_few(formula, totals, "complete cases "))
        regression = Regression(formula, self._clusters(analysis, repeats), analysis.robust)
        return Screened(analysis, regression, gaps, few, repeats, error, cases)

    def _is_few(self, count: float | Floats) -> bool:
        return bool(np.any((count > 0) & (count < self._least)))

    def _imputed(self, formula: Formula, position: int) -> Flags:
        """The gaps of a column that have been filled, in the rows that may be in the subset."""
        values = self._cells.values
        return np.asarray(
            np.isnan(values[position]) & ~np.isnan(self._filled[position]) & (formula.subset(values) != 0)
        )

    def with_few_gaps_filled(self, screened: Sequence[Screened]) -> Cells:
        """Totals would differ by just those rows from one draw to the next, so they count as recorded."""
        values = list(self._cells.values)
        for each in screened:
            for at in each.few:
                values[at] = np.where(
                    self._imputed(each.regression.formula, at), self._filled[at], values[at]
                )
        return replace(self._cells, values=values)

    def _counts(self, formula: Formula, analysis: Analysis, others: Sequence[Analysis]) -> dict[str, Part]:
        cells, filled, columns = self._cells, self._filled, sorted(formula.columns)
        names = [self._schema.columns[at].name for at in columns]
        inside, rows = formula.subset(filled) == 1, formula.design(filled).complete_rows()
        patients = cells.patients[rows] if self._schema.patient and cells.patients is not None else rows
        subsets = dict.fromkeys([None, *(each.subset for each in others if analysis.subset)])
        differences = [np.sum(inside != (Condition(each, self._schema)(filled) == 1)) for each in subsets]
        outcomes = outcome_counts(formula.family, formula.left, formula.subset, cells, self._schema)
        return {
            "outcomes": Part(outcomes, OUTCOME_COUNTS),
            "imputed": Part(np.array([self._imputed(formula, at).sum() for at in columns], float), names),
            "sites with values": Part(
                np.array([np.isfinite(filled[at][inside]).any() for at in columns], float), names
            ),
            "repeats": scalar(len(rows) - len(np.unique(patients))),
            "subsets differ by": Part(np.array(differences, float), [each or "all rows" for each in subsets]),
            **_cells("", formula, filled),
            **_cells("complete cases ", formula, cells.values),
        }

    def _too_narrow(self, analysis: Analysis, differences: Floats, few: list[int]) -> str | None:
        if self._is_few(differences):
            return (
                f"The subset differs from the whole table, or from another analysis's, by fewer than "
                f"{self._least} rows, and the totals would single them out. Change the subset, or take those "
                "rows out of the tables."
            )
        if (shift := analysis.shift) and self._schema.position(shift.column) in few:
            return f"{shift.column!r} has so few gaps that a shift would single them out; drop the shift."
        return None

    def _too_few(self, formula: Formula, totals: dict[str, Floats], prefix: str) -> str | None:
        least = max(self._least, 1)
        if totals[prefix + "rows"] <= least * len(formula.labels):
            return f"There are too few rows: each term needs over {least}. Drop terms, or widen the subset."
        cells = np.array([totals[prefix + name] for name in _CELLS])
        few, binary = (cells > 0) & (cells < self._least), totals[prefix + "sites where not 0 or 1"] == 0
        rare = (cells[0] + cells[1] > 0) & (cells[0] + cells[1] < self._least)
        if (small := (binary & few.any(axis=0)) | rare).any():
            return (
                f"Fewer than {least} patients have some combination of the outcome and "
                f"{named(_guarded(formula), small)}, and the totals would single them out. Merge levels, "
                "or drop the term."
            )
        return None

    def _clusters(self, analysis: Analysis, repeats: int) -> Indices | None:
        """Unless the analysis names others, patients who have several rows are clusters."""
        cells, name = self._cells, analysis.cluster or (self._schema.patient if repeats else None)
        if name is None:
            return None
        if fold(name) == fold(self._schema.group or ""):
            return cells.groups
        if fold(name) == fold(self._schema.patient or ""):
            rows = np.arange(len(cells))
            return rows if cells.patients is None else np.unique(cells.patients, return_inverse=True)[1]
        return 0 * cells.groups


def _guarded(formula: Formula) -> list[str]:
    """A reference level has no coefficient, but its counts follow by subtraction."""
    return [*formula.labels, *(name + level for name, level in formula.references.items())]


def _cells(prefix: str, formula: Formula, values: list[Floats]) -> dict[str, Part]:
    """Each term against the event. A model with no events has only the first and the third."""
    design, labels = formula.design(values), _guarded(formula)
    rows = design.complete_rows()
    x = np.vstack([design.x, *formula.in_reference(values).values()])[:, rows]
    has, event = x != 0, (design.y[rows] != 0) | (formula.family not in WITH_EVENTS)
    counts = (has & event, has & ~event, ~has & event, ~has & ~event)
    return {
        prefix + "rows": scalar(len(rows)),
        prefix + "sites where not 0 or 1": Part(np.where(np.isin(x, (0, 1)).all(axis=1), 0.0, 1.0), labels),
        **{
            prefix + name: Part(each.sum(axis=1).astype(float), labels)
            for name, each in zip(_CELLS, counts, strict=True)
        },
    }
