"""Baseline tables and survival curves of synthetic frames, summed in the clear."""

import numpy as np
import pandas as pd

from benchmarks.descriptive import split
from cipherfill.core.analyses.descriptive import answer_descriptively
from cipherfill.core.study.analysis import Analysis
from cipherfill.core.summary import Summary, advance, run_in_the_clear


def cohort(rows, seed=0):
    random = np.random.default_rng(seed)
    arm = random.choice(["new", "old"], rows)
    death, loss = random.weibull(0.7, rows) * np.where(arm == "new", 900, 500), random.uniform(0, 1500, rows)
    return pd.DataFrame(
        {
            "arm": arm,
            "age": np.round(random.normal(65, 12, rows)),
            "crp": random.lognormal(1, 1.2, rows),
            "stage": random.choice(["i", "ii", "iii"], rows, p=[0.5, 0.3, 0.2]),
            "time": np.minimum(death, loss),
            "died": 1.0 * (death < loss),
        }
    )


def recorded(steps, totals):
    """Passes an algorithm through, and lists the totals that it is sent."""
    state = advance(steps, None)
    while isinstance(state, Summary):
        assert state.kind.startswith("regression")
        received = yield state
        totals += received.items()
        state = advance(steps, received)
    return state.result


def exactly(frame, formula, *, min_count=5, sites=3, totals=None, draw=None, **keys):
    analysis = Analysis(formula=formula, family="km" if "times" in keys else "describe", **keys)
    schema, tables = split(frame, sites)
    steps = [
        answer_descriptively(
            analysis, cells, schema, draw(cells) if draw else [], min_count, np.random.default_rng(k)
        )
        for k, cells in enumerate(tables)
    ]
    first, *others = run_in_the_clear([recorded(steps[0], [] if totals is None else totals), *steps[1:]])
    assert all(each.model_dump_json() == first.model_dump_json() for each in others)
    return first
