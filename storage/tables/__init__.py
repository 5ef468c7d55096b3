"""Read the tables that hospitals have, and give them back as they came."""

from .database import read_query
from .plain import csv_bytes
from .reading import read_table
from .table import Table

__all__ = ["Table", "csv_bytes", "read_query", "read_table"]
