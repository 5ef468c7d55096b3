"""Delimited text, and the tables that are written beside a completed one."""

import csv
import gzip
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cipherfill.core.cells.detection import detect_schema
from cipherfill.core.cells.parsing import parse
from cipherfill.core.errors import InputError
from cipherfill.core.schema import Column, Schema
from cipherfill.storage.tables import csv_bytes, read_table

NAN = np.nan
CLEAN = "id,weight,ward\n001,61.5,Médecine\n002,{weight},Réa\n003,80,{ward}\n004,7.25,Réa\n"
SCHEMA = Schema(
    columns=(
        Column(name="weight", type="numeric"),
        Column(name="ward", type="categorical", levels=("Médecine", "Réa")),
    )
)
FILLED = [np.array([61.5, 70.5, 80, 7.25]), np.array([0.0, 1, 0, 1])]
GAPPED = CLEAN.format(weight="", ward="")


@pytest.fixture
def table_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, **options):
        (tmp_path / "lyon.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table("lyon.csv", **options)

    return read


def values_of(table):
    schema, _ = detect_schema([(table.frame, table.locate)])
    return parse(table.frame, schema, table.locate).values


def each_line(change):
    return lambda text: "".join(f"{change(line)}\n" for line in text.splitlines())


SAVINGS = {
    "clean": lambda text: text,
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "semicolons and points": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "declared separator": lambda text: "sep=:\n" + text.replace(",", ":"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(",", '","').replace(".", ",") + '"'),
    "trailing separators": each_line(lambda line: f"{line},,"),
    "empty first column": each_line(lambda line: f",{line}"),
    "titles": lambda text: f"Export of 3 May, by ward\n\n{text}",
    "padded titles": lambda text: f"Weights,,\n,,\n{text}",
    "blank rows": lambda text: text.replace("\n003", "\n\n,,\n003") + ",,\n\n",
    "footers": lambda text: f"{text}Total,148.75,\n\nSource: the ward's register\n",
    "utf-8 with mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian without mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
}


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_a_file_reads_like_a_clean_one_and_comes_back_as_it_came(table_of, save):
    table = table_of(save(GAPPED))
    assert detect_schema([(table.frame, table.locate)]) == (SCHEMA, {"id": "id"})
    assert_array_equal(values_of(table), [[61.5, NAN, 80, 7.25], [0, 1, NAN, 1]])
    expected = save(CLEAN.format(weight="70.5", ward="Médecine"))
    assert table.completed(SCHEMA, FILLED) == (expected.encode() if isinstance(expected, str) else expected)
    assert table.marks(SCHEMA, FILLED) == b"id,weight,ward\n0,0,0\n0,1,0\n0,0,1\n0,0,0\n"


def test_observed_cells_keep_their_exact_text(table_of):
    text = ' id , WEIGHT,Ward\r\n"a ""b""\nc", +61.50 , "MÉDECINE" \n,{},réa\n3,8e1{}\n4,007.25,Réa'
    completed = table_of(text.format(" N/A", "")).completed(SCHEMA, FILLED)
    assert completed.decode() == text.format("70.5", ', "MÉDECINE" ')


@pytest.mark.parametrize(
    ("observed", "value", "written"),
    [
        (["1", "2"], 3, "3"),
        (["1.0", "2.0"], 3, "3.0"),
        (["1.0", "2.25"], 3, "3.0"),
        (["1.50", "2.25"], 3.1, "3.10"),
        (["1", "2.5"], 0.3, "0.3"),
        (["1", "2"], -0.0, "0"),
        (["1", "2"], 1e12 + 0.25, "1000000000000.25"),
        (["1.0", "2.0"], 1.5e-9, "1.5e-09"),
    ],
)
def test_imputed_numbers_are_written_as_the_column_writes_them(table_of, observed, value, written):
    table = table_of("\n".join(["weight", *observed, "NA"]))
    completed = table.completed(SCHEMA, [np.full(3, float(value)), np.zeros(3)])
    assert completed.decode().split() == ["weight", *observed, written]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x;y\n1.234,5;1\n2.000;1", {}, [1234.5, 2000]),
        ("x;y\n1\u202f234,5;1\n−2;1", {}, [1234.5, -2]),
        ('x,y\n"1,234",0.5\n"2,000,000",1', {}, [1234, 2e6]),
        ("x;y\n1,234;1\n2;1", {}, [1.234, 2]),
        ("x;y\n1.234;1\n2;1", {"decimal": "."}, [1.234, 2]),
        ("x;y\n1.234;1\n2;1", {"decimal": ","}, [1234, 2]),
        ("x;y\n1,5;1\n2.5;1", {}, [1.5, 2.5]),
        ("x\n1,5\n\n2", {}, [1.5, NAN, 2]),
        ('x\n""\n2\n\n', {}, [NAN, 2]),
        ("x y\n1.5  2\nNA 3", {}, [1.5, NAN]),
        (",x\n0,5\n1,6", {}, [5, 6]),
        ("2019,2020\n5,1\n6,1", {}, [5, 6]),
        ("x,y\na,1\nb,2\nb,3\nEye clinic,\n", {}, [0, 1, 1, 2]),
        ("id,x\nP1,5\nP2,6\nP3\nEND", {}, [5, 6, NAN]),
        ("x,y\n1,2\n,\n\n3,4\n,\n", {}, [1, NAN, 3]),
    ],
)
def test_first_column_reads_as(table_of, text, options, expected):
    assert_array_equal(values_of(table_of(text, **options))[0], expected)


