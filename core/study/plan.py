"""What the parties agree on before a run."""

import hashlib
import json
import re
import unicodedata
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..errors import InputError
from ..schema import Name, Record, Schema
from .analysis import Analysis
from .checks import check_analysis

MIN_SITES, MAX_SITES = 3, 500
COORDINATOR = "coordinator"
NO_PRIVACY = "there is no [privacy] section; give it an epsilon, such as 3, or exact = true"
RESERVE, MAX_RESERVE = 0.6, 0.9
AUTO: Literal["auto"] = "auto"


def _checked_rank(rank: object) -> int | str:
    if rank == AUTO:
        return AUTO
    if not re.fullmatch(r"[0-9]{1,9}", str(rank)):
        raise ValueError("give a whole number of components from 0 up, or auto")
    return int(str(rank))


PublicKey = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
Rank = Annotated[int | Literal["auto"], BeforeValidator(_checked_rank)]


def check_sites(count: int) -> None:
    if not 1 <= count <= MAX_SITES:
        raise InputError(f"There are {count} sites. Give from 1 to {MAX_SITES}; a site may hold many groups.")


def site_names(labels: list[str]) -> list[str]:
    """Distinct names, safe in paths, that stay close to the given labels."""
    taken, names = {COORDINATOR}, []
    for label in labels:
        plain = unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode()
        stem = name = re.sub(r"[^A-Za-z0-9_-]+", "-", plain).strip("-_")[:56] or "site"
        copies = 1
        while name.lower() in taken:
            copies += 1
            name = f"{stem}-{copies}"
        taken.add(name.lower())
        names.append(name)
    return names


class Settings(Record):
    method: Literal["svd", "gaussian", "forest", "auto"] = "svd"
    solver: Literal["power", "gram"] = "power"
    between: Rank = 2
    within: Rank = 2
    scale: bool = True
    regularize: bool = True
    tol: float = Field(default=1e-8, gt=0, allow_inf_nan=False)
    max_iter: int = Field(default=1000, ge=1)
    seed: int | None = Field(default=None, ge=0)
    raw: bool = False
    draws: int = Field(default=0, ge=0, le=1000)
    evaluate: bool = False

    @property
    def wants_trees(self) -> bool:
        return self.method == "forest" or (self.method == AUTO and not self.raw)


class Guards(Record):
    min_count: int = Field(default=5, ge=0)
    """0 turns every guard off but the cap on rounds."""
    min_rows: int = Field(default=20, ge=0)
    max_rounds: int = Field(default=2000, ge=1)


class Privacy(Record):
    epsilon: float | None = Field(default=None, ge=0.01, le=100)
    delta: float = Field(default=1e-6, ge=1e-15, le=0.01)
    colluders: int = Field(default=1, ge=1)
    """The bound holds against the coordinator in league with this many sites."""
    exact: bool = False
    reserve: float | None = Field(default=None, ge=0, le=MAX_RESERVE)
    """The share of each patient's budget that the imputation model never touches."""
    relearn: date | None = None
    """On this day, or in the first run after it, the model is learnt anew from the reserve."""

    @model_validator(mode="after")
    def _is_one_or_the_other(self) -> Self:
        if self.exact == (self.epsilon is not None):
            raise ValueError("give either an epsilon, such as 3, or exact = true")
        if self.exact and self.relearn:
            raise ValueError("exact totals are learnt anew in every run; remove relearn")
        return self


class Member(Record):
    name: Name
    key: PublicKey


class Roster(Record):
    coordinator: PublicKey
    sites: dict[Name, PublicKey]


