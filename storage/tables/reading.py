"""Choose the reader for a file. The heavy ones are imported only when they are needed."""

import os
from dataclasses import replace
from pathlib import Path

from ...core.cells.parsing import check_shape
from ...core.errors import InputError
from ...core.records import validating
from .delimited import read_delimited
from .dialect import Dialect
from .statistical import READERS, read_statistical
from .table import Table

_OLD_EXCEL = (b"\xd0\xcf\x11\xe0", b"\x09\x00\x04\x00")


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
) -> Table:
    """The options settle what a file leaves open. A format that has no use for one ignores it."""
    stated = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    with validating("A setting is wrong"):
        return read_in(Path(path), Dialect.model_validate(stated | {"header_row": header_row}))


def read_in(path: Path, dialect: Dialect) -> Table:
    if dialect.decimal not in (None, ".", ","):
        raise InputError(
            f"The decimal mark cannot be {dialect.decimal!r}. Give --decimal a point or a comma."
        )
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    table = _read_binary(path, content, dialect) or read_delimited(content, str(path), dialect)
    check_shape(table.frame, table.locate)
    # Messages keep the whole path, as two sites' files may share a name.
    return replace(table, name=path.name, output_name=Path(table.output_name).name)


def _read_binary(path: Path, content: bytes, dialect: Dialect) -> Table | None:
    """Content counts for more than the name: many an ".xls" export is text."""
    try:
        if content.startswith(b"PAR1") and b"\0" in content:
            from .parquet import read_parquet

            return read_parquet(content, str(path))
        if content.startswith((b"PK\x03\x04", *_OLD_EXCEL)):
            from .workbook import read_old_workbook, read_workbook

            read = read_old_workbook if content.startswith(_OLD_EXCEL) else read_workbook
            return read(content, str(path), dialect)
        return read_statistical(path, dialect.encoding) if path.suffix.lower() in READERS else None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library fails in ways of its own on a damaged file.
        raise InputError(
            f"{path} cannot be read ({error}). It may be damaged, packed or protected by a password: "
            "save it again as CSV, Excel or Parquet."
        ) from error