@pytest.mark.parametrize(
    ("text", "encoding", "options"),
    [
        ("пол;отделение\nмужской;хирургия\nженский;терапия", "cp1251", {}),  # noqa: RUF001
        ("płeć;oddział\nmężczyzna;Łódź\nkobieta;Gdańsk", "cp1250", {"encoding": "cp1250"}),
        ("âge;service\nélevé;Réa\nbas;Médecine", "utf-8", {"encoding": "cp1250"}),
    ],
)
def test_other_encodings(table_of, text, encoding, options):
    frame = table_of(text.encode(encoding), **options).frame
    assert [list(frame.columns), *frame.to_numpy().tolist()] == [line.split(";") for line in text.split("\n")]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ('Title\n\nx,y\n1,"a\nb"\n\n2,c\n5x,d\n', "lyon.csv, row 8, column 'x': '5x' is not a number"),
        ("x;y\n1;1\n1.234;1", "row 3, column 'x': '1.234' may have decimals or thousands.*--decimal"),
        ('x,y\n"1,234",1', "'1,234' may have decimals or thousands"),
        ("x,y\n1,2\n3,4\n5,6,7\n", "row 4 has 3 cells, but the header .row 1. has 2"),
        ('x,y\n1,"a\n2,b\n', "row 2 opens a quote"),
        ('x,y\n1,"a\n2,"b"\n', "row 2 opens a quote"),
        ('x,y\n1,"a', "row 2 opens a quote"),
        ("x,y\na,b,c\na,d,e\nf,d,g\n", "row 2 has 3 cells, but the header .row 1. has 2"),
        ("<html><table>\n<tr>", "is HTML"),
        ("P1,63,1\nP2,67,0\n", "row 1 holds numbers.*Add a header"),
        ("x,y\n", "no rows"),
        ("\n \n", "is empty"),
        ("", "is empty"),
        (gzip.compress(b"x,y\n1,2\n", mtime=0), "not a table in a known format"),
        ("x;y\n3;Médecine\n4;Réa".encode("mac_roman"), "row 2 is not UTF-8.*--encoding"),
        ("x,y\n1,éé\n2,é".encode() + b"\xff", "row 3 is not valid utf-8"),
        (",".join(f"c{at}" for at in range(10_001)), "has 10001 columns"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_an_unclear_file_gets_a_message_that_names_the_cause(table_of, content, complaint):
    with pytest.raises(InputError, match=complaint):
        values_of(table_of(content))


@pytest.mark.parametrize("options", [{"encoding": "klingon"}, {"encoding": "hex"}, {"decimal": ";"}])
def test_a_wrong_option_is_named(table_of, options):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        table_of(GAPPED, **options)


def test_files_that_share_a_name_are_told_apart_in_messages(tmp_path):
    path = tmp_path / "data.csv"
    with pytest.raises(InputError, match="cannot be read"):
        read_table(path)
    path.write_text("x\n1\n")
    table = read_table(path)
    assert (table.name, table.output_name, table.locate(0)) == ("data.csv", "data.csv", f"{path}, row 2")


def test_a_level_from_another_site_is_quoted_and_never_a_formula(table_of):
    schema = Schema(columns=(Column(name="y", type="categorical", levels=("=A1", 'b, "c"', "Łódź")),))
    table = table_of("x,y\né,\nè,\n".encode("cp1252"))
    assert table.completed(schema, [np.array([0.0, 1])]).decode("cp1252") == 'x,y\né,\'=A1\nè,"b, ""c"""\n'
    with pytest.raises(InputError, match=r"lacks the 'Ł'.*UTF-8"):
        table.completed(schema, [np.array([2.0, 2])])


def test_a_level_that_the_site_has_keeps_its_one_spelling(table_of):
    schema = Schema(columns=(Column(name="y", type="categorical", levels=("=1+1",)),))
    assert table_of("x,y\n1,=1+1\n2,\n").completed(schema, [np.zeros(2)]) == b"x,y\n1,=1+1\n2,=1+1\n"


def test_our_own_tables_hold_no_formulas():
    frame = pd.DataFrame({"=x": ["=1+1", "@a", "-cmd()", "+", "-2", "a,b"], "y": [-1.0, 0.1, NAN, 2, 3, 4]})
    assert csv_bytes(frame) == b"'=x,y\n'=1+1,-1\n'@a,0.1\n'-cmd(),\n+,2\n-2,3\n\"a,b\",4\n"


def test_draws_are_long_canonical_and_include_absent_columns(table_of):
    table = table_of("ID;WEIGHT\n001;61,50\n002;?\n")
    draws = [[np.array([61.5, weight]), np.array([0.0, 1])] for weight in (70, 71.5)]
    assert table.draws(SCHEMA, draws).decode().splitlines() == [
        ".imp,.id,ID,weight,ward",
        *["0,1,001,61.5,NA", "0,2,002,NA,NA"],
        *["1,1,001,61.5,Médecine", "1,2,002,70,Réa"],
        *["2,1,001,61.5,Médecine", "2,2,002,71.5,Réa"],
    ]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_mice_reads_the_draws(table_of, tmp_path):
    draws = [FILLED, [np.array([61.5, 66, 80, 7.25]), np.array([0.0, 1, 1, 1])]]
    (tmp_path / "draws.csv").write_bytes(table_of(GAPPED).draws(SCHEMA, draws))
    script = """if (!requireNamespace("mice", quietly = TRUE)) quit(status = 77)
        imputed <- mice::as.mids(read.csv("draws.csv")); second <- mice::complete(imputed, 2)
        cat(imputed$m, second$weight, second$ward[3] == second$ward[2])"""
    result = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=False)
    if result.returncode == 77:
        pytest.skip("mice is not installed")
    assert result.stdout == "2 61.5 66 80 7.25 TRUE", result.stderr


