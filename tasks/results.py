"""What a site has when a run is over."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..core.analyses.answer import Answer
from ..core.analyses.own_table import findings_of
from ..core.findings.compared import find
from ..core.findings.merging import across_sites, by_column_with_sites
from ..core.methods.census import Action
from ..core.noisy.run import Spending
from ..core.privacy.wording import most_spent, promise, spent_on
from ..core.schema import Cells, Finding
from ..core.site.imputation import Imputation
from ..core.study import Plan
from .answers import tipping_points
from .site import Receipt


@dataclass(frozen=True)
class SiteResult:
    name: str
    plan: Plan
    cells: Cells
    """As observed."""
    imputation: Imputation
    receipt: Receipt
    warnings: list[Action]
    """From the guards on sites and rows."""
    caveats: Sequence[str] = ()
    """What the site knows to stand against the bound."""

    @property
    def actions(self) -> list[Action]:
        return [*self.imputation.learned.census.actions, *self.warnings]

    @property
    def notices(self) -> list[str]:
        spending = self.imputation.spending
        return [*self.imputation.learned.notices, *(spending.notices if spending else ())]

    @cached_property
    def findings(self) -> list[Finding]:
        census = self.imputation.learned.census
        return findings_of(self.plan, self.cells) + find(self.cells, census.encoding, census.noisy)


def describe(results: Sequence[SiteResult]) -> dict[str, Any]:
    """The content of run.json."""
    learned, receipt = results[0].imputation.learned, results[0].receipt
    return {
        "format": 2,
        "run": receipt.run,
        "digest": receipt.digest,
        "converged": all(each.imputation.learned.converged for each in results),
        "iterations": len(learned.changes),
        "rounds": len(receipt.uploads),
        "bytes_per_site": round(sum(each.receipt.size for each in results) / len(results)),
        "sites": [each.name for each in results],
        "model": learned.choice.candidate.model_dump(exclude_none=True),
        "settings": results[0].plan.model.model_dump(),
        "privacy": _privacy(results),
        "findings": by_column_with_sites(_findings_by_site(results)),
        "analyses": [
            _about(answer, results[0].imputation.spending) for answer in results[0].imputation.answers
        ],
        "guards": [
            each.model_dump() for each in dict.fromkeys(each for one in results for each in one.actions)
        ],
        "notices": list(dict.fromkeys(notice for each in results for notice in each.notices)),
        "cross_validation": [score.model_dump(exclude_none=True) for score in learned.choice.scores],
        "evaluation": {
            each.name: [error.model_dump() for error in each.imputation.errors]
            for each in results
            if each.imputation.errors
        },
    }


def _about(answer: Answer, spending: Spending | None) -> dict[str, Any]:
    """All but its tables, which have files of their own."""
    facts = {
        "rows",
        "error",
        "noisy",
        "event",
        "references",
        "dropped",
        "withheld",
        "date",
        "outdated",
        "waiting",
    }
    stored = spending.stored.get(answer.analysis.name) if spending else None
    return {
        **answer.analysis.model_dump(mode="json"),
        **answer.model_dump(mode="json", include=facts),
        "notes": [*answer.notes, *tipping_points(answer)],
        **(
            {"made_under": stored.model_dump(mode="json", include={"id", "columns", "rules"})}
            if stored
            else {}
        ),
    }


def by_analysis(results: Sequence[SiteResult]) -> list[dict[str, Answer]]:
    """For each analysis, each site's answer. They differ only in the site's own estimate."""
    answers = zip(*(each.imputation.answers for each in results), strict=True)
    return [dict(zip((each.name for each in results), alike, strict=True)) for alike in answers]


def merged_findings(results: Sequence[SiteResult]) -> dict[Finding, list[str]]:
    """Each cause once, in the words of the largest site that has it; and all the sites that do."""
    return across_sites(_findings_by_site(results))


def _findings_by_site(results: Sequence[SiteResult]) -> dict[str, list[Finding]]:
    return {each.name: each.findings for each in sorted(results, key=lambda each: -len(each.cells))}


def _privacy(results: Sequence[SiteResult]) -> dict[str, Any] | None:
    plan, spendings = (
        results[0].plan,
        [each.imputation.spending for each in results if each.imputation.spending],
    )
    if not plan.noisy:
        return None
    most = max(each.epsilon for each in spendings)
    caveats = [caveat for each in results for caveat in each.caveats]
    return {
        **plan.noisy.model_dump(mode="json", exclude={"exact"}),
        "reserve": plan.reserve,
        "patient": plan.table.patient or None,
        "promise": promise(plan, caveats),
        "spent_on": {what: round(share, 4) for what, share in spent_on(spendings[0].expenses).items()},
        "epsilon_spent": most,
        "left": min(each.left for each in spendings),
        "trial": spendings[0].trial,
        "statement": most_spent(most, plan, caveats),
    }


def non_convergence(iterations: int) -> str:
    return (
        f"The fit did not converge in {iterations} iterations, so the imputed values may be poor. "
        "Allow more iterations, or use fewer components."
    )
