"""Formulas are R's: the same columns under the same names, or a refusal that says what to write."""

import numpy as np
import pandas as pd
import pytest
from regressions import in_r, needs_r

from cipherfill import InputError
from cipherfill.core.schema import Column, Schema
from cipherfill.core.study.analysis import Analysis
from cipherfill.core.study.checks import check_analysis
from cipherfill.core.study.formula import Formula
from cipherfill.core.study.values import Condition

LEVELS = {"arm": ("a", "b"), "stage": ("i", "ii", "iii")}
NUMBERS = ("y", "age", "lab", "grade", "time", "status")
SCHEMA = Schema(
    columns=(
        *(Column(name=name, type="numeric") for name in NUMBERS),
        *(Column(name=name, type="categorical", levels=levels) for name, levels in LEVELS.items()),
    ),
    group="ward",
    patient="id",
)
RIGHTS = [
    "(age + arm + stage)^2",
    "(age + arm + stage + lab)^3 - age:arm:stage - lab",
    "age * arm * stage - arm:stage",
    "arm:stage + arm:age + arm:lab:stage",
    "factor(stage) + as.factor(arm):age",
    'factor(stage, levels = c("iii", "i")) + relevel(factor(grade, levels = 1:3), ref = "2")',
    'factor(grade, c(3, 1, 2), labels = c("high", "low", "mid"))',
    "cut(age, c(-Inf, 50, 60.5, Inf)) * arm",
    "cut(age, breaks = c(40, 55, 1000), right = FALSE, include.lowest = TRUE)",
    'relevel(cut(age, c(45, 60, 70), c("young", "old"), include.lowest = TRUE), "old")',
    "poly(age, 3, raw = TRUE) + poly(lab, degree = 1, raw = TRUE)",
    'I(age > 60 & arm == "b") + I(!(lab > 1) | stage != "i")',
    "I(age > 60):lab + I((lab > 1) * age)",
]
CONDITIONS = [
    'age > 60 & arm == "b"',
    'age > 60 | !arm == "b" & lab < 1',
    '"ii" == stage | grade == 3',
    "!status & age - 60 > -lab",
]


def table(gaps):
    random = np.random.default_rng(0)
    numbers = {"y": 1.0, "age": random.integers(40, 81, 60), "lab": random.exponential(size=60).round(2)}
    numbers |= {"grade": random.integers(1, 4, 60), "time": 1.0, "status": random.integers(0, 2, 60)}
    frame = pd.DataFrame(numbers | {name: random.choice(levels, 60) for name, levels in LEVELS.items()})
    frame = frame.mask(random.random(frame.shape) < gaps)
    codes = [frame[name].map(dict(map(reversed, enumerate(levels)))) for name, levels in LEVELS.items()]
    return frame, [each.to_numpy(float) for each in [*(frame[name] for name in NUMBERS), *codes]]


@needs_r
def test_design_matrices_and_their_names_are_rs():
    frame, values = table(gaps=0.03)
    matrices = in_r("d <- d", frame, *(f"model.matrix(y ~ {each}, d)" for each in RIGHTS))
    for right, theirs in zip(RIGHTS, matrices, strict=True):
        formula = Formula.of(Analysis(formula=f"y ~ {right}", common_intercept=True), SCHEMA)
        design = formula.design(values)
        assert formula.labels == list(theirs.columns)
        assert list(design.complete_rows() + 1) == list(theirs.index), right
        np.testing.assert_allclose(design.without_gaps().x.T, theirs, err_msg=right)
        assert sum(formula.dropped(values).values()).sum() == len(frame) - len(theirs)


@needs_r
def test_conditions_are_rs_with_gaps_too():
    frame, values = table(gaps=0.2)
    (theirs,) = in_r("d <- d", frame, f"with(d, 1 * cbind({', '.join(CONDITIONS)}))")
    np.testing.assert_array_equal(
        np.transpose([Condition(each, SCHEMA)(values) for each in CONDITIONS]), theirs
    )


def test_a_gap_is_neither_in_a_list_nor_outside_it():
    """R says that it is outside, which would count an unknown stage among the complete cases."""
    frame, values = table(gaps=0.2)
    for text, column, wanted in [
        ('stage %in% c("i", "iii")', "stage", ["i", "iii"]),
        ("grade %in% 2:3", "grade", [2, 3]),
    ]:
        expected = frame[column].isin(wanted).astype(float).where(frame[column].notna())
        np.testing.assert_array_equal(Condition(text, SCHEMA)(values), expected)


