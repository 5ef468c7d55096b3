"""Under a study, no patient changes how another is read. All tables here are synthetic."""

import shutil
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from consortium import ROOT
from numpy.testing import assert_array_equal

from cipherfill.core.cells.harmonising import Own
from cipherfill.core.errors import InputError
from cipherfill.core.schema import Column, Schema
from cipherfill.core.study import Plan, Privacy
from cipherfill.storage.home import Home
from cipherfill.storage.tables import read_query, read_table
from cipherfill.storage.tables.approved import read_as_recorded, record_dialect

NAN = np.nan
ROWS = 8
GRADES = {k + 1: str(k) for k in range(5)}
LABELS = {"ecog": GRADES, "smoker": {0: "no", 1: "yes", 8: "not applicable"}, "ward": {1: "A", 2: "B"}}
PLAN = Plan(
    table=Schema(
        columns=(
            Column(name="platelets", type="numeric", missing=("n.b.",)),
            Column(name="grade", type="categorical", levels=("1", "2", "1,2", "N/A", "X")),
            Column(name="ecog", type="numeric", missing=("9",), only_if={"visit": ["1", ""]}),
            Column(name="smoker", type="categorical", levels=("no", "yes"), missing=("9", "8")),
            Column(name="ticked", type="numeric"),
        ),
        group="ward",
        patient="pid",
    ),
    privacy=Privacy(epsilon=3),
)
OWN = {"ticked": Own(codes={"NA": "0", "x": "1"}), "smoker": Own(codes={"0": "no", "1": "yes"})}
# For each column: what most rows hold, and what one row does.
CELLS = {
    "pid": (None, ["ABC", "Zoé", "007", "1,5"]),
    "platelets": (["250.000", "180.000", "n.b.", "n.b."], ["2,5", "2.5", "<5", "1.234,5", ""]),
    "grade": (["1", "2", "N/A"], ["X", "1,2", ""]),
    "ecog": ([1, 2, 5], [9, 0, NAN]),
    "smoker": ([0, 1], [9, 8, NAN]),
    "ticked": (["1", "NA"], ["x", ""]),
    "ward": ([1, 2], [3, NAN]),
    "visit": (["1", "2", "1,0"], ["first", ""]),
}


def hazardous(seed, *, numbers_as_text):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(index=range(ROWS))
    for name, (usual, odd) in CELLS.items():
        cells = (
            [usual[k] for k in random.integers(len(usual), size=ROWS)]
            if usual
            else [f"{k}E1" for k in range(ROWS)]
        )
        cells[random.integers(ROWS)] = odd[(seed + len(name)) % len(odd)]
        frame[name] = cells
    if seed % 2:  # A patient with nothing recorded looks like a note.
        frame.iloc[-2] = ["End of list", "", "", NAN, NAN, "", NAN, ""]
    if not numbers_as_text:
        frame["platelets"] = frame.platelets.replace({"2,5": "2.5", "1.234,5": "1234.5"})
    return frame


def old_workbook(frame, path):
    def record(kind, data):
        return struct.pack("<HH", kind, len(data)) + data

    cells = [
        record(4, struct.pack("<HH3xB", row, column, len(value)) + value.encode("cp1252"))
        if isinstance(value, str)
        else record(3, struct.pack("<HH3xd", row, column, value))
        for row, values in enumerate([frame.columns, *frame.to_numpy()])
        for column, value in enumerate(values)
        if value == value
    ]
    head = record(9, b"\2\0\x10\0") + record(0x42, struct.pack("<H", 1252))
    path.write_bytes(b"".join([head, *cells, record(10, b"")]))


def database(frame, path):
    path.unlink(missing_ok=True)
    with closing(sqlite3.connect(path)) as connection:
        frame.to_sql("patients", connection, index=False)


def text(**options):
    return lambda frame, path: frame.to_csv(path, index=False, **options)


def labelled(write, **options):
    return lambda frame, path: write(frame, str(path), variable_value_labels=LABELS, **options)


WRITERS = {
    "csv": text(),
    "semicolons.csv": text(sep=";", decimal=",", encoding="cp1252"),
    "tsv": text(sep="\t", encoding="utf-16"),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "xls": old_workbook,
    "parquet": lambda frame, path: frame.to_parquet(path),
    "sav": labelled(pyreadstat.write_sav),
    "zsav": labelled(pyreadstat.write_sav, compress=True),
    "dta": labelled(pyreadstat.write_dta),
    "por": lambda frame, path: pyreadstat.write_por(
        frame.rename(columns=SHORT).replace("Zoé", "Zoe"), str(path)
    ),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "sqlite": database,
}
SHORT = {"platelets": "plt"}


