"""What a study asks of its completed tables."""

from typing import Literal

from pydantic import FiniteFloat

from ..schema import Name, Record

Family = Literal["gaussian", "binomial", "poisson", "cox"]
SITE = "site"


class Shift(Record):
    """What if a column's missing values differ from their draws, by an amount from `low` to `high`?"""

    column: str
    low: FiniteFloat
    high: FiniteFloat


class Analysis(Record):
    name: Name = "model"
    formula: str
    family: Family = "gaussian"
    common_intercept: bool = False
    """Otherwise each site has its own, which never leaves it."""
    cluster: str | None = None
    """For robust errors: the column of groups or of patients, or "site"."""
    shift: Shift | None = None
    exact: bool = False
    """In a noisy study: its sums carry no noise, and are outside the bound."""

    @property
    def question(self) -> str:
        return f"{self.family} {self.common_intercept} {self.formula}"
