"""What a site has when a run is over."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.imputation import Imputation
from ..core.methods.census import Action
from ..core.schema import Cells
from ..core.study import Plan
from .site import Receipt

MIN_OUTLIER_SAMPLE = 100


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

    @property
    def actions(self) -> list[Action]:
        return [*self.imputation.learned.census.actions, *self.warnings]

    def outliers(self) -> Iterator[str]:
        """A typing error of this size would drag a column's imputations with it, at every site."""
        for position, column, profile, _ in self.imputation.learned.model.encoding.modelled():
            if column.numeric and profile.observed >= MIN_OUTLIER_SAMPLE:
                scores = np.abs(self.cells.values[position] - profile.centre) / profile.scale
                if (scores > np.sqrt(profile.observed / 2)).any():
                    yield f"One value of {column.name!r} at {self.name} dwarfs the rest. Is it a typo?"


def describe(results: Sequence[SiteResult]) -> dict[str, Any]:
    """The content of run.json."""
    learned, receipt = results[0].imputation.learned, results[0].receipt
    return {
        "format": 1,
        "run": receipt.run,
        "digest": receipt.digest,
        "converged": learned.converged,
        "iterations": len(learned.changes),
        "rounds": len(receipt.uploads),
        "bytes_per_site": round(sum(each.receipt.size for each in results) / len(results)),
        "sites": [each.name for each in results],
        "model": learned.choice.candidate.model_dump(exclude_none=True),
        "settings": results[0].plan.model.model_dump(),
        "guards": [
            each.model_dump() for each in dict.fromkeys(each for one in results for each in one.actions)
        ],
        "notices": learned.notices,
        "cross_validation": [score.model_dump(exclude_none=True) for score in learned.choice.scores],
        "evaluation": {
            each.name: [error.model_dump() for error in each.imputation.errors]
            for each in results
            if each.imputation.errors
        },
    }


def non_convergence(iterations: int) -> str:
    return (
        f"The fit did not converge in {iterations} iterations, so the imputed values may be poor. "
        "Allow more iterations, or use fewer components."
    )
