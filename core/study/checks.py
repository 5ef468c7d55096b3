"""What can be refused of an analysis from the study alone."""

from ..schema import Schema, fold
from .analysis import SITE, Analysis
from .formula import Formula


def check_analysis(analysis: Analysis, schema: Schema, *, noisy: bool) -> None:
    Formula.of(analysis, schema)
    clusters = {fold(name) for name in (SITE, schema.group, schema.patient) if name}
    if analysis.cluster is not None and fold(analysis.cluster) not in clusters:
        raise ValueError(f"clusters must be the group, the patient or {SITE!r}; {analysis.cluster!r} is not")
    if noisy and (analysis.family == "cox" or analysis.cluster or analysis.shift):
        raise ValueError(
            f"analysis {analysis.name!r} has a Cox model, clusters or a shift, for which there is no "
            "noisy form; mark it as exact, which puts it outside the privacy bound, or do without"
        )
