"""A synthetic registry with a known truth, and its noisy runs with a plain sum in place of encryption."""

from datetime import date, timedelta
from itertools import count

import numpy as np
import pandas as pd

from cipherfill.core.cells.patients import read_cells
from cipherfill.core.noisy.run import share_noisily
from cipherfill.core.noisy.shared import SharedModel
from cipherfill.core.noisy.shares import budget_of
from cipherfill.core.noisy.sharing import ModelKeeper, Occasion
from cipherfill.core.privacy.account import Account
from cipherfill.core.privacy.marks import Marks
from cipherfill.core.study import Study
from cipherfill.core.summary import run_in_the_clear

SITES = ("lille", "lyon", "paris")
FIRST_DAY = date(2030, 1, 7)
MORTALITY = {"name": "mortality", "formula": "died ~ arm + age", "family": "binomial"}
PRESSURE = {"name": "pressure", "formula": "sbp ~ arm + weight + age"}
TRUTH = {"mortality": {"armdrug": -0.7, "age": 0.04}, "pressure": {"armdrug": -8, "weight": 0.4, "age": 0.5}}
LEVELS = {"arm": ["control", "drug"], "died": ["no", "yes"]}
COLUMNS = [{"name": name, "type": "numeric"} for name in ("age", "weight", "sbp")] + [
    {"name": name, "type": "categorical", "levels": levels} for name, levels in LEVELS.items()
]


def patients(rows, seed):
    random = np.random.default_rng(seed)
    age, weight, drug = random.normal(60, 12, rows), random.normal(75, 12, rows), random.random(rows) < 0.5
    sbp = 60 + 0.5 * age + 0.4 * weight - 8 * drug + random.normal(0, 6, rows)
    died = random.random(rows) < 1 / (1 + np.exp(1 + 0.7 * drug - 0.04 * (age - 60)))
    return pd.DataFrame(
        {
            "patient": [f"P{seed}-{row}" for row in range(rows)],
            "age": age.round(),
            "weight": np.where(random.random(rows) < 0.1, np.nan, weight.round(1)),
            "sbp": sbp.round(),
            "arm": np.where(drug, "drug", "control"),
            "died": np.where(died, "yes", "no"),
        }
    )


def registry(rows):
    return {site: patients(rows, seed) for seed, site in enumerate(SITES)}


def before_follow_up(table, known=0):
    return table.assign(died=table.died.where(np.arange(len(table)) < known * len(table)))


def assert_right(rows, truth):
    """Far enough out that chance does not fail it, and near enough that the sign is sure."""
    found = {row["term"]: row for row in rows}
    for term, value in truth.items():
        assert abs(found[term]["estimate"] - value) < 5 * found[term]["std.error"]
        assert found[term]["std.error"] < abs(value) / 2


class Memory(ModelKeeper):
    def __init__(self):
        super().__init__()
        self.kept, self.notes = Account(), {}

    def account(self):
        return self.kept

    def charge(self, account, expenses):
        self.kept = account

    def marks(self, name):
        return self.notes.get(name, Marks())

    def mark(self, name, marks):
        self.notes[name] = marks

    def save(self, model):
        self.model = SharedModel.model_validate_json(model.model_dump_json())


class InTheClear:
    """A run a week. `settings` is the study, as its file would have it."""

    def __init__(self, tables, analyses=(), format=3, **privacy):
        self.tables, self.keepers, self._weeks = dict(tables), {site: Memory() for site in tables}, count()
        self.settings = {
            "format": format,
            "name": "registry",
            "exchange": "/exchange",
            "coordinator": "f" * 64,
            "sites": [{"name": site, "key": f"{k:064x}"} for k, site in enumerate(tables)],
            "table": {"patient": "patient", "columns": [dict(each) for each in COLUMNS]},
            "model": {"method": "gaussian", "draws": 2},
            "privacy": {"epsilon": 3, **privacy},
            "analysis": [dict(each) for each in analyses],
        }

    @property
    def study(self):
        return Study.model_validate(self.settings)

    @property
    def model(self):
        return self.keepers["lyon"].model

    def steps(self, site, occasion):
        cells = read_cells(self.tables[site], self.study, str)
        return share_noisily(cells, self.study, len(self.tables), self.keepers[site], occasion)

    def occasion(self, trial=False):
        day = FIRST_DAY + timedelta(weeks=next(self._weeks))
        return Occasion(f"{day:%Y%m%d}-020000-{0:012x}", day, trial)

    def run(self, trial=False):
        """Returns lyon's part. `last` has every site's."""
        occasion = self.occasion(trial)
        spendings = run_in_the_clear([self.steps(site, occasion) for site in self.tables])
        self.last = dict(zip(self.tables, spendings, strict=True))
        assert all(each.epsilon <= self.study.privacy.epsilon for each in spendings)
        return self.last["lyon"]

    def grow(self, rows, seed):
        for k, (site, table) in enumerate(self.tables.items()):
            self.tables[site] = pd.concat([table, patients(rows, 100 * seed + k)], ignore_index=True)

    def spent(self, site="lyon"):
        """Each patient's share of the whole: by the model, and from the reserve."""
        account, rho = self.keepers[site].kept, budget_of(self.study).rho
        return (account.spent - account.reserved) / rho, account.reserved / rho
