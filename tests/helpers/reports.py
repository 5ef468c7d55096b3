"""Small synthetic results, for the tests of the report."""

import numpy as np
import pandas as pd

from cipherfill.core.cells.parsing import locate_in, parse
from cipherfill.core.schema import Column, Schema
from cipherfill.core.site.imputation import impute_site
from cipherfill.core.study import Guards, Plan, Settings
from cipherfill.core.summary import run_in_the_clear
from cipherfill.flows.local import run_locally
from cipherfill.storage.exchange import Exchange, Memory
from cipherfill.tasks.monitor import Monitor
from cipherfill.tasks.results import SiteResult
from cipherfill.tasks.site import Receipt, Upload

HOSTILE = [
    "<script>document.title='run'</script>",
    '"><img src=x onerror=alert(1)>',
    "</svg></table><h1>{{ 7 * 7 }}&amp;",
    "<style>body{display:none}</style>",
]


def patients(rows, seed=0):
    random = np.random.default_rng(seed)
    build = random.standard_normal(rows) + seed / 3
    frame = pd.DataFrame(
        {
            "height": np.round(170 + 8 * build + 3 * random.standard_normal(rows)),
            "weight": np.round(75 + 10 * build + 4 * random.standard_normal(rows), 1),
            "pulse": np.round(80 + 9 * random.standard_normal(rows)),
            "sex": np.where(build + random.standard_normal(rows) / 2 > 0, "male", "female"),
        }
    )
    return frame.mask(random.random(frame.shape) < 0.15)


def prepare(frames, group=None, min_count=5, **settings):
    columns = [
        Column(name=name, type="numeric")
        if values.dtype.kind in "fi"
        else Column(name=name, type="categorical", levels=sorted(values.dropna().unique()))
        for name, values in pd.concat(frames.values()).items()
        if name != group
    ]
    schema = Schema(columns=columns, group=group)
    plan = Plan(table=schema, model=Settings(seed=0, **settings), guards=Guards(min_count=min_count))
    return {name: parse(frame, schema, locate_in(name)) for name, frame in frames.items()}, plan


def federate(frames, **options):
    return run_locally(*prepare(frames, **options), Exchange(Memory()), Monitor())


def alone(frame, **options):
    """One site's real result, without the cost of encryption."""
    tables, plan = prepare({"lyon": frame}, **options)
    steps = impute_site(tables["lyon"], plan.table, plan.model, plan.guards.min_count, secret="")
    receipt = Receipt("run", "0" * 64, 1, [Upload("counts", 9, 1000)], 1200)
    return SiteResult("lyon", plan, tables["lyon"], *run_in_the_clear([steps]), receipt, [])
