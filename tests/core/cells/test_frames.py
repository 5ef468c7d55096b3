from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

from cipherfill.core.cells.frames import absent_values, complete, gaps
from cipherfill.core.schema import Column, Schema

NAN = np.nan


def schema_of(levels=(), missing=()):
    column = Column(name="x", type="categorical" if levels else "numeric", levels=levels)
    return Schema(columns=(column,), missing=missing)


def filled(cells, dtype, value, levels=()):
    frame = pd.DataFrame({"X": pd.Series(cells, dtype=dtype)})
    before = frame.copy()
    completed = complete(frame, schema_of(levels, ("-99",)), [np.full(len(cells), float(value))])
    assert_frame_equal(frame, before)
    return completed["X"]


@pytest.mark.parametrize(
    ("cells", "dtype", "value", "expected", "new_dtype"),
    [
        ([1.5, NAN, -99], "float64", 2, [1.5, 2, 2], "float64"),
        ([1.5, NAN], "float32", 2.3, [1.5, 2.3], "float32"),
        ([1, -99], "int8", 2, [1, 2], "int8"),
        ([1, -99], "int8", 300, [1, 300], "float64"),
        ([1, -99], "int64", 2.5, [1, 2.5], "float64"),
        ([2**60 + 1, None], "Int64", 2, [2**60 + 1, 2], "Int64"),
        ([1, None], "Int64", 2.5, [1, 2.5], "Float64"),
        ([1, None], "int64[pyarrow]", 2, [1, 2], "int64[pyarrow]"),
        (["1.50", "NA"], object, 2, ["1.50", "2"], object),
        (["1.50", None], "string", 0.1, ["1.50", "0.1"], "string"),
        ([Decimal("1.5"), None], object, 0.1, [Decimal("1.5"), Decimal("0.1")], object),
    ],
)
def test_numbers_keep_the_dtype_where_it_holds_them(cells, dtype, value, expected, new_dtype):
    assert_series_equal(filled(cells, dtype, value), pd.Series(expected, dtype=new_dtype, name="X"))


@pytest.mark.parametrize(
    ("cells", "dtype", "levels", "expected", "new_dtype"),
    [
        ([" MALE", "?"], object, ("Male",), " MALE", object),
        (["f", None], "string", ("Male", "f"), "Male", "string"),
        ([1, NAN], "float64", ("2", "1"), 2, "float64"),
        ([1, None], "Int64", ("2", "1"), 2, "Int64"),
        ([1, NAN], "float64", ("other", "1"), "other", object),
        ([True, None], "boolean", ("False", "True"), False, "boolean"),
        ([True, None], object, ("False", "True"), False, object),
        (["f", None], "category", ("m", "f"), "m", pd.CategoricalDtype(["f", "m"])),
        (
            ["f", None],
            pd.CategoricalDtype(["m", "f"], True),
            ("m", "f"),
            "m",
            pd.CategoricalDtype(["m", "f"], True),
        ),
        (["f", None], pd.CategoricalDtype(["M", "f"]), ("m", "f"), "M", pd.CategoricalDtype(["M", "f"])),
    ],
)
def test_levels_come_in_the_frames_own_terms(cells, dtype, levels, expected, new_dtype):
    wanted = pd.Series([cells[0], expected], dtype=new_dtype, name="X")
    assert_series_equal(filled(cells, dtype, 0, levels), wanted)


def test_only_true_gaps_with_a_known_value_change():
    frame = pd.DataFrame({"x": ["unseen", "", "NA", "a"], 7: [None, 1, 2, 3]}, index=["r", "r", "s", "t"])
    schema = schema_of(("a",))
    completed = complete(frame, schema, [np.array([0, 0, NAN, 0])])
    assert_frame_equal(completed, frame.assign(x=["unseen", "a", "NA", "a"]))
    expected = pd.DataFrame({"x": [False, True, True, False], 7: False}, index=frame.index)
    assert_frame_equal(gaps(frame, schema), expected)


def test_editing_the_result_leaves_the_input_alone():
    frame = pd.DataFrame({"x": [1.0], "y": [2.0]})
    completed = complete(frame, schema_of(), [np.array([1.0])])
    completed.iloc[0] = 9.0
    assert frame.to_numpy().tolist() == [[1, 2]]


def test_absent_columns_are_returned_apart():
    frame = pd.DataFrame({"y": [1, 2]}, index=[5, 6])
    schema, values = schema_of(("a", "b")), [np.array([1, NAN])]
    assert_frame_equal(complete(frame, schema, values), frame)
    assert absent_values(frame, schema, values).fillna("gap").to_dict() == {"x": {5: "b", 6: "gap"}}
