"""What a reader must know to take an exact regression's numbers for what they are."""

from collections.abc import Iterator

import numpy as np

from ...schema import Floats
from ...study.formula import Formula
from .. import newton
from . import hazards
from .fitting import Fit, named
from .screening import Screened

# With fewer, sandwich errors are known to be too small.
ENOUGH_CLUSTERS = 15
# A term takes part in another's aliasing if it accounts for more than this share of that term's spread.
INVOLVED = 1e-4


def withheld_terms(formula: Formula, information: Floats) -> dict[str, str]:
    """The aliased terms, and the levels that would be compared with another than their reference."""
    unit, labels, spreads = newton.inverse(information), formula.labels, np.sqrt(np.diag(information).clip(0))
    categories = [formula.blocks[name] for name in formula.references if name in formula.blocks]
    withheld: dict[str, str] = {}
    for k in np.flatnonzero(np.diag(unit) == 0).tolist():
        involved = np.abs(unit @ information[:, k]) * spreads > INVOLVED * spreads[k]
        if lost := [j for block in categories if k in block for j in block if involved[j]]:
            withheld |= dict.fromkeys(
                (labels[j] for j in [*lost, k]),
                "The rows that are used cannot compare it with the reference level, which is absent or "
                "follows from the site or from other terms. Choose another with relevel(), or merge levels.",
            )
        elif involved.any():
            withheld[labels[k]] = (
                f"It cannot be estimated, as it follows from {named(labels, involved)}, whose estimates "
                "take it as 0. Drop one of them."
            )
        else:
            withheld[labels[k]] = (
                "It cannot be estimated: no row has it, or it is constant at each site or in each stratum. "
                "Drop it, or compare sites under a common intercept."
            )
    return withheld


def notes(screened: Screened, fit: Fit) -> Iterator[str]:
    analysis, formula, gaps = screened.analysis, screened.regression.formula, screened.gaps
    schema = formula.schema
    if screened.repeats and not analysis.cluster:
        yield f"Some patients have several rows, so the errors are clustered by {schema.patient!r}."
    if fit.clusters and fit.clusters < ENOUGH_CLUSTERS:
        yield f"Robust errors from only {fit.clusters:.0f} clusters tend to be too small."
    for at in sorted(formula.outcomes | formula.selectors):
        if gaps[at] and at not in screened.few:
            role = "outcome" if at in formula.outcomes else "subset"
            yield f"The {role} rests on {gaps[at]:,} imputed values of {schema.columns[at].name!r}."
    if few := [repr(schema.columns[at].name) for at in screened.few]:
        yield (
            f"So few values of {', '.join(few)} are missing that totals over different draws would single "
            "their rows out. They are filled alike in all draws."
        )
    yield from hazards.doubts(fit.proportional_hazards)
