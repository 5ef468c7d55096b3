"""Excel, Parquet, SPSS, Stata and SAS."""

import datetime
import io
import re
import struct
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from openpyxl.chart import BarChart, Reference
from openpyxl.styles import Font

from cipherfill.core.cells.detection import detect_schema
from cipherfill.core.cells.parsing import parse
from cipherfill.core.errors import InputError
from cipherfill.core.schema import Column, Schema
from cipherfill.storage.tables import read_table

NAN = np.nan
FRAME = pd.DataFrame(
    {
        "id": ["001", "002", "003"],
        "seen": [datetime.date(2024, 1, day) for day in (13, 14, 15)],
        "weight": [61.3, NAN, 1.234],
        "ward": ["a", "b", None],
    }
)
WEIGHT = Column(name="weight", type="numeric")
SHEET = "xl/worksheets/sheet1.xml"


def wards(*levels):
    return Column(name="ward", type="categorical", levels=levels)


def read(path, **options):
    table = read_table(path, **options)
    schema, passed = detect_schema([(table.frame, table.locate)])
    return table, schema, passed, parse(table.frame, schema, table.locate).values


def completed(path, columns, *values):
    """The path of the completed table, in which each column's gaps all got one value."""
    before, table = path.read_bytes(), read_table(path)
    filled = [np.full(len(table.frame), float(value)) for value in values]
    output = path.with_name(f"completed-{table.output_name}")
    output.write_bytes(table.completed(Schema(columns=columns), filled))
    assert path.read_bytes() == before
    return output


def workbook(path, rows, **others):
    book = openpyxl.Workbook()
    for sheet, content in [(book.active, rows), *((book.create_sheet(key), others[key]) for key in others)]:
        for row in content:
            sheet.append(row)
    book.save(path)
    return book