def test_a_formula_knows_its_event_references_and_blocks():
    analysis = Analysis(
        formula='arm ~ age * relevel(stage, "ii") + lab', family="binomial", subset="grade > 1"
    )
    formula = Formula.of(analysis, SCHEMA)
    assert (formula.event, formula.references) == ('arm == "b"', {'relevel(stage, "ii")': "ii"})
    assert formula.joint_blocks == {'relevel(stage, "ii")': [1, 2], 'age:relevel(stage, "ii")': [4, 5]}
    assert formula.selectors == {NUMBERS.index("grade")}


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        ("y ~ .", "write out the columns"),
        ("y ~ arm / age", r"a \+ a:b"),
        ("y ~ age^2", r"I\(x\^2\)"),
        ("y ~ age - 1", "without an intercept"),
        ("y ~ 0 + arm", "without an intercept"),
        ("y ~ age * arm - age:arn", "'arn'"),
        ("y ~ age + (1 | ward)", "random effects"),
        ("y ~ age > 60", r"in I\(\)"),
        ("y ~ poly(age, 2)", "raw = TRUE"),
        ("y ~ poly(age, lab, raw = TRUE)", "degree from 1"),
        ("y ~ cut(age, 3)", "breaks cannot come from the data"),
        ("y ~ cut(age, quantile(age))", "breaks cannot come from the data"),
        ("y ~ cut(age, c(0, 1, 2), dig.lab = 4)", "argument 'dig.lab'"),
        ("y ~ factor(grade)", "levels = c"),
        ("y ~ rcs(age, 4)", r"rcs\(\).*ns\(x"),
        ("y ~ scale(age)", r"scale\(\).*state it"),
        ("y ~ age + cluster(id)", "`cluster`"),
        ("y ~ age + ward", "`cluster`"),
        ("y ~ age + site", "its own intercept"),
        ("y ~ age + weights(lab)", "counts once"),
        ("y ~ age, weights = lab", "weights are not supported"),
        ("y ~ I(age > 60 && lab > 1)", "write &"),
        ("y ~ I(age %% 2)", "only %in%"),
        ("y ~ d$age", "name alone"),
        ('y ~ I(stage == c("i", "ii"))', "%in%"),
        ('y ~ I(age == "old")', "is text"),
        ("y ~ I(stage > 1)", "name one"),
        ("y ~ I(c(1, 2) %in% stage)", "not allowed"),
        ("y ~ strata(stage)", "for the cox family"),
        ("~ age", "no outcome"),
        ("cbind(y, lab) ~ age", "one row for each patient"),
        ({"formula": "Surv(admitted, status) ~ arm", "family": "cox"}, "turn a date into a number of days"),
        ({"formula": "Surv(time) ~ arm", "family": "cox"}, "no status"),
        ({"formula": "Surv(time, status) ~ age:strata(arm)", "family": "cox"}, "in an interaction"),
        ({"formula": 'Surv(time, status, type = "left") ~ arm', "family": "cox"}, "argument 'type'"),
        ({"formula": "y ~ age", "subset": "grade"}, "no condition"),
        ({"formula": "y ~ age", "subset": "grade = 1"}, "no condition"),
        ({"formula": "y ~ age", "times": [1]}, "for the km family"),
    ],
    ids=str,
)
def test_what_is_not_supported_is_refused_with_a_remedy(given, remedy):
    analysis = Analysis(formula=given) if isinstance(given, str) else Analysis(**given)
    with pytest.raises(ValueError, match=remedy):
        check_analysis(analysis, SCHEMA, noisy=False)


@pytest.mark.parametrize(
    "given",
    [
        {"formula": "Surv(time, status) ~ age + strata(arm)", "family": "cox"},
        {"formula": "Surv(age, time, status) ~ arm", "family": "cox"},
        {"formula": "y ~ age", "cluster": "ward"},
        {"formula": "y ~ age", "shift": {"column": "age", "low": 0, "high": 1}},
    ],
    ids=str,
)
def test_what_has_no_noisy_form_must_be_marked_as_exact(given):
    check_analysis(Analysis(**given), SCHEMA, noisy=False)
    with pytest.raises(ValueError, match="mark it as exact"):
        check_analysis(Analysis(**given), SCHEMA, noisy=True)


@pytest.mark.filterwarnings("error")
def test_any_jumble_of_words_is_read_or_refused():
    """A formula comes from another party, so no text may end in another kind of error."""
    random, (_, values), read = np.random.default_rng(0), table(gaps=0.1), 0
    leaves = ["age", "arm", "stage", "1", "2", "1e999", '"i"', "TRUE", "Inf", "c(1, 2, 3)", "raw = TRUE", "."]
    calls = [
        "I",
        "c",
        "",
        "factor",
        "relevel",
        "cut",
        "poly",
        "ns",
        "log",
        "offset",
        "strata",
        "pmax",
        "!",
        "-",
    ]
    signs = ["+", "-", "*", ":", "^", "==", ">", "&", "|", "%in%", "=", "~"]

    def jumble(depth):
        kind = random.integers(3) if depth else 0
        if kind == 1:
            parts = (jumble(depth - 1) for _ in range(random.choice([1, 1, 2, 3])))
            return f"{random.choice(calls)}({', '.join(parts)})"
        return (
            f"{jumble(depth - 1)} {random.choice(signs)} {jumble(depth - 1)}"
            if kind
            else random.choice(leaves)
        )

    for _ in range(5000):
        subset = jumble(2) if random.random() < 0.2 else None
        analysis = Analysis(formula=f"Surv(time, status) ~ lab + {jumble(3)}", family="cox", subset=subset)
        try:
            formula = Formula.of(analysis, SCHEMA)
        except InputError:
            continue
        assert formula.design(values).x.shape == (len(formula.labels), 60), analysis
        assert all(each.shape == (60,) for each in formula.dropped(values).values()), analysis
        read += 1
    assert read > 300
