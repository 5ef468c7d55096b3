"""A draft of a paper's methods paragraph. It names only what ran and has a result."""

from collections.abc import Iterator

from ..core.analyses.answer import Answer
from ..core.release import RELEASE
from ..core.study import Study
from ..tasks.answers import basis, what_was_estimated
from ..tasks.results import SiteResult
from .formats import count

MODELS = {
    "gaussian": "linear regression",
    "binomial": "logistic regression",
    "poisson": "Poisson regression",
    "cox": "Cox model",
    "describe": "baseline table",
    "km": "survival analysis",
}


def methods(result: SiteResult, promise: str | None) -> str:
    """`promise` is the privacy bound with whatever voids it, or None for exact totals."""
    if not (answers := [each for each in result.imputation.answers if each.pooled or each.table]):
        return ""
    sentences = [
        f"Data from {count(result.receipt.sites, 'site')} were analysed with cipherfill {RELEASE}. Sites "
        "sent only sums over their rows, which were added up under homomorphic encryption (CKKS).",
        *_setting(result, answers),
        *_imputation(result, answers),
        *(sentence for each in answers for sentence in _analysis(each)),
        promise or "The totals were exact, with no differential privacy.",
    ]
    if (least := result.plan.guards.min_count) > 1 and any(each.table and not each.noisy for each in answers):
        sentences.append(f"Exact tables and curves withhold counts that could be under {least}.")
    return " ".join(sentences)


def _setting(result: SiteResult, answers: list[Answer]) -> Iterator[str]:
    if not isinstance(result.plan, Study):
        yield "All parties ran on one machine."
    elif any(each.date for each in answers):
        yield "[The sites, the release and ε are this run's. Check them against the run on an answer's date.]"


def _imputation(result: SiteResult, answers: list[Answer]) -> Iterator[str]:
    imputation, exact = result.imputation, [each for each in answers if not each.noisy]
    if not imputation.learned.model.fit or not exact:
        return
    source = "at each site, from its own rows and the noisy totals" if result.plan.noisy else "over all sites"
    yield (
        f"Any missing values were imputed {count(len(imputation.draws), 'time')}, assuming that they were "
        f"missing at random, from a multilevel normal model that was fitted {source}."
    )
    if unfilled := [each.name for each in result.plan.table.columns if each.no_fill]:
        yield f"Missing values of {', '.join(unfilled)} were not imputed."
    if any(each.pooled for each in exact):
        yield (
            "Imputations were made compatible with the regressions that had exact totals (Bartlett and "
            "others, 2015), whose estimates were pooled by Rubin's rules, with Barnard and Rubin's degrees "
            "of freedom."
        )


def _analysis(answer: Answer) -> Iterator[str]:
    analysis = answer.analysis
    totals = "noisy" if answer.noisy else "exact"
    yield f"The {MODELS[analysis.family]} {analysis.formula} used {totals} totals of {basis(answer)}."
    yield from what_was_estimated(answer)
    if analysis.family == "describe":
        limits = "have 95% limits for the noise" if answer.noisy else "are approximate, to a stated step"
        yield f"It summarises the recorded values. {'Its numbers' if answer.noisy else 'Quartiles'} {limits}."
    elif analysis.family == "km":
        yield _survival(answer)
    else:
        yield from _regression(answer)
    yield from (note for note in answer.notes if "capped" in note)  # A cap changes the question.
    if answer.outdated:
        yield f"[This answer is outdated. {' '.join(answer.outdated)}]"


def _survival(answer: Answer) -> str:
    if answer.noisy:
        method = "a life table, with 95% intervals that allow for sampling and for the noise"
    else:
        method = "Kaplan and Meier's method on finely grouped times, with Greenwood's log-scale 95% intervals"
    times = ", ".join(f"{each:g}" for each in answer.analysis.times)
    return f"Survival was estimated from the recorded values at times {times}, by {method}."


def _regression(answer: Answer) -> Iterator[str]:
    analysis = answer.analysis
    yield _baseline(answer)
    if answer.noisy:
        yield "Gaps in covariates were filled from the formula's columns. The intervals include the noise."
    elif analysis.cluster or analysis.robust:
        yield f"Standard errors were robust{f', clustered by {analysis.cluster}' * bool(analysis.cluster)}."
    if any(each.get("df1") != 1 for each in answer.tests):
        yield f"Terms with several coefficients had a joint Wald test{'' if answer.noisy else ' (D1)'}."
    if answer.proportional_hazards:
        yield "Proportional hazards were checked by a score test."
    if answer.withheld:
        yield f"No estimate is given for {', '.join(answer.withheld)}."
    if answer.shifted and (shift := analysis.shift):
        yield f"As a check, imputed {shift.column} was shifted by {shift.low:g} to {shift.high:g}."


def _baseline(answer: Answer) -> str:
    if answer.analysis.family != "cox":
        common = answer.analysis.common_intercept
        return "All sites shared one intercept." if common else "Each site had its own intercept."
    if answer.noisy:
        return "The baseline hazard had one shape, which each site multiplied by its own factor."
    return "Each site had its own baseline hazard, and ties were handled by Efron's method."
