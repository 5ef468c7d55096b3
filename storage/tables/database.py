"""A table from an SQL query."""

from urllib.parse import quote

import pandas as pd

from ...core.cells.parsing import check_shape
from ...core.errors import InputError
from .table import Table, as_csv

_NAME = "the query"


def read_query(url: str, query: str) -> Table:
    """Nothing is committed, and no error shows the URL's password."""
    import sqlalchemy

    try:
        address = sqlalchemy.make_url(url)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise InputError(
            "The database URL is malformed. Write it as postgresql://user@host/database."
        ) from None
    if "@" in (address.host or ""):
        raise InputError("The database URL has more than one '@'. Write those in the password as %40.")
    if address.drivername in ("postgres", "postgresql"):
        address = address.set(drivername="postgresql+psycopg")
    backend, options = address.get_backend_name(), {"no_parameters": True}
    if backend == "postgresql":
        options["postgresql_readonly"] = True
    elif backend == "sqlite" and address.database and "uri" not in address.query:
        # Read-only, or a mistyped path would create a database.
        address = address.set(database=f"file:{quote(address.database)}")
        address = address.update_query_dict({"uri": "true", "mode": "ro"})

    remedy = "Check the URL, and that the database is running."
    try:
        engine = sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool)
        with engine.connect() as connection:
            remedy = "Give one SELECT statement that this user may run."
            result = connection.execution_options(**options).exec_driver_sql(query)
            names, rows = list(result.keys()), [tuple(row) for row in result]
    except (ImportError, sqlalchemy.exc.NoSuchModuleError):
        extra = "pip install 'cipherfill[postgres]'" if backend == "postgresql" else "its SQLAlchemy driver"
        raise InputError(f"There is no driver for {address.drivername}. Install one: {extra}.") from None
    except (sqlalchemy.exc.SQLAlchemyError, TypeError, ValueError) as error:
        reason = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        for secret in address.password, *address.normalized_query.get("password", ()):
            reason = reason.replace(secret, "***") if secret else reason
        raise InputError(f"The query failed: {reason.rstrip('.')}. {remedy}") from None
    # Objects, as floats would round long record numbers wherever one is NULL.
    table = as_csv(_NAME, "query", pd.DataFrame(rows, columns=names, dtype=object))
    check_shape(table.frame, table.locate)
    return table
