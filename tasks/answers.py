"""The answers to a study's analyses, as tables for its users."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from ..core.analyses.answer import Answer

RATIOS = {"binomial": "odds ratio", "poisson": "rate ratio", "cox": "hazard ratio"}


def tables_of(answers: Mapping[str, Answer]) -> dict[str, pd.DataFrame]:
    """From each site's copy of one answer. The key "" is the main table. Empty tables are left out."""
    joint = next(iter(answers.values()))
    tables = {
        "": pd.DataFrame(joint.pooled),
        "complete-cases": pd.DataFrame(joint.complete_cases),
        "random-effects": pd.DataFrame(joint.random_effects),
        "shifted": pd.DataFrame(joint.shifted),
        "sites": pd.DataFrame({"site": site} | row for site, each in answers.items() for row in each.own),
    }
    if joint.pooled and (ratio := RATIOS.get(joint.analysis.family)):
        limits = (
            tables[""][["estimate", "conf.low", "conf.high"]].map(np.exp).rename(columns={"estimate": ratio})
        )
        tables["ratios"] = pd.concat([tables[""]["term"], limits, tables[""]["p.value"]], axis=1)
    return {name: table for name, table in tables.items() if len(table)}


def tipping_points(answer: Answer) -> Iterator[str]:
    """Where a shift makes a term's interval take in zero, or leave it."""
    if not (shift := answer.analysis.shift) or not answer.shifted:
        return
    found = False
    for term, rows in pd.DataFrame(answer.shifted).groupby("term", sort=False):
        for limit in ("conf.low", "conf.high"):
            for (left, before), (right, after) in pairwise(zip(rows["shift"], rows[limit], strict=True)):
                if before * after < 0:
                    found, at = True, left + (right - left) * before / (before - after)
                    yield f"The conclusion on {term!r} tips at a shift of about {at:.3g} in {shift.column!r}."
    if not found:
        yield f"No conclusion tips for shifts of {shift.column!r} from {shift.low:g} to {shift.high:g}."
