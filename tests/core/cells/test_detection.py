import datetime
import itertools

import numpy as np
import pandas as pd
import pytest

from cipherfill.core.cells.detection import detect_schema
from cipherfill.core.cells.parsing import locate_in
from cipherfill.core.errors import InputError
from cipherfill.core.schema import MAX_LEVELS, MAX_WIDTH


def infer(*tables, **options):
    frames = [(pd.DataFrame(table), locate_in(f"site{at}.csv")) for at, table in enumerate(tables)]
    return detect_schema(frames, **options)


def kind(cells, name="x", **options):
    schema, passed = infer({name: cells, "anchor": 0.5}, **options)
    return passed.get(name) or schema.columns[0].type


KINDS = {
    "numeric": [
        ["1.5", "NA", " 2"],
        [0, 1, 1, 0],
        [None, None],
        ["", "?"],
        [7] * 30,
        [1e12 + step for step in (0, 3, 40, 17, 90, 5, 66, 21, 8, 52, 73, 34)],
        [*range(30), None],
        ["07", "112", "98", "98"],
    ],
    "categorical": [
        ["None", "Mild", None],
        [True, False],
        ["+", "-", "++"],
        ["01", "02"] * 10,
        ["<50", "50-70", ">70"] * 3,
        ["5 mg", "10 mg"] * 3,
        ["0", "some", "many", "many"],
        ["May", "June", "May"],
        [f"level {at % 200}" for at in range(300)],
        pd.Categorical([1, 2, 3]),
    ],
    "id": [
        ["001", "002", "017"],
        ["P1", "P2", "P3"],
        list(range(101, 131)),
        [4_000_000 + 7919 * at for at in range(30)],
        [f"{at // 3:05}" for at in range(300)],
        [None, *(f"A{at}" for at in range(5000))],
    ],
    "date": [
        ["2024-01-13", "", "2024-01-13T08:30:00Z"],
        ["13/01/2024", "1/2/24", "unknown"],
        ["13.01.2024 08:30", "13JAN2024", "Jan 13, 2024"],
        ["08:30", "9:15 pm"],
        [20240113, 20231201],
        [datetime.date(2024, 1, 13), None],
        pd.to_datetime(["2024-01-13", None]),
    ],
    "free text": [[None, *(f"seen again after {at} days" for at in range(6))]],
    "neither numbers nor text": [[[1], [2]], [b"a", b"b"]],
}


@pytest.mark.parametrize(("expected", "cells"), [(key, each) for key in KINDS for each in KINDS[key]])
def test_kind_of_column(expected, cells):
    assert kind(cells) == expected


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("patient_id", "id"),
        ("SubjectID", "id"),
        ("MRN", "id"),
        ("Unnamed: 0", "no name"),
        ("lipid", "numeric"),
    ],
)
def test_names_help_to_tell_ids(name, expected):
    assert kind([12, 12, 907, 45], name) == expected


def test_ids_may_start_again_at_each_site():
    site = {"code": [f"P{at}" for at in range(15)], "row": range(15), "x": 0.5}
    assert infer(site, site, site)[1] == {"code": "id", "row": "id"}


@pytest.mark.parametrize("by_dtype", [False, True])
@pytest.mark.parametrize("cells", [["4.5", "5x", "7"], ["4.5", "n.d.", "7.1", *["n.d."] * 9]])
def test_stray_text_never_turns_numbers_into_categories(cells, by_dtype):
    with pytest.raises(InputError, match=rf"site1.csv, row 2, column 'crp': '{cells[1]}' is not a number"):
        infer({"crp": ["8"]}, {"crp": cells}, by_dtype=by_dtype)


def test_numbers_with_units_are_not_categories():
    with pytest.raises(InputError, match="row 1, column 'x': '40%' has a unit"):
        kind([f"{40 + at % 25}%" for at in range(100)])


def test_options_override_what_is_inferred():
    table = {
        "a": [1.0, 2, -99],
        "b": ["001", "002", "003"],
        "c": [1.5, 2, 3],
        "d": ["1", "n.d.", "2"],
        "W": 1,
    }
    schema, passed = infer(
        table, categorical=["A"], numeric=["b"], ids=["c"], group="w", missing=["-99", "n.d."]
    )
    found = [(column.name, column.type, column.levels) for column in schema.columns]
    assert found == [("a", "categorical", ("1", "2")), ("b", "numeric", ()), ("d", "numeric", ())]
    assert (schema.group, schema.missing, passed) == ("W", ("-99", "n.d."), {"c": "id"})


def test_by_dtype_trusts_dtypes():
    assert kind(list(range(30)), "rank", by_dtype=True) == "numeric"
    assert kind(["1", "2", "3+", "1"], by_dtype=True) == "categorical"
    assert kind([str(at % 200) for at in range(600)], by_dtype=True) == "categorical"
    assert kind([f"P{at}" for at in range(30)], by_dtype=True) == "id"


def test_columns_and_levels_are_the_union_over_sites():
    schema, _ = infer({"Sex": ["M", "M"], "age": [1, 2]}, {"bmi": [1.5], " sex": ["F"]}, {"sex": [np.nan]})
    assert [(each.name, each.levels) for each in schema.columns] == [
        ("Sex", ("F", "M")),
        ("age", ()),
        ("bmi", ()),
    ]


def test_levels_do_not_depend_on_the_order_of_rows_or_files():
    cells = ["10", "b", "2.0", "B ", "a"]
    found = {
        infer({"x": order[:2]}, {"x": order[2:]}, categorical=["x"])[0].columns[0].levels
        for order in itertools.islice(itertools.permutations(cells), 0, None, 7)
    }
    assert found == {("2", "10", "a", "B")}


@pytest.mark.parametrize(
    ("table", "options", "complaint"),
    [
        ({"chol": [1]}, {"ids": ["chl"]}, "No table has a column 'chl'. Did you mean 'chol'"),
        ({"a": [1]}, {"ids": ["a"], "numeric": ["a"]}, "both id and numeric"),
        ({"a": ["P1", "P2", "P3"]}, {}, "no numeric or categorical column"),
        ({"a": [f"c{at}" for at in range(MAX_LEVELS + 1)] * 3}, {}, "over 1000 levels.*--id"),
        ({"a": np.arange(20_000)}, {"categorical": ["a"]}, "over 1000 levels"),
        (np.zeros((1, MAX_WIDTH + 1)), {"by_dtype": True}, "over 5000 numeric columns and levels"),
        (np.zeros((1, 3 * MAX_WIDTH)), {}, "has 15000 columns"),
    ],
)
def test_refusals_name_their_cause(table, options, complaint):
    with pytest.raises(InputError, match=complaint):
        infer(table, **options)


@pytest.mark.parametrize("by_dtype", [False, True])
@pytest.mark.parametrize(
    "name", ["record_id", "Last Name", "surname", "address 2", "postcode", "E-mail", "NHS number"]
)
def test_names_addresses_and_keys_are_never_modelled(name, by_dtype):
    assert (
        kind([1, 1, 2, None] * 9, name, by_dtype=by_dtype)
        == kind(["Ash", "Elm"] * 9, name, by_dtype=by_dtype)
        == "id"
    )


@pytest.mark.parametrize(
    ("cells", "found"),
    [
        (["1:40", "1:80", "1:1280", "<1:10", "neg"] * 3, "categorical"),
        (["1:40", "9:15", "13:20"], "date"),
        (["<0.5", "<0.5", "<0,5", "1.2", "> 90", "≤3"], "numeric"),
    ],
)
def test_titres_and_detection_limits(cells, found):
    assert kind(cells) == found