def rows_of(table, own=OWN):
    """All that a run takes from each row, by the row's patient."""
    cells = table.harmonised(own, PLAN.table).cells(PLAN)
    blanks = [cells.blank.get(at, np.zeros(len(cells), bool)) for at in range(len(cells.values))]
    facts = zip(*cells.values, *blanks, np.array(cells.labels)[cells.groups], strict=True)
    return {patient: repr(each) for patient, each in zip(cells.patients.tolist(), facts, strict=True)}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_table_without_a_row_reads_like_the_whole_less_that_row(suffix, tmp_path):
    path, record = tmp_path / f"lyon.{suffix}", tmp_path / "reading.toml"
    own = OWN | ({"platelets": Own(name="plt")} if suffix == "por" else {})

    def read(frame):
        WRITERS[suffix](frame, path)
        if suffix == "sqlite":
            return rows_of(read_query(f"sqlite:///{path}", "select * from patients"))
        return rows_of(read_as_recorded(path, {}, record), own)

    for seed in range(4):
        frame = hazardous(seed, numbers_as_text=suffix.endswith(("sv", "xls", "xlsx")))
        if suffix != "sqlite":  # The site approves before its odd patients have come.
            WRITERS[suffix](frame.assign(pid=range(ROWS), platelets="1,5" if seed % 2 else "1.5"), path)
            record_dialect(path, {}, record)
        whole = read(frame)
        assert len(whole) >= ROWS - 1
        for row in range(ROWS):
            less = read(frame.drop(index=row))
            assert less.items() <= whole.items() and len(less) >= len(whole) - 1, (seed, row)


def column_of(frame, column, path, write):
    write(frame, path)
    table = read_table(path, encoding="utf-8", decimal=",", header_row=1)
    return table.cells(Plan(table=Schema(columns=(column,)))).values[0]


def stata(labels):
    return lambda frame, path: pyreadstat.write_dta(frame, str(path), variable_value_labels={"v": labels})


@pytest.mark.parametrize(
    ("suffix", "write", "declared", "cells", "right"),
    [
        ("dta", stata(GRADES), {"missing": ["9"]}, [1, 5, 3, 9], [0, 4, 2, NAN]),
        (
            "dta",
            stata({0: "no", 1: "yes"}),
            {"levels": ["yes", "no"], "missing": ["9"]},
            [0, 1, 9],
            [1, 0, NAN],
        ),
        ("dta", stata({1: "never", 2: "often"}), {}, [1, 2, 3], [1, 2, 3]),
        ("dta", stata({1: "M", 2: "F"}), {"levels": ["1", "2", "3"]}, [1, 2, 3], [0, 1, 2]),
        ("csv", text(), {"levels": ["1", "2", "N/A", "X"]}, ["1", "N/A", "2", "X"], [0, 2, 1, 3]),
        ("csv", text(sep=";"), {"missing": ["n.b."]}, ["250.000", "n.b.", "n.b."], [250_000, NAN, NAN]),
    ],
)
def test_the_last_patient_changes_nothing_for_the_others(suffix, write, declared, cells, right, tmp_path):
    column = Column(name="v", type="categorical" if "levels" in declared else "numeric", **declared)
    frame = pd.DataFrame({"age": 60, "v": cells})
    for rows in (len(cells) - 1, len(cells)):
        assert_array_equal(column_of(frame[:rows], column, tmp_path / f"lyon.{suffix}", write), right[:rows])


def test_a_number_that_was_read_from_its_label_is_written_as_its_code(tmp_path):
    stata(GRADES)(pd.DataFrame({"v": [1, NAN, 9, NAN]}), path := tmp_path / "lyon.dta")
    schema = Schema(columns=(Column(name="v", type="numeric", missing=("9",)),))
    path.write_bytes(read_table(path).completed(schema, [np.array([0.0, 4, 2, 5])]))
    assert pyreadstat.read_dta(str(path))[0].v.tolist() == [1, 5, 3, 10]
    assert read_table(path).cells(Plan(table=schema)).values[0].tolist() == [0, 4, 2, 5]


