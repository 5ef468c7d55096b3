"""Analyses by the sites' real code with totals added in the clear, and by R."""

import io
import shutil
import subprocess
from dataclasses import dataclass

import pandas as pd
import pytest

from cipherfill.core.cells.detection import detect_schema, with_rules
from cipherfill.core.cells.frames import complete
from cipherfill.core.cells.parsing import locate_in
from cipherfill.core.cells.patients import read_cells
from cipherfill.core.site.imputation import impute_site
from cipherfill.core.study import Guards, Plan, Settings
from cipherfill.core.summary import run_in_the_clear

needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is absent")
SEPARATOR = "next table\n"


@dataclass
class Run:
    tables: dict
    schema: object
    sites: list
    rounds: list
    """The totals of each, as the first site saw them."""

    @property
    def answers(self):
        return self.sites[0].answers

    @property
    def draws(self):
        return pd.concat(
            complete(frame, self.schema, draw).assign(site=name, **{".imp": m + 1})
            for (name, frame), site in zip(self.tables.items(), self.sites, strict=True)
            for m, draw in enumerate(site.draws)
        )


def answered(tables, *analyses, draws=2, min_count=5, rules=None, **columns):
    frames = [(frame, locate_in(name)) for name, frame in tables.items()]
    ids = [name for name in ("ward",) if name in frames[0][0] and name not in columns.values()]
    schema = with_rules(detect_schema(frames, ids=ids, by_dtype=True, **columns)[0], **rules or {})
    plan = Plan(
        table=schema,
        model=Settings(method="gaussian", draws=draws, seed=0),
        guards=Guards(min_count=min_count),
        analysis=[{"name": f"a{k}"} | each for k, each in enumerate(analyses)],
    )
    cells, rounds = [read_cells(frame, plan, locate) for frame, locate in frames], []
    first, *others = (
        impute_site(each, schema, plan.model, min_count, secret=str(k), analyses=plan.analysis)
        for k, each in enumerate(cells)
    )
    return Run(tables, schema, run_in_the_clear([_recorded(first, rounds), *others]), rounds)


def _recorded(steps, rounds):
    totals = None
    try:
        while True:
            totals = yield steps.send(totals)
            rounds.append(totals)
    except StopIteration as stop:
        return stop.value


def stacked(tables):
    return pd.concat(table.assign(site=name) for name, table in tables.items())


def fit_in_r(family, formula, data="d"):
    if family == "cox":
        return f"coxph({formula} + strata(site), {data}, control = coxph.control(eps = 1e-11))"
    if family == "gaussian":
        return f"lm({formula} + site, {data})"
    # Once more from its own result, as the covariance that R gives is that of the step before the last.
    fit = f"glm({formula} + site, {family}, {data}, control = glm.control(1e-14)"
    return f"{fit}, etastart = predict({fit})))"


def in_r(script, frame, *results):
    """The tables that these expressions give, after the script has run with the frame as `d`."""
    printing = "".join(f"; write.csv({each}); cat({SEPARATOR!r})" for each in results)
    *tables, _ = _output(script + printing, frame).split(SEPARATOR)
    return [pd.read_csv(io.StringIO(each), index_col=0) for each in tables]


def csv_from_r(script, frame):
    return pd.read_csv(io.StringIO(_output(script, frame)), index_col=0)


def _output(script, frame):
    program = (
        "library(survival); library(splines); d <- read.csv(file('stdin'), as.is = FALSE, na.strings = '');"
    )
    output = subprocess.run(
        ["Rscript", "-e", program + script], input=frame.to_csv(index=False), capture_output=True, text=True
    )
    assert output.returncode == 0, output.stderr
    return output.stdout
