"""The answer to one analysis."""

from pydantic import ConfigDict, Field

from ..schema import Record
from ..study.analysis import Analysis

Table = list[dict[str, str | float]]


class Answer(Record):
    """An analysis that failed has only its `error`."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    analysis: Analysis
    error: str | None = None
    notes: tuple[str, ...] = ()
    noisy: bool = False
    """Its totals carried noise."""
    rows: int = 0
    """Those that were used. Under noise: patients with an outcome, noise included."""
    event: str | None = None
    """What counts as the event, such as `vital == "Dead"`."""
    references: dict[str, str] = Field(default_factory=dict)
    """Each category's reference level."""
    dropped: dict[str, int] = Field(default_factory=dict)
    """The numbers of rows that were not used, by reason."""
    withheld: dict[str, str] = Field(default_factory=dict)
    """For each term that has no estimate: why, and the remedy."""
    date: str | None = None
    """For a stored answer: the day on which it was made."""
    outdated: tuple[str, ...] = ()
    """For a stored answer: what has changed since."""
    waiting: str | None = None
    """For an analysis that has not been answered yet: what it waits for."""
    covariance: list[list[float]] = Field(default_factory=list)
    """Of the coefficients in `pooled`, with NaN for a term that has no estimate."""
    tests: Table = Field(default_factory=list)
    """A joint test for each category, spline and interaction."""
    proportional_hazards: Table = Field(default_factory=list)
    """For an exact Cox model: a test for each term, and for all together, as R's `cox.zph`."""
    table: Table = Field(default_factory=list)
    """The baseline table or the survival curves, for the families that are no regression."""
    pooled: Table = Field(default_factory=list)
    """With the columns of mice's pooled summary, like the next four."""
    complete_cases: Table = Field(default_factory=list)
    own: Table = Field(default_factory=list)
    """From this site's rows alone."""
    random_effects: Table = Field(default_factory=list)
    """Also has tau2 and I2."""
    shifted: Table = Field(default_factory=list)
    """Also has the shift."""
