"""Choose the reader for a file."""

import os
from pathlib import Path

from ...core.cells import check_shape
from ...core.errors import InputError
from .delimited import read_delimited
from .table import Table


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """The options settle what a file leaves open. Formats that have no use for one ignore it."""
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark cannot be {decimal!r}. Give --decimal a point or a comma.")
    path = Path(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    table = read_delimited(content, path.name, encoding, decimal)
    check_shape(table.frame, table.locate)
    return table
