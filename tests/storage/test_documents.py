import pytest

from cipherfill.core.errors import InputError
from cipherfill.storage.documents import read_toml


def read(line, folder):
    (path := folder / "site.toml").write_text(f"format = 1\n{line}\n")
    return read_toml(path)


@pytest.mark.parametrize(
    "line",
    [
        r'table = "C:\Users\marie\export.csv"',
        r'table = "C:\data\x.csv"',
        r'table = "C:\new\table.csv"',
        r'table = "exports\new.csv"',
        r'exchange = "\\nas\trial"',
        r'out = "D:\\out\"',
        r'anything = ["a", "D:\temp"]',
    ],
)
def test_a_windows_path_in_double_quotes_is_told_to_take_single_ones(line, tmp_path):
    with pytest.raises(InputError, match=r"site.toml, line 2: .*single quotes"):
        read(line, tmp_path)


@pytest.mark.parametrize(
    ("line", "value"),
    [
        (r"table = 'C:\new\table.csv'", r"C:\new\table.csv"),
        (r'table = "C:\\new\\table.csv"  # not "C:\new"', r"C:\new\table.csv"),
        (r'separator = "\t"', "\t"),
        (r'query = "select *\nfrom \"a\""', 'select *\nfrom "a"'),
        ('query = """select "x" \\\n  from a"""', 'select "x" from a'),
    ],
)
def test_other_backslashes_are_left_alone(line, value, tmp_path):
    assert list(read(line, tmp_path).values()) == [1, value]


def test_another_fault_is_not_blamed_on_backslashes(tmp_path):
    with pytest.raises(InputError, match="not valid TOML"):
        read('table = "C:\\\\new.csv"\nout = ', tmp_path)