def parts(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def repack(path, contents):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


def stats():
    return pytest.importorskip("pyreadstat")


WRITERS = {
    "xlsx": lambda path: FRAME.to_excel(path, index=False),
    "parquet": FRAME.to_parquet,
    "sav": lambda path: stats().write_sav(FRAME, str(path)),
    "zsav": lambda path: stats().write_sav(FRAME, str(path), compress=True),
    "dta": lambda path: stats().write_dta(FRAME, str(path)),
    "xpt": lambda path: stats().write_xport(FRAME, str(path)),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_values_and_takes_the_same_fills(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"lyon.{suffix}")
    table, schema, passed, values = read(path)
    assert (schema.columns, passed) == ((WEIGHT, wards("a", "b")), {"id": "id", "seen": "date"})
    assert_array_equal(values, [[61.3, NAN, 1.234], [0, 1, NAN]])
    assert table.output_name == ("lyon.csv" if suffix == "xpt" else path.name)

    again, schema, _, values = read(completed(path, (WEIGHT, wards("a", "b", "elsewhere")), 70.1, 2))
    assert schema.columns[1] == wards("a", "b", "elsewhere")
    assert_array_equal(values, [[61.3, 70.1, 1.234], [0, 1, 2]])
    assert again.frame[["id", "seen"]].astype(str).equals(table.frame[["id", "seen"]].astype(str))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_damaged_file_gets_a_message(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"lyon.{suffix}")
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match=f"lyon.{suffix} cannot be read.*damaged"):
        read_table(path)


def test_a_workbook_keeps_everything_but_its_gaps(tmp_path):
    rows = [
        ["Weights"],
        [],
        ["weight", "ward", "twice"],
        [61, "a", "=A4*2"],
        ["NA", None, "=A5*2"],
        [80, "a"],
    ]
    book = workbook(path := tmp_path / "lyon.xlsx", rows, notes=[["Ask Marie"]])
    book.active["A5"].font = Font(bold=True)
    chart = BarChart()
    chart.add_data(Reference(book.active, 1, 4, 1, 6))
    book["notes"].add_chart(chart)
    book.save(path)

    output = completed(path, (WEIGHT, wards("=SUM(A1)<&", "a")), 0.1 + 0.2, 0)
    before, after = parts(path), parts(output)
    assert [name for name in before if before[name] != after[name]] == [SHEET]
    sheet = openpyxl.load_workbook(output).active
    assert [[cell.value for cell in row] for row in sheet["A4:C5"]] == [
        [61, "a", "=A4*2"],
        [0.1 + 0.2, "=SUM(A1)<&", "=A5*2"],
    ]
    assert (sheet["A5"].font.bold, sheet["B5"].data_type, sheet["C5"].data_type) == (True, "s", "f")


def test_filling_a_formulas_cell_leaves_the_workbook_sound(tmp_path):
    workbook(path := tmp_path / "lyon.xlsx", [["id", "weight"], ["a", 0], ["b", 0]])
    contents = parts(path) | {"xl/calcChain.xml": "<calcChain/>"}
    cells = {
        "B2": '<c r="B2" t="e"><f t="shared" ref="B2:B3" si="0">C2/D2</f><v>#N/A</v></c>',
        "B3": '<c r="B3"><f t="shared" si="0"/><v>4</v></c>',
    }
    contents[SHEET] = re.sub('<c r="(B[23])".*?</c>', lambda cell: cells[cell[1]], contents[SHEET])
    repack(path, contents)

    output = completed(path, (WEIGHT,), 7)
    assert [cell.value for cell in openpyxl.load_workbook(output).active["B"]] == ["weight", 7, "=C3/D3"]
    assert read_table(output).frame["weight"].tolist() == [7, 4]
    assert "xl/calcChain.xml" not in parts(output)


def test_a_sheet_may_use_prefixes_and_leave_out_rows(tmp_path):
    workbook(path := tmp_path / "lyon.xlsx", [["weight"], [1], [], [3]])
    contents = parts(path)
    sheet = re.sub('<row r="3"[^>]*?(/>|></row>)', "", contents[SHEET])
    contents[SHEET] = re.sub(r"<(/?)(?=\w)", r"<\1x:", sheet).replace("xmlns=", "xmlns:x=")
    repack(path, contents)
    assert read_table(completed(path, (WEIGHT,), 2)).frame["weight"].tolist() == [1, 2, 3]


def test_numbers_typed_as_text_and_merged_labels(tmp_path):
    book = workbook(
        path := tmp_path / "lyon.xlsx", [["ward", "weight"], ["a", "2,5"], [None, 1.234], ["b", 3]]
    )
    book.active.merge_cells("A2:A3")
    book.save(path)
    assert_array_equal(read(path, decimal=",")[3], [[0, 0, 1], [2.5, 1.234, 3]])


def test_a_formula_without_a_saved_result_is_not_a_gap(tmp_path):
    workbook(path := tmp_path / "lyon.xlsx", [["weight"], [1], ["=A2*2"], [3]], notes=[["x"]])
    with pytest.raises(InputError, match=r"lyon.xlsx, sheet 'Sheet', row 3, column 'weight': '=A2\*2'"):
        read(path)


def test_the_sheet_is_the_one_large_one_or_is_asked_for(tmp_path):
    path, rows = tmp_path / "lyon.xlsx", [["weight"], [1], [2]]
    workbook(path, [["Read me"]], data=rows)
    assert read_table(path).frame["weight"].tolist() == [1, 2]
    workbook(path, rows, Later=[["weight"], [3], [4]])
    assert [read_table(path, sheet=sheet).frame["weight"][0] for sheet in ("later", "2", 1)] == [3, 3, 1]
    with pytest.raises(InputError, match="--sheet: 'Sheet', 'Later'"):
        read_table(path)
    with pytest.raises(InputError, match=r"no sheet 'latter'\. Did you mean 'Later'"):
        read_table(path, sheet="latter")


def test_an_old_workbook_comes_back_in_the_new_format(tmp_path):
    def record(kind, data):
        return struct.pack("<HH", kind, len(data)) + data

    def cell(row, column, value):
        place = struct.pack("<HH3x", row, column)
        if isinstance(value, str):
            return record(4, place + bytes([len(value)]) + value.encode())
        return record(3, place + struct.pack("<d", value))

    rows = [["id", "weight"], ["=x", 61.5], ["y"]]
    cells = [cell(row, *each) for row, values in enumerate(rows) for each in enumerate(values)]
    head = record(9, b"\2\0\x10\0") + record(0x42, struct.pack("<H", 1252))
    (path := tmp_path / "lyon.xls").write_bytes(b"".join([head, *cells, record(10, b"")]))
    sheet = openpyxl.load_workbook(completed(path, (WEIGHT,), 70)).active
    assert list(sheet.values) == [("id", "weight"), ("=x", 61.5), ("y", 70)]
    assert sheet["A2"].data_type == "s"


def test_parquet_keeps_its_types(tmp_path):
    arrays = {
        "id": pa.array([2**60 + 1, None]),
        "weight": pa.array([Decimal("1.50"), None], pa.decimal128(5, 2)),
        "age": pa.array([61, None], pa.int8()),
        "ward": pa.array(["a", None]).dictionary_encode(),
        "smokes": pa.array([True, None]),
    }
    pq.write_table(source := pa.table(arrays), path := tmp_path / "lyon.parquet")
    smokes = Column(name="smokes", type="categorical", levels=("False", "True"))
    columns = (WEIGHT, Column(name="age", type="numeric"), wards("a", "b"), smokes)
    result = pq.read_table(completed(path, columns, 2.25, 40, 1, 0))
    assert result.schema == source.schema
    assert [list(row.values()) for row in result.to_pylist()] == [
        [2**60 + 1, Decimal("1.50"), 61, "a", True],
        [None, Decimal("2.25"), 40, "b", False],
    ]


def test_parquet_widens_a_column_that_must_and_keeps_the_index(tmp_path):
    frame = pd.DataFrame({"weight": [61, None], "ward": [1, None]}, index=["p", "q"], dtype="Int64")
    frame.to_parquet(path := tmp_path / "lyon.parquet")
    result = pd.read_parquet(io.BytesIO(completed(path, (WEIGHT, wards("1", "x")), 70.5, 1).read_bytes()))
    assert result.to_dict() == {"weight": {"p": 61, "q": 70.5}, "ward": {"p": "1", "q": "x"}}


def test_spss_labels_are_levels_and_its_missing_codes_are_gaps(tmp_path):
    path, frame = tmp_path / "lyon.sav", pd.DataFrame({"weight": [61, -99, 80], "ward": [5, NAN, 5]})
    labels = {"ward": {5: "Surgery"}, "weight": {-99: "Refused"}}
    described = {"variable_value_labels": labels, "column_labels": ["In kg", "Ward"]}
    stats().write_sav(frame, str(path), missing_ranges={"weight": [-99]}, **described)
    assert read(path)[1].columns == (WEIGHT, wards("Surgery"))

    result, meta = stats().read_sav(
        str(completed(path, (WEIGHT, wards("ICU", "Surgery")), 70, 0)), user_missing=True
    )
    assert result.to_dict("list") == {"weight": [61, 70, 80], "ward": [5, 6, 5]}
    assert meta.variable_value_labels["ward"] == {5: "Surgery", 6: "ICU"}
    assert (meta.column_labels, meta.missing_ranges) == (
        ["In kg", "Ward"],
        {"weight": [{"lo": -99, "hi": -99}]},
    )


def test_stata_single_precision_and_labels(tmp_path):
    stats()
    frame = pd.DataFrame({"weight": np.float32([2.3, NAN]), "ward": pd.Categorical(["b", None], ["a", "b"])})
    frame.to_stata(path := tmp_path / "lyon.dta", write_index=False)
    assert_array_equal(read(path)[3][0], [2.3, NAN])
    output = completed(path, (WEIGHT, wards("a", "b")), 4.1, 0)
    assert pd.read_stata(output)["ward"].tolist() == ["b", "a"]
    assert_array_equal(read(output)[3][0], [2.3, 4.1])
