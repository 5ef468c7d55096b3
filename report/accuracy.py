"""A site's evaluation, arranged so that the imputers can be compared."""

from dataclasses import dataclass
from itertools import groupby

from ..core.site.evaluation import Error


@dataclass(frozen=True)
class Comparison:
    hidden: str
    cells: int
    rmse: dict[str, float | None]
    """By imputer, like `wrong`. Empty if no such cell was hidden."""
    wrong: dict[str, float | None]

    @property
    def beats_mean(self) -> bool:
        """Better for numbers or for categories, and worse for neither."""
        gains = [(each["mean"] or 0) - (each["federation"] or 0) for each in (self.rmse, self.wrong) if each]
        return min(gains) >= 0 and max(gains) > 0


def comparisons(errors: list[Error]) -> list[Comparison]:
    found = []
    for hidden, group in groupby(errors, key=lambda error: error.hidden):
        by_imputer = {error.imputer: error for error in group}
        joint = by_imputer["federation"]
        rmse = {name: each.rmse for name, each in by_imputer.items() if joint.rmse is not None}
        wrong = {name: each.wrong for name, each in by_imputer.items() if joint.wrong is not None}
        if joint.cells:
            found.append(Comparison(hidden, joint.cells, rmse, wrong))
    return found
