"""Proportional hazards: Grambsch and Therneau's score test for a slope that changes with time."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from ...schema import Floats
from ...study.formula import Design, Formula
from ...summary import Part, Steps, Summary
from ..answer import Table
from ..cox import risk_sets
from ..newton import KIND, Point, inverse

GLOBAL = "GLOBAL"
# A smaller p-value gets a note.
DOUBTFUL = 0.05


def add_up_trends(formula: Formula, designs: Sequence[Design], betas: Floats) -> Steps[list[Floats]]:
    """The score and the information of each term times the time, as means over the draws."""
    terms = len(formula.labels)
    score, cross, square = np.zeros(terms), np.zeros((terms, terms)), np.zeros((terms, terms))
    for design, beta in zip(designs, betas, strict=True):
        for _, each in risk_sets(design, beta):
            score += each.schoenfeld_residuals() @ each.death_times
            cross += each.information(each.death_times)
            square += each.information(each.death_times**2)
    sums = {"score by time": score, "information by time": cross, "information by time squared": square}
    parts = {name: Part(each / len(betas), formula.labels, each.ndim == 2) for name, each in sums.items()}
    totals = yield Summary(KIND, parts, wide=True)
    return [totals[name] for name in sums]


def proportional_hazards(formula: Formula, point: Point, trends: list[Floats]) -> Table:
    """As R's `cox.zph` with `transform = "identity"`. Its default would need every patient's time."""
    (score, cross, square), unit = trends, inverse(point.information)
    score, variance = score - cross @ unit @ point.scores.mean(axis=0), square - cross @ unit @ cross
    # With all deaths at one time, nothing is left but rounding.
    known, rows = (np.diag(unit) > 0) & (np.diag(variance) > 1e-12 * np.diag(square)), Table()
    for name, block in (formula.blocks | {GLOBAL: list(range(len(score)))}).items():
        if at := [k for k in block if known[k]]:
            precision = inverse(variance[np.ix_(at, at)])
            chisq, df = float(score[at] @ precision @ score[at]), int(np.sum(np.diag(precision) > 0))
            rows.append({"term": name, "chisq": chisq, "df": df, "p.value": float(chdtrc(df, chisq))})
    return rows


def doubts(tests: Table) -> Iterator[str]:
    if names := [
        repr(each["term"]) for each in tests if float(each["p.value"]) < DOUBTFUL and each["term"] != GLOBAL
    ]:
        yield (
            f"The hazards do not look proportional for {', '.join(names)} (p < {DOUBTFUL}), so that ratio is "
            "an average over the follow-up. Put a category in strata(), or analyse a shorter follow-up."
        )
