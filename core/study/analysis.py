"""What a study asks of its completed tables."""

from datetime import date
from typing import Literal

from pydantic import Field, FiniteFloat

from ..schema import Name, Record

Family = Literal["gaussian", "binomial", "poisson", "cox", "describe", "km"]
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
    subset: str | None = None
    """A condition that a row must meet, such as `age >= 65 & sex == "female"`."""
    robust: bool = False
    """Sandwich errors, with each row as a cluster."""
    times: tuple[FiniteFloat, ...] = ()
    """The times at which survival is estimated."""
    budget: float | None = Field(default=None, gt=0, le=1)
    """In a noisy study: its share of each patient's whole budget. By default, half of the reserve."""
    after: date | None = None
    """It is not answered before this day."""

    @property
    def question(self) -> str:
        further = [f"{key}={value}" for key in ("subset", "robust", "times") if (value := getattr(self, key))]
        return " ".join([self.family, str(self.common_intercept), self.formula, *further])
