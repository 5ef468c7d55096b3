"""What can be refused of an analysis from the study alone."""

from ..schema import Schema, fold
from .analysis import SITE, Analysis
from .descriptive import DESCRIPTIVE, check_descriptive
from .formula import Formula
from .values import position_of


def check_analysis(analysis: Analysis, schema: Schema, *, noisy: bool) -> None:
    if analysis.family in DESCRIPTIVE:
        check_descriptive(analysis, schema)
        return
    formula = Formula.of(analysis, schema)
    clusters = {fold(name) for name in (SITE, schema.group, schema.patient) if name}
    if analysis.cluster is not None and fold(analysis.cluster) not in clusters:
        raise ValueError(f"clusters must be the group, the patient or {SITE!r}; {analysis.cluster!r} is not")
    if (shift := analysis.shift) and not schema.columns[position_of(shift.column, schema)].numeric:
        raise ValueError(f"only numbers can be shifted, and {shift.column!r} has levels")
    if analysis.times:
        raise ValueError("`times` is for the km family; leave it out of a regression")
    if noisy:
        _check_noisy(analysis, formula, schema)


def _check_noisy(analysis: Analysis, formula: Formula, schema: Schema) -> None:
    if not formula.blocks:
        raise ValueError(
            "a noisy regression needs a covariate; for a mean or a share, use the describe family"
        )
    exact_only = {
        "a shift": analysis.shift,
        "clusters other than the patient": analysis.cluster
        and fold(analysis.cluster) != fold(schema.patient or ""),
        "strata()": formula.stratified,
        "delayed entry": formula.left.entry,
    }
    if found := [what for what, given in exact_only.items() if given]:
        raise ValueError(
            f"analysis {analysis.name!r} has {' and '.join(found)}, for which there is no noisy form; "
            "mark it as exact, which puts it outside the privacy bound, or do without"
        )
