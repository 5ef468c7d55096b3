import numpy as np
import pandas as pd
import pytest

from cipherfill import MultilevelImputer, impute_federated
from cipherfill.core.cells.detection import detect_schema
from cipherfill.core.cells.parsing import locate_in, parse
from cipherfill.core.findings.alone import look_alone
from cipherfill.core.findings.compared import find
from cipherfill.core.findings.merging import across_sites
from cipherfill.core.methods.census import take_census
from cipherfill.core.summary import run_in_the_clear

LOCATE = locate_in("the table")


def clean(seed):
    """Synthetic sites that differ, with skewed labs, counts, scores, flags, and gaps that depend on sex."""
    random, tables = np.random.default_rng(seed), []
    for rows in random.choice([25, 60, 200, 1000], random.integers(3, 7)):
        z = (random.normal(size=rows) + random.normal(size=(8, rows))) / 1.4 + 0.4 * random.normal(
            size=(8, 1)
        )
        table = pd.DataFrame(
            {
                "age": np.round(65 + 14 * z[0]).clip(18, 104),
                "lab": np.round(np.exp(2 + z[1]), 1),
                "count": random.poisson(np.exp(z[2] / 2)),
                "score": np.round(13 + 2 * z[3]).clip(3, 15),
                "flag": z[4] > 1,
                "change": np.round(3 * z[5]),
                "grade": pd.cut(
                    z[6], [-99, -1, 0, 1.5, 99], labels=["Grade I", "Grade II", "Grade III", "Grade IV"]
                ),
                "sex": np.where(z[7] > 0, "male", "female"),
            }
        ).astype({"flag": float})
        chance = random.uniform(0, 0.3, 8) * np.where(z[7] > 0, 1.5, 0.5)[:, None]
        tables.append(table.mask(random.random(table.shape) < chance))
    return tables


@pytest.mark.slow
def test_clean_tables_seldom_get_a_finding():
    flagged = []
    for seed in range(200):
        tables = clean(seed)
        schema, _ = detect_schema([(each, LOCATE) for each in tables], by_dtype=True)
        sites = [parse(each, schema, LOCATE) for each in tables]
        censuses = run_in_the_clear([take_census(each, schema, 5, histograms=True) for each in sites])
        flagged += [
            each
            for cells, census in zip(sites, censuses, strict=True)
            for each in find(cells, census.encoding)
        ][:1]
    assert len(flagged) <= 10, flagged


def kinds(**columns):
    frame = pd.DataFrame(columns)
    schema, _ = detect_schema([(frame, LOCATE)], by_dtype=True)
    return [each.kind for each in look_alone(parse(frame, schema, LOCATE), schema)]


@pytest.mark.parametrize(
    ("cells", "found"),
    [
        ([*range(50, 90), 999], "undeclared code"),
        ([*range(50, 90), 9998, 9999, 9999], "undeclared code"),
        ([*range(50), -1, -1, -1], "undeclared code"),
        ([*range(150, 300, 3), 0, 0], "undeclared code"),
        ([0, 1] * 20 + [9, 9], "undeclared code"),
        ([*range(18, 90), 300, 300, 300], "undeclared code"),
        ([1, 2, 3, 4, 5] * 9 + [-1] * 3, "undeclared code"),
        ([*range(150, 190), 1700], "wild value"),
        ([*range(150, 190), 1.7], "wild value"),
        ([*range(150, 190)] * 200 + [17_000, 16_500], "wild value"),
        ([1, 2, 3, 4, 5] * 9 + [55], "wild value"),
        ([2.0**k for k in range(20)], None),
        ([0] * 300 + [1], None),
        ([-1, 0, 1] * 9, None),
        ([*range(50, 97), 99, 99], None),
        ([*range(-9, 30)] * 3, None),
        ([1, 2, 3, 10, 20] * 9, "numbers as codes"),
        ([0, 10, 20, 30] * 9, None),
        (["Male", "Female"] * 9 + ["Male."], "similar levels"),
        (["never", "former"] * 9 + ["fromer"], "similar levels"),
        (["Yes", "No"] * 9 + ["Y"], "similar levels"),
        (["ER+", "ER-", "Type I", "Type I", "1.5 mg"] * 9 + ["Type II", "15 mg", "male", "female"], None),
        (["x", None, None] * 9, "tick or blank"),
        (["France"] * 30 + [None], None),
    ],
)
def test_what_one_column_shows(cells, found):
    assert kinds(it=cells) == [found] * bool(found)


def test_a_row_of_labels_among_categories():
    assert kinds(a=["Sex", *"MF" * 10], b=["Trial arm", *"AB" * 10]) == ["label row"]


def test_sites_that_suggest_different_rules_for_a_column_yield_one():
    def findings(**gates):
        frame = pd.DataFrame({"day": [3.5, 5, 8, np.nan, np.nan, np.nan] * 20})
        frame = frame.assign(**{name: list(levels) * 20 for name, levels in gates.items()})
        schema, _ = detect_schema([(frame, LOCATE)], by_dtype=True)
        return look_alone(parse(frame, schema, LOCATE), schema)

    ((finding, sites),) = across_sites({"a": findings(dead="YYYNNN"), "b": findings(ward="AAABBB")}).items()
    assert finding.message.endswith("--only-if day:dead=Y") and sites == ["a", "b"]


def test_python_gets_the_same_findings_and_rules():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"age": random.normal(60, 9, 600).round(), "diabetes": random.integers(2, size=600) * 1.0}
    )
    frame["type"] = pd.Series(random.choice(["I", "II"], 600)).where(
        (frame.diabetes == 1) & (random.random(600) < 0.9)
    )
    frame["diabetes"] = frame.diabetes.mask(random.random(600) < 0.2)
    tables, rule = {str(k): frame[k::3] for k in range(3)}, {"type": {"diabetes": [1]}}
    with pytest.warns(UserWarning, match="--only-if type:diabetes=1"):
        assert impute_federated(tables, n_between=0).findings[0]["column"] == "type"
    imputer = MultilevelImputer(method="gaussian", only_if=rule)
    noisy = impute_federated(tables, method="gaussian", only_if=rule, epsilon=3)
    for each in (imputer.fit_transform(frame), *imputer.draw(frame, 2), pd.concat(noisy.tables.values())):
        assert each.type.notna().equals(each.diabetes == 1)
    assert imputer.findings_ == []
