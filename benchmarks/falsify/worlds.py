"""The worlds with and without one patient, and how far apart they are."""

import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from itertools import count
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.stats import chi2

from cipherfill.core.cells.fingerprints import of_text
from cipherfill.core.noisy.run import share_noisily
from cipherfill.core.noisy.shares import budget_of
from cipherfill.core.noisy.sharing import ModelKeeper, Occasion
from cipherfill.core.privacy import budget
from cipherfill.core.privacy.account import Account
from cipherfill.core.privacy.marks import Marks
from cipherfill.core.privacy.mechanism import Expense, Mechanism, NoisySummary
from cipherfill.core.privacy.queries import Query
from cipherfill.core.privacy.tracing import TURNOVER, Rows, trace
from cipherfill.core.schema import Cells, Floats
from cipherfill.core.spelling import canonical
from cipherfill.core.study import Study
from cipherfill.core.summary import Totals, advance
from cipherfill.storage.tables import read_table

from .cases import COLLUDERS, SITES, TARGET, Case, study_of, year_of

RISK = 1e-8
"""That one release's noise is underestimated. Less makes the test safer from chance, and weaker."""
Export = tuple[Cells, list[str]]
"""A table as it was read for one run, and its ids."""


@dataclass(frozen=True)
class Release:
    name: str
    values: Floats
    """In units in which all entries should have the same noise."""
    adders: int
    """The sites outside the coalition that add such noise."""


@dataclass
class Life(ModelKeeper):
    """A site over all its runs. With `like`, it is given that life's totals and noised values."""

    like: "Life | None" = None
    releases: list[Release] = field(default_factory=list)
    supplied: list[Any] = field(default_factory=list)
    balance: Account = field(default_factory=Account)
    charges: list[float] = field(default_factory=list)
    """To the patient, for each release."""
    ends: list[int] = field(default_factory=list)
    notes: dict[str, Marks] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__init__()

    def once(self, name: str, make: Callable[[], bytes]) -> bytes:
        return make() if name.startswith("noise") else name.encode()

    def account(self) -> Account:
        return self.balance

    def charge(self, account: Account, expenses: list[Expense]) -> None:
        self.charges.append(_owed(account) - _owed(self.balance))
        self.balance = account

    def marks(self, name: str) -> Marks:
        return self.notes.get(name, Marks())

    def mark(self, name: str, marks: Marks) -> None:
        self.notes[name] = marks

    def live(self, study: Study, exports: list[Export], answer: Callable[[NoisySummary], Totals]) -> "Life":
        """The first run is a trial."""
        known, keep = Rows.known_to(self.balance), Mechanism.keep

        def watched(mechanism: Mechanism, name: str, query: Query) -> Any:
            self.releases.append(Release(name, (values := keep(mechanism, name, query)).ravel(), 1))
            return self._supply(lambda: values)

        for number, (cells, ids) in enumerate(exports):
            traced = trace(self.balance, known, cells, study.table, ids, min(TURNOVER))
            self.balance, known, self.withheld = traced.account, traced.rows, traced.withheld
            occasion = Occasion(f"run{number}", date(2030, 1, 1 + number), trial=not number)
            with mock.patch.object(Mechanism, "keep", watched), warnings.catch_warnings(action="ignore"):
                self._run(share_noisily(cells, study, SITES, self, occasion), answer)
        return self

    def _run(self, steps: Any, answer: Callable[[NoisySummary], Totals]) -> None:
        try:
            summary = advance(steps, None)
            while isinstance(summary, NoisySummary):
                sent = summary.unflatten(summary.flatten() / summary.steps)
                for name, part in summary.parts.items():
                    flat = sent[name][np.tril_indices(len(sent[name]))] if part.symmetric else sent[name]
                    self.releases.append(Release(name, flat.ravel(), SITES - COLLUDERS))
                summary = advance(steps, self._supply(lambda summary=summary: answer(summary)))
        except (ArithmeticError, ValueError):  # Forged totals may end a run, and others see when.
            self.ends.append(len(self.releases))
            del self.charges[len(self.releases) :]

    def _supply(self, make: Callable[[], Any]) -> Any:
        given = self.like.supplied[len(self.supplied) :] if self.like else []
        self.supplied.append(given[0] if given else make())
        return self.supplied[-1]

    def outline(self) -> object:
        """What others see, besides the numbers."""
        return [(each.name, len(each.values)) for each in self.releases], self.ends


