"""What a study asks of its completed tables, and the answers."""

from typing import Literal

from pydantic import Field, FiniteFloat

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


Table = list[dict[str, str | float]]


class Answer(Record):
    """An analysis that failed has only its `error`."""

    analysis: Analysis
    error: str | None = None
    notes: tuple[str, ...] = ()
    rows: int = 0
    pooled: Table = Field(default_factory=list)
    """With the columns of mice's pooled summary, like the next four."""
    complete_cases: Table = Field(default_factory=list)
    own: Table = Field(default_factory=list)
    """From this site's rows alone."""
    random_effects: Table = Field(default_factory=list)
    """Also has tau2 and I2."""
    shifted: Table = Field(default_factory=list)
    """Also has the shift."""
