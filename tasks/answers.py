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
        "": pd.DataFrame(joint.pooled or joint.table),
        "complete-cases": pd.DataFrame(joint.complete_cases),
        "random-effects": pd.DataFrame(joint.random_effects),
        "shifted": pd.DataFrame(joint.shifted),
        "sites": pd.DataFrame({"site": site} | row for site, each in answers.items() for row in each.own),
        "tests": pd.DataFrame(joint.tests),
        "ph": pd.DataFrame(joint.proportional_hazards),
    }
    if joint.covariance:
        terms = tables[""]["term"]
        tables["vcov"] = pd.concat([terms, pd.DataFrame(joint.covariance, columns=list(terms))], axis=1)
    if joint.pooled and (ratio := RATIOS.get(joint.analysis.family)):
        with np.errstate(over="ignore"):
            limits = tables[""][["estimate", "conf.low", "conf.high"]].map(np.exp)
        tables["ratios"] = pd.concat(
            [tables[""]["term"], limits.rename(columns={"estimate": ratio}), tables[""]["p.value"]], axis=1
        )
    # A table is often read far from its report, so it carries the warning itself.
    warning = {"outdated": " ".join(joint.outdated)} if joint.outdated else {}
    return {name: table.assign(**warning) for name, table in tables.items() if len(table)}


def standing(answer: Answer) -> str | None:
    """Why an answer has no result, or is not to be taken for a current one."""
    if answer.error:
        return f"It has no result. {answer.error}"
    if answer.waiting:
        return f"It is waiting. {answer.waiting}"
    return f"It is outdated. {' '.join(answer.outdated)}" if answer.outdated else None


def what_was_estimated(answer: Answer) -> Iterator[str]:
    """In sentences, which the console, the analysis folder and the report share."""
    if answer.analysis.subset:
        yield f"Only for rows with {answer.analysis.subset}."
    if answer.event:
        yield f"The event is {answer.event}."
    if answer.references:
        levels = ", ".join(f"{level!r} for {name}" for name, level in answer.references.items())
        yield f"Reference levels: {levels}."
    if dropped := [f"{count:,} ({reason})" for reason, count in answer.dropped.items() if count]:
        yield f"Rows dropped: {', '.join(dropped)}."


def why_withheld(answer: Answer) -> Iterator[str]:
    """Each reason once, after the terms that it applies to."""
    for reason in dict.fromkeys(answer.withheld.values()):
        terms = [repr(term) for term, each in answer.withheld.items() if each == reason]
        yield f"{'Withheld in part' if answer.table else 'Withheld'}: {', '.join(terms)}. {reason}"


def basis(answer: Answer) -> str:
    size = f"about {answer.rows:,} patients" if answer.noisy else f"{answer.rows:,} rows"
    return f"{size}, answered on {answer.date}" if answer.date else size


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


def account_of(answer: Answer) -> list[str]:
    """The lines of NAME.txt. The first two identify the answer."""
    asked = answer.analysis.model_dump_json(exclude_defaults=True, exclude={"name"})
    return [
        f"Question: {asked}",
        f"From {basis(answer)}.",
        *filter(None, [standing(answer)]),
        *what_was_estimated(answer),
        *why_withheld(answer),
        *answer.notes,
        *tipping_points(answer),
    ]
