import sqlite3
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from postgres import PASSWORD, postgres_server

from cipherfill.core.cells.detection import detect_schema
from cipherfill.core.cells.parsing import parse
from cipherfill.core.errors import InputError
from cipherfill.storage.tables import read_query

SETUP = """
    create table visits (id bigint, seen date, weight numeric(4, 1), age integer, ward text);
    insert into visits values
        (9007199254740993, '2024-01-13', 61.5, 40, '50% :a'), (null, '2024-01-14', null, null, null);
"""


@pytest.fixture(scope="module")
def postgresql():
    with postgres_server() as url:
        import psycopg

        with psycopg.connect(url) as connection:
            connection.execute(SETUP)
        yield url


@pytest.fixture
def sqlite(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "site #1.db")) as connection:
        connection.executescript(SETUP)
    return f"sqlite:///{path}"


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request):
    return request.getfixturevalue(request.param)


def test_a_query_is_sent_as_it_is_and_comes_back_as_csv(url):
    table = read_query(url, "select * from visits where coalesce(ward, '50% :a') like '50% :a' order by seen")
    schema, passed = detect_schema([(table.frame, table.locate)])
    values = parse(table.frame, schema, table.locate).values
    assert (table.output_name, passed) == ("query.csv", {"id": "id", "seen": "date"})
    assert_array_equal(values, [[61.5, np.nan], [40, np.nan], [0, np.nan]])
    assert table.completed(
        schema, [np.full(2, value) for value in (70.1, 52.0, 0.0)]
    ).decode().splitlines() == [
        "id,seen,weight,age,ward",
        "9007199254740993,2024-01-13,61.5,40,50% :a",
        ",2024-01-14,70.1,52,50% :a",
    ]


@pytest.mark.parametrize(
    ("query", "complaint"),
    [
        ("select * from absent", "absent.*Give one SELECT"),
        ("select * from visits where age < 0", "has no rows"),
        ("delete from visits returning age", "read-?only"),
    ],
)
def test_a_bad_query_names_its_cause_and_changes_nothing(url, query, complaint):
    with pytest.raises(InputError, match=complaint):
        read_query(url, query)
    assert len(read_query(url, "select * from visits").frame) == 2


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("site:", "nobody:", "authentication failed"),
        ("://", "//", "malformed"),
        ("site:", "site:a@", "%40"),
        ("postgresql", "unheard", "no driver"),
        ("/postgres", f"/{PASSWORD}", "does not exist"),
    ],
)
def test_no_error_shows_the_password(postgresql, old, new, complaint):
    with pytest.raises(InputError, match=complaint) as caught:
        read_query(new.join(postgresql.rsplit(old, 1)), "select 1")
    assert PASSWORD not in str(caught.value)
    assert caught.value.__cause__ is None


def test_a_mistyped_sqlite_path_creates_no_file(tmp_path):
    with pytest.raises(InputError, match="Check the URL"):
        read_query(f"sqlite:///{tmp_path}/absent.db", "select 1")
    assert not list(tmp_path.iterdir())
