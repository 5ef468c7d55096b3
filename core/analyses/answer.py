"""The answer to one analysis."""

from pydantic import Field

from ..schema import Record
from ..study.analysis import Analysis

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