class Plan(Record):
    """What to compute. It is all that a run on one machine needs."""

    table: Schema
    model: Settings = Settings()
    guards: Guards = Guards()
    privacy: Privacy | None = None
    """Without it, totals are exact."""
    analysis: tuple[Analysis, ...] = ()

    @model_validator(mode="after")
    def _can_answer_its_analyses(self) -> Self:
        if len({each.name.lower() for each in self.analysis}) < len(self.analysis):
            raise ValueError("two analyses have the same name; rename one")
        if self.analysis and self.model.draws < 2:
            raise ValueError("an analysis needs draws; ask for at least 2, and better 20")
        for each in self.analysis:
            check_analysis(each, self.table, noisy=bool(self.noisy) and not each.exact)
        return self

    @model_validator(mode="after")
    def _can_pay_for_its_questions(self) -> Self:
        for each in self.exact_analyses:
            if each.budget:
                raise ValueError(f"analysis {each.name!r} has exact totals, which take no budget; remove it")
        if self.noisy and self.noisy.relearn and not self.reserve:
            raise ValueError("relearning is paid from the reserve; set privacy.reserve, such as 0.6")
        if self.reserve is None:
            if sum(each.budget or 0 for each in self.analysis) > MAX_RESERVE:
                raise ValueError(f"the analyses' budgets add up to over {MAX_RESERVE}; leave the model more")
            return self
        for each in self.noisy_analyses:
            if not self.reserve or (each.budget or 0) > self.reserve:
                raise ValueError(
                    f"analysis {each.name!r} needs more than the reserve of {self.reserve:g}; "
                    "raise privacy.reserve, or lower its budget"
                )
        return self

    @property
    def reserve(self) -> float | None:
        """None if the budget is simply split between the model and the analyses."""
        return self.noisy.reserve if self.noisy else None

    @property
    def has_later_runs(self) -> bool:
        return False

    @property
    def answers_by_batch(self) -> bool:
        """Whether each batch of new patients is added to the answers, as before format 3."""
        return self.has_later_runs and self.reserve is None

    @property
    def noisy_analyses(self) -> list[Analysis]:
        return [each for each in self.analysis if self.noisy and not each.exact]

    @property
    def exact_analyses(self) -> list[Analysis]:
        return [each for each in self.analysis if each.exact or not self.noisy]

    @property
    def sums_exactly(self) -> bool:
        """Whether any total has no noise, and so needs the guards."""
        return not self.noisy or bool(self.exact_analyses)

    def check_coalition(self, sites: int) -> None:
        if self.privacy and self.privacy.colluders >= max(sites, 2):
            raise InputError(f"privacy.colluders must be below the number of sites, {sites}; lower it")

    @property
    def noisy(self) -> Privacy | None:
        return self.privacy if self.privacy and self.privacy.epsilon else None


class Study(Plan):
    format: Literal[1, 2, 3]
    name: Name
    exchange: str = Field(min_length=1)
    timeout: float = Field(default=3600, gt=0, strict=True, allow_inf_nan=False)
    """Seconds for which a party may keep a step waiting."""
    coordinator: PublicKey
    sites: tuple[Member, ...] = Field(min_length=1, max_length=MAX_SITES)
    quorum: int | None = Field(default=None, ge=MIN_SITES)
    """The fewest sites with which a run goes ahead, once it has waited `roll_call` seconds for all."""
    roll_call: float = Field(default=600, gt=0, strict=True, allow_inf_nan=False)
    earlier: tuple[Roster, ...] = ()
    """Rosters that the study has had. They serve only to audit its old runs."""

    @model_validator(mode="after")
    def _parties_are_distinct(self) -> Self:
        names = {COORDINATOR, *(site.name.lower() for site in self.sites)}
        keys = {self.coordinator, *(site.key for site in self.sites)}
        if min(len(names), len(keys)) <= len(self.sites):
            raise ValueError(f"each party needs a name and a key of its own, and no site is {COORDINATOR!r}")
        return self

    @model_validator(mode="after")
    def _states_its_privacy(self) -> Self:
        if self.format > 1 and not self.privacy:
            raise ValueError(NO_PRIVACY)
        self.check_coalition(len(self.sites))
        return self

    @model_validator(mode="after")
    def _can_spare_a_site(self) -> Self:
        if self.quorum is None:
            return self
        if not self.noisy or self.sums_exactly:
            raise ValueError(
                "a quorum needs noisy totals throughout, as exact ones would differ by just the absent site"
            )
        # Any two runs must have a site in common, to hand on the model.
        if not max(self.noisy.colluders, len(self.sites) / 2) < self.quorum <= len(self.sites):
            raise ValueError(
                "the quorum must be over half of the sites and at most all, and above privacy.colluders"
            )
        return self

    @property
    def reserve(self) -> float | None:
        stated = super().reserve
        return RESERVE if stated is None and self.noisy and self.format > 2 else stated

    @property
    def has_later_runs(self) -> bool:
        return True

    @property
    def rosters(self) -> list[Roster]:
        """The last is in force."""
        return [*self.earlier, Roster(coordinator=self.coordinator, sites=self.roster)]

    @property
    def roster(self) -> dict[str, str]:
        return {site.name: site.key for site in self.sites}

    @property
    def digest(self) -> str:
        """Defaults are left out, so that a release with a new setting keeps old approvals valid."""
        content = self.model_dump(mode="json", exclude_defaults=True)
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
