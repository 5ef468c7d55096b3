"""Exact regressions converge wherever R's do: on rare levels with strong effects and skewed covariates."""

import numpy as np
import pandas as pd
import pytest
from regressions import answered, fit_in_r, in_r, needs_r, stacked
from scipy.special import expit

from cipherfill.core.analyses import newton
from cipherfill.core.analyses.regressions.fitting import Regression
from cipherfill.core.schema import Column, Schema
from cipherfill.core.study.analysis import Analysis
from cipherfill.core.study.formula import Formula
from cipherfill.core.summary import run_in_the_clear

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FORMULAS = {
    "binomial": "y ~ grade + flag + lab + age",
    "poisson": "y ~ grade + flag + lab + age + offset(log(time))",
    "cox": "Surv(time, y) ~ grade + flag + lab + age",
}
FAMILIES = ["binomial", "cox", "binomial", "cox", "poisson"]
# R reports convergence under separation too, with a standard error far beyond this.
SEPARATED = 30


def design(seed):
    random, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    rows = int(random.choice([300, 1000, 2500]))
    shares = random.permutation([1, 0.15, *random.uniform(8, 40, 2) / rows])
    effects, strength = np.where(shares < 1, random.uniform(0, 5, 4), 0), random.uniform(2, 5)
    base, skew = random.uniform(-5, -2), random.uniform(0.3, 1.5)
    grade, flag = (
        random.choice(4, rows, p=shares / shares.sum()),
        random.random(rows) < random.uniform(10, 40) / rows,
    )
    lab, age, site = (
        np.exp(skew * random.normal(size=rows)),
        random.normal(60, 12, rows),
        random.integers(0, 3, rows),
    )
    risk = base + effects[grade] + strength * flag + 0.6 * np.log(lab) + 0.04 * (age - 60) + 0.5 * site
    time = np.ceil(100 * random.uniform(0.1, 2, rows))
    if family == "cox":
        death = np.ceil(100 * random.exponential(np.exp(-risk)))
        y, time = death <= time, np.minimum(death, time)
    else:
        y = (
            random.random(rows) < expit(risk)
            if family == "binomial"
            else random.poisson(time / 100 * np.exp(risk))
        )
    columns = {"y": 1 * y, "time": time, "grade": np.array(list("abcd"))[grade], "flag": 1 * flag}
    frame = pd.DataFrame(columns | {"lab": lab.round(2), "age": age.round()})
    return family, {f"s{k}": frame[site == k] for k in range(3)}


@needs_r
@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 200), marks=pytest.mark.slow)], ids=["20 designs", "180 more"]
)
def test_estimates_and_errors_are_rs_wherever_it_converges(seeds):
    designs = {seed: design(seed) for seed in seeds}
    rows = pd.concat(
        stacked(each).assign(seed=seed, family=family) for seed, (family, each) in designs.items()
    )
    fits = ", ".join(f"{family} = {fit_in_r(family, each, 'e')}" for family, each in FORMULAS.items())
    script = (
        f"one <- function(e) {{ f <- suppressWarnings(try(switch(as.character(e$family[1]), {fits}), TRUE));"
        "if (inherits(f, 'try-error') || f$iter >= 20) return(NULL);"
        "data.frame(seed = e$seed[1], term = names(coef(f)), b = coef(f), se = sqrt(diag(vcov(f)))) }"
    )
    (theirs,) = in_r(script, rows, "do.call(rbind, lapply(split(d, d$seed), one))")
    finite = {seed: each for seed, each in theirs.groupby("seed") if each.se.between(1e-9, SEPARATED).all()}
    assert len(finite) > 0.8 * len(seeds)
    for seed, (family, tables) in designs.items():
        (ours,) = answered(tables, {"formula": FORMULAS[family], "family": family}, min_count=0).answers
        if seed in finite:
            assert not ours.error, seed
            found = pd.DataFrame(ours.pooled).set_index("term")[["estimate", "std.error"]]
            expected = finite[seed].set_index("term").loc[found.index, ["b", "se"]]
            np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=f"seed {seed}")
        else:
            assert "separated by" in ours.error, seed


def test_draws_whose_information_is_far_from_the_mean_reach_their_own_roots():
    """As where a site lacks a column, and one draw puts its mean far out."""
    random, names = np.random.default_rng(0), ("y", "x")
    schema = Schema(columns=tuple(Column(name=name, type="numeric") for name in names))
    formula, x = Formula.of(Analysis(formula="y ~ x", family="binomial"), schema), random.normal(size=500)
    y = 1.0 * (random.random(500) < expit(x / 2))
    draws = [[y, x * scale] for scale in (1, 1.1, 0.9, 1, 3)]
    together, *apart = (
        run_in_the_clear([Regression(formula).fit(tables, newton.start(formula))])[0]
        for tables in [draws, *([each] for each in draws)]
    )
    errors = np.array([each.estimate.covariance[0] for each in apart]) ** 0.5
    assert (np.abs(together.estimate.betas - [each.estimate.beta for each in apart]) < 0.1 * errors).all()
