"""The synthetic studies and exports on which the bound is tried."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from cipherfill.core.study import Study

EPSILON, SITES, COLLUDERS, PATIENTS, TARGET = 3, 4, 1, 500, "7"
ANALYSES = {
    "logistic": {"family": "binomial", "formula": "dead ~ x + c"},
    "linear": {"family": "gaussian", "formula": "y ~ x + c"},
    "poisson": {"family": "poisson", "formula": "k ~ x"},
    "cox": {"family": "cox", "formula": "Surv(y, dead) ~ x"},
    "km": {"family": "km", "formula": "Surv(y, dead) ~ c", "times": [0.5, 1, 2]},
    "describe": {"family": "describe", "formula": "c ~ x + dead"},
}


@dataclass(frozen=True)
class Case:
    analyses: tuple[str, ...] = ()
    visits: int = 1
    wide: bool = False
    forged: bool = False


CASES = {
    "Imputation, learnt twice": Case(),
    "The same, with a wide table": Case(wide=True),
    "Logistic and linear models, with visits": Case(("logistic", "linear"), visits=3),
    "Poisson and Cox models": Case(("poisson", "cox")),
    "Curves and a baseline table": Case(("km", "describe")),
    "Imputation, under forged totals": Case(visits=3, forged=True),
    "Logistic and Cox models, under forged totals": Case(("logistic", "cox"), forged=True),
}


def study_of(case: Case) -> Study:
    levels = [f"l{each}" for each in range(80 if case.wide else 3)]
    columns: list[dict[str, object]] = [{"name": name, "type": "numeric"} for name in "xyk"]
    columns += [
        {"name": "c", "type": "categorical", "levels": levels},
        {"name": "dead", "type": "categorical", "levels": ["0", "1"]},
    ]
    relearn = {} if case.analyses else {"relearn": date(2030, 1, 3)}
    return Study.model_validate(
        {
            "format": 3,
            "name": "falsify",
            "exchange": "none",
            "coordinator": "f" * 64,
            "sites": [{"name": f"site{each}", "key": str(each) * 64} for each in range(SITES)],
            "table": {"columns": columns, "group": "ward", "patient": "id"},
            "model": {"method": "svd" if case.wide else "gaussian", "draws": 2 * bool(case.analyses)},
            "privacy": {"epsilon": EPSILON, "colluders": COLLUDERS, "reserve": 0.6, **relearn},
            "analysis": [{"name": name, **ANALYSES[name]} for name in case.analyses],
        }
    )


def year_of(case: Case, random: np.random.Generator) -> list[pd.DataFrame]:
    """Synthetic exports: for a trial; for a first run; and with late outcomes, newcomers and padded ids."""
    patients = np.repeat(np.arange(PATIENTS * 5 // 4), case.visits)
    z = random.standard_normal(len(patients)) + random.standard_normal((5, len(patients)))
    columns = {
        "x": (64 + 9 * z[0]).round(1),
        "y": np.exp(z[1] / 3).round(2),
        "k": random.poisson(np.exp(z[2] / 4)),
        "c": [f"l{each}" for each in np.digitize(z[3], [-1, 1])],
        "dead": (z[4] > 0.5).astype(int),
    }
    frame = pd.DataFrame(columns, dtype=object).mask(random.random((len(patients), 5)) < 0.1)
    frame = frame.assign(id=patients.astype(str), ward=patients % 2)
    frame.loc[frame.id == TARGET, list(columns)] = [1000.5, 40.5, 90, "l2", 1]
    first = frame[patients < PATIENTS]
    early = first.assign(dead=first.dead.where(first.id.astype(int) % 3 == 0)) if case.analyses else first
    return [early, early, frame.assign(id="0" + frame.id)]