NUMBERS = st.floats(-1e20, 1e20)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(st.text('ab é,;\t"\n\r', max_size=6), st.none() | NUMBERS), min_size=1, max_size=8
    ),
    fill=NUMBERS,
    dialect=st.sampled_from([",.", ";,", "\t.", "\t,", ",,"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_survives_the_round_trip(tmp_path_factory, rows, fill, dialect, quoting, encoding):
    separator, mark = dialect
    cells = [["id", "note", "weight"]]
    cells += [
        [f"P{at}", note, "" if x is None else repr(x).replace(".", mark)] for at, (note, x) in enumerate(rows)
    ]
    csv.writer(text := io.StringIO(), delimiter=separator, quoting=quoting).writerows(cells)
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    path.write_bytes(text.getvalue().encode(encoding))

    table = read_table(path, decimal=mark)
    values = parse(table.frame, SCHEMA, table.locate).values
    assert_array_equal(values[0], [NAN if x is None else x for _, x in rows])
    assert table.completed(SCHEMA, values) == path.read_bytes()

    completed = table.completed(SCHEMA, [np.nan_to_num(values[0], nan=fill), values[1]]).decode(encoding)
    after = list(csv.reader(io.StringIO(completed, newline=""), delimiter=separator))
    for old, new in zip(cells, after, strict=True):
        assert new == old or (old == [*new[:2], ""] and float(new[2].replace(mark, ".")) == fill)
        assert new[2]