@dataclass(frozen=True)
class Verdict:
    """Lower limits of the separation, over what is allowed. Above 1, the bound is broken."""

    overall: float
    worst: float
    """Of any one release, against what was charged for it."""

    @property
    def broken(self) -> bool:
        return max(self.overall, self.worst) > 1


class Worlds:
    def __init__(self, case: Case, seed: int = 0) -> None:
        self._case, self._random, self._study = case, np.random.default_rng(seed), study_of(case)
        frames = year_of(case, self._random)
        self._exports = self._read(frames)
        without = self._read([each[each.id.str.lstrip("0") != TARGET] for each in frames])
        with noise_times(0):
            self._with = Life().live(self._study, self._exports, self._totals)
            self._without = Life(self._with).live(self._study, without, self._totals)
        self.releases = [each.name for each in self._with.releases]

    def verdict(self, repeats: int) -> Verdict:
        if self._with.outline() != self._without.outline():
            return Verdict(math.inf, math.inf)
        lives = [Life(self._with).live(self._study, self._exports, self._totals) for _ in range(repeats)]
        alike = zip(*(each.releases for each in (self._with, self._without, *lives)), strict=True)
        squares, charges = np.array([_squared_separation(*each) for each in alike]), self._with.charges
        allowed = 2 * min(sum(charges), budget_of(self._study).rho)
        singly = squares / np.maximum(2 * np.array(charges), np.finfo(float).eps)
        return Verdict(math.sqrt(squares.sum() / allowed), math.sqrt(singly.max()))

    def _read(self, frames: list[pd.DataFrame]) -> list[Export]:
        with tempfile.TemporaryDirectory() as folder:
            exports, path = [], Path(folder) / "site.csv"
            for frame in frames:
                frame.to_csv(path, index=False)
                source = read_table(path, encoding="utf-8", separator=",", decimal=".", header_row=1)
                exports.append((source.cells(self._study), list(map(canonical, set(frame.id)))))
        return exports

    def _totals(self, summary: NoisySummary) -> Totals:
        """As if all sites were like this one. A forger leaves the counts alone, or the rounds would end."""
        totals, random = summary.unflatten(SITES * summary.flatten()), self._random
        for name, values in totals.items():
            if (
                self._case.forged
                and values.size > 3
                and summary.kind != "noisy counts"
                and random.random() < 0.5
            ):
                bent = values * random.choice([0, -1, 1e-6, 1e6]) + random.choice([0, 1e9]) * random.random()
                totals[name] = bent * (random.random() < 0.8) if values.ndim > 1 else random.permutation(bent)
        return totals


def _owed(account: Account) -> float:
    return float(
        account.spent[np.isin(account.keys, [of_text(TARGET), of_text(f"0{TARGET}")])].max(initial=0)
    )


def _squared_separation(present: Release, absent: Release, *noised: Release) -> float:
    """With an upper confidence limit for the noise. A release without any would give some patient away."""
    draws = np.array([each.values for each in noised])
    squares, freedom = ((draws - draws.mean(axis=0)) ** 2).sum(), draws.size - draws.shape[1]
    if (np.ptp(draws, axis=0) == 0).all():
        return math.inf
    variance = present.adders * squares / chi2.ppf(RISK, freedom)
    return float(((present.values - absent.values) ** 2).sum() / variance)


@contextmanager
def noise_times(factor: float, only: int | None = None, of: int = 1) -> Iterator[None]:
    """A fault in every release, or `only` in one of the `of` releases of each life."""
    add_noise, releases = budget.add_noise, count()

    def faulty(numbers: Floats, scale: float) -> Floats:
        if only not in (None, next(releases) % of):
            return add_noise(numbers, scale)
        return add_noise(numbers, scale * factor) if factor else numbers

    with mock.patch.object(budget, "add_noise", faulty):
        yield
