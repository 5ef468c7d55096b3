from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cipherfill.core.cells.parsing import absent_columns, find_column, labels_of, locate_in, parse
from cipherfill.core.errors import InputError
from cipherfill.core.schema import Column, Schema

NAN = np.nan
LYON = locate_in("lyon.csv")
AGE = Column(name="age", type="numeric")


def levels(*names):
    return Column(name="kind", type="categorical", levels=names)


def read(column, cells, dtype=object, missing=(), **options):
    frame = pd.DataFrame({column.name: pd.Series(cells, dtype=dtype)})
    return parse(frame, Schema(columns=(column,), missing=missing), LYON, **options).values[0]


@pytest.mark.parametrize("gap", ["", " ", "NA", "n/a", "NULL", "?", ".", "NaN", "#N/A", None, NAN, pd.NA])
def test_usual_spellings_of_missing_are_gaps(gap):
    assert_array_equal(read(AGE, ["61", gap]), [61, NAN])
    assert_array_equal(read(levels("a"), ["a", gap]), [0, NAN])


def test_none_and_minus_stay_levels_and_a_declared_level_beats_a_usual_gap():
    assert_array_equal(read(levels("-", "None", "Na"), ["none", "-", "Na", "NULL"]), [1, 0, 2, NAN])


@pytest.mark.parametrize(("cells", "dtype"), [(["-99.0", " 999", "5"], object), ([-99, 999, 5], "int64")])
def test_declared_codes_are_gaps(cells, dtype):
    column = AGE.model_copy(update={"missing": ("999",)})
    assert_array_equal(read(column, cells, dtype, missing=("-99",)), [NAN, NAN, 5])
    assert_array_equal(read(levels("5"), cells, dtype, missing=("-99", "999")), [NAN, NAN, 0])


def test_a_code_may_be_text_or_have_a_decimal_comma():
    assert_array_equal(read(AGE, ["N.D.", "-9.9", "4"], missing=("n.d.", "-9,9")), [NAN, NAN, 4])


@pytest.mark.parametrize("dtype", ["float64", "float32", "Float32", "double[pyarrow]", "category", "string"])
def test_every_dtype_gives_the_same_numbers(dtype):
    assert_array_equal(read(AGE, [2.3, None, 61.0], dtype), [2.3, NAN, 61])


def test_numbers_are_read_exactly_however_they_are_typed():
    cells = [" 1e-9 ", "1000000000000.001", "−4", "\xa07\u200b", Decimal("0.1"), "007"]
    assert_array_equal(read(AGE, cells), [1e-9, 1000000000000.001, -4, 7, 0.1, 7])


def test_levels_match_regardless_of_case_spacing_and_trailing_zeros():
    cells = [" heart  FAILURE", "1.0", 1, "e\u0301"]
    assert_array_equal(read(levels("1", "Heart failure", "É"), cells), [1, 0, 0, 2])
    assert_array_equal(read(levels("false", "TRUE"), [True, False], bool), [1, 0])


def test_codes_that_only_look_like_equal_numbers_stay_apart():
    names = ("7", "007", "20", "2E1", "12345678901234567890", "12345678901234567891")
    assert_array_equal(read(levels(*names), names), range(6))


@pytest.mark.parametrize(
    ("cell", "complaint"),
    [
        ("n.d.", "'n.d.' is not a number.*--missing"),
        ("1_000", "'1_000' is not a number"),
        ("None", "'None' is not a number"),
        ("inf", "'inf' is infinite"),
        (-np.inf, "'-inf' is infinite"),
        (1e30, "'1e.30' is beyond"),
    ],
)
def test_a_bad_number_names_file_row_and_column(cell, complaint):
    with pytest.raises(InputError, match=f"lyon.csv, row 2, column 'age': {complaint}"):
        read(AGE, [1, cell, None])


def test_an_undeclared_level_is_an_error_or_a_gap():
    with pytest.raises(InputError, match=r"row 2, column 'kind': 'c' is not one of .* 'a', 'b'"):
        read(levels("a", "b"), ["a", "c"])
    assert_array_equal(read(levels("a", "b"), ["b", "c"], unseen="gap"), [1, NAN])


def test_columns_are_found_by_name_and_an_absent_one_is_all_gaps():
    frame = pd.DataFrame({"other": [0, 0], " AGE ": [1.0, 2.0]})
    schema = Schema(columns=(levels("a"), AGE))
    assert_array_equal(parse(frame, schema, LYON).values, [[NAN, NAN], [1, 2]])
    assert absent_columns(frame, schema) == ["kind"]
    assert (find_column(frame, "Age"), find_column(frame, "kind")) == (" AGE ", None)


def test_float_columns_are_not_copied():
    frame = pd.DataFrame({"age": [1.0, NAN]})
    assert np.shares_memory(parse(frame, Schema(columns=(AGE,)), LYON).values[0], frame["age"].to_numpy())


def test_group_labels_may_be_text_or_have_a_decimal_comma_numbers_or_missing():
    frame = pd.DataFrame({"age": 1.0, "Ward": ["ICU", 10, " icu", "2.0", None, "NA", 2, "ICU"]})
    cells = parse(frame, Schema(columns=(AGE,), group="ward"), LYON)
    assert [cells.labels[group] for group in cells.groups] == ["icu", "10", "icu", "2", "", "", "2", "icu"]
    codes, labels = labels_of(frame, "ward", LYON)
    assert labels == ("2", "10", "", "ICU")
    assert_array_equal(codes, cells.groups)


@pytest.mark.parametrize(
    ("frame", "complaint"),
    [
        (pd.DataFrame({"age": [], "ward": []}), "has no rows"),
        (pd.DataFrame({"age": [1], "Age ": [2]}), "has two columns named 'age'"),
        (pd.DataFrame({"age": [1], "wards": [2]}), "has no column 'ward'.*Did you mean 'wards'"),
    ],
)
def test_a_misshapen_table_is_refused(frame, complaint):
    with pytest.raises(InputError, match=f"lyon.csv {complaint}"):
        parse(frame, Schema(columns=(AGE,), group="ward"), LYON)
