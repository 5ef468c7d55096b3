"""Answers that grow by batches, as in studies before format 3; and those that release 0.2 stored."""

from collections import Counter
from contextlib import suppress
from datetime import date

import numpy as np

from ..analyses import rubin
from ..analyses.answer import Answer
from ..errors import InputError
from ..schema import Floats, Schema
from ..study.analysis import Analysis
from ..study.formula import Formula
from . import questions
from .shared import Coefficients, SharedModel, StoredAnswer

FROM_RELEASE_2 = (
    "It was made by release 0.2, on or before its date. That release's noisy regressions were often wrong, "
    "with intervals that were too narrow, and it counted patients who had no outcome. Do not rely on it."
)


def joined(earlier: StoredAnswer, later: StoredAnswer, schema: Schema) -> StoredAnswer | None:
    """Two batches of different patients, each weighed by its precision. None unless they are of one kind."""
    answers, labels = (earlier.answer, later.answer), [str(row["term"]) for row in later.answer.pooled]
    terms = [str(row["term"]) for row in earlier.answer.pooled]
    if earlier.corrected or any(questions.study_changes(earlier, schema)) or is_from_release_2(earlier):
        return None
    if sorted(terms) != sorted(labels) or not all(each.covariance for each in answers):
        return None
    precision, weighted = np.zeros((len(labels), len(labels))), np.zeros(len(labels))
    for each in answers:
        beta = np.array([float(row["estimate"]) for row in each.pooled])
        shown = np.flatnonzero(np.isfinite(beta))
        places = np.array([labels.index(str(each.pooled[k]["term"])) for k in shown], dtype=np.intp)
        inverse = np.linalg.pinv(np.array(each.covariance)[np.ix_(shown, shown)], rcond=0, hermitian=True)
        precision[np.ix_(places, places)] += inverse
        weighted[places] += inverse @ beta[shown]
    known = np.diag(precision) > 0
    beta, covariance = np.full(len(labels), np.nan), np.full(precision.shape, np.nan)
    covariance[np.ix_(known, known)] = np.linalg.inv(precision[np.ix_(known, known)])
    beta[known] = covariance[np.ix_(known, known)] @ weighted[known]
    withheld = {term: why for term, why in later.answer.withheld.items() if term in earlier.answer.withheld}
    changes = _estimates(labels, beta, covariance, earlier.answer.rows + later.answer.rows) | {
        "withheld": withheld,
        "notes": tuple(dict.fromkeys(note for each in answers for note in each.notes)),
        "dropped": dict(Counter(earlier.answer.dropped) + Counter(later.answer.dropped)),
        "tests": [],
    }
    return later.model_copy(update={"answer": later.answer.model_copy(update=changes)})


def is_from_release_2(stored: StoredAnswer) -> bool:
    return FROM_RELEASE_2 in stored.answer.outdated


def upgraded(model: SharedModel) -> SharedModel:
    """The columns in the margins are those of the last batch, and so give the coefficients their labels."""
    if model.format > 1:
        return model
    stored = [
        _as_stored(model, number, question, each)
        for number, (question, each) in enumerate(model.regressions.items())
    ]
    return model.model_copy(update={"format": 2, "answers": tuple(stored)})


def _as_stored(model: SharedModel, number: int, key: str, found: Coefficients) -> StoredAnswer:
    family, common, formula = key.split(" ", 2)
    analysis = Analysis.model_validate({"formula": formula, "family": family, "common_intercept": common})
    schema = Schema.model_construct(columns=tuple(each.column for each in model.margins))
    labels, question, used = [], key, []
    with suppress(InputError):  # A later batch may have lacked one of its columns.
        labels, question = Formula.of(analysis, schema).labels, questions.question_of(analysis)
        used = questions.columns_of(analysis, schema)
    if len(labels) != len(found.beta):
        labels, question = [f"coefficient {k + 1}" for k in range(len(found.beta))], key
    answer = Answer(
        analysis=analysis,
        noisy=True,
        date=str(date.fromisoformat(model.changed[:8])),
        outdated=(FROM_RELEASE_2,),
    )
    return StoredAnswer(
        id=f"release-2-{number}",
        question=question,
        answer=answer.model_copy(
            update=_estimates(labels, found.beta, found.covariance, round(found.patients))
        ),
        columns=tuple(schema.columns[at] for at in used),
    )


def _estimates(labels: list[str], beta: Floats, covariance: Floats, patients: int) -> dict[str, object]:
    table = rubin.pool(labels, beta[None], np.diag(covariance)[None], max(patients - len(labels), 1))
    return {"pooled": table, "covariance": covariance.tolist(), "rows": patients}