def test_a_guess_never_lets_one_cell_turn_decimals_into_thousands(tmp_path):
    (path := tmp_path / "lyon.tsv").write_text("x\ty\n1.234\t1\n2.345\t1\n1,5\t1\n")
    with pytest.raises(InputError, match="decimals or thousands"):
        read_table(path)


X = Plan(table=Schema(columns=(Column(name="x", type="numeric"),)))


@pytest.mark.parametrize(
    ("approved", "later", "right"),
    [
        ("id;x\n1;2,5\n2;3,5", "id;x\n1;1.234\n2;7", [1234, 7]),
        ("id;x\n1;2.5\n2;3.5", "id;x\n1;1.234\n2;7", [1.234, 7]),
        ("id;x;y\n1;2.5;1,5\n2;3.5;2,5", "id;x;y\n1;1.234;1\n2;7;1", [1.234, 7]),
        ("id,x\nP1,1\nP2,2", "id,x\nP1,1\nTotal,1\nP2,2\nExported today", [1, 2]),
        ("w,x\na,1\na,2\n\nAs of 1 May", "w,x\na,1\nAs of 12 May\na,2", [1, 2]),
        ("x,y\n1,2\n3,4", "x,y\n1,2\n,\n,\n3,4", [1, 3]),
        ("x,y\n1,2\n,\n3,4", "x,y\n1,2\n,\n,", [1, NAN, NAN]),
        ("Ward 3\n\nx,y\n1,2\n3,4", 'Ward 3\n\nx,y\n1,2\n3,"a"b', [1, 3]),
        ("x,y\n1,a", "x,y\n1,é".encode("cp1252"), [1]),
        ("x,y\n1,a", "x,y\n1,é", [1]),
    ],
)
def test_a_later_export_is_read_as_the_approved_one_was(approved, later, right, tmp_path):
    (path := tmp_path / "lyon.csv").write_text(approved)
    record_dialect(path, {}, record := tmp_path / "reading.toml")
    path.write_bytes(later if isinstance(later, bytes) else later.encode())
    assert_array_equal(read_as_recorded(path, {}, record).cells(X).values[0], right)


def test_another_decimal_mark_than_the_recorded_one_is_found(tmp_path):
    (path := tmp_path / "lyon.csv").write_text("id;x\n1;2,5\n2;3,5")
    record_dialect(path, {}, record := tmp_path / "reading.toml")
    path.write_text("id;x\n1;1.234\n2;3.5")
    (finding,) = read_as_recorded(path, {}, record).cells(X).findings
    assert "'1.234' is read as thousands" in finding.message and "site approve" in finding.message
    assert read_as_recorded(path, {"decimal": "."}, record).cells(X).values[0].tolist() == [1.234, 3.5]


def test_a_stored_record_opens():
    folder = ROOT / "tests" / "formats" / "3" / "reading"
    table = read_as_recorded(folder / "lyon.csv", {"header_row": 2}, folder / "reading.toml")
    assert table.cells(X).values[0].tolist() == [1234.5, 2000]


@pytest.fixture
def home(tmp_path):
    """A site that approved its study under release 0.2."""
    return Home(shutil.copytree(ROOT / "tests" / "formats" / "2" / "lyon", tmp_path / "lyon"))


def test_a_site_without_a_record_guesses_once(home):
    study, frame = home.approved(), pd.read_csv(home.inputs[0])
    assert len(home.table(study).cells(study)) == len(frame)
    assert 'separator = ","' in (home.folder / "reading.toml").read_text()
    frame.to_csv(home.inputs[0], sep=";", index=False)
    with pytest.raises(InputError, match=r"none of the study's columns.*site approve"):
        home.table(study)
    frame.to_excel(book := home.folder / "lyon.xlsx", index=False)
    book.replace(home.inputs[0])
    with pytest.raises(InputError, match=r"not the kind of file.*site approve"):
        home.table(study)


def test_approval_records_the_guesses_anew_and_says_them(home, monkeypatch):
    monkeypatch.setattr(home, "check_membership", lambda study: None)  # Its private key is not kept.
    study, source = home.approved(), home.folder / "approved.toml"
    before = home.table(study).cells(study).values
    pd.read_csv(home.inputs[0]).to_csv(home.inputs[0], sep=";", decimal=",", index=False)
    (said,) = home.approve(study, source)
    assert "separator ';'; decimal mark ','; names in row 1" in said
    assert_array_equal(home.table(study).cells(study).values, before)
    home.inputs[0].unlink()
    assert "approve again" in home.approve(study, source)[0]
