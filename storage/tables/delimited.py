"""CSV and its relatives. Writing replaces single fields in the original text, so nothing else can change."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...core.cells.frames import Fill
from ...core.errors import InputError
from ...core.schema import Indices
from ...core.spelling import spell
from .decoding import SO_FAR_ASCII, Decoded, decode
from .dialect import Dialect
from .layout import lay_out
from .numerals import read_numerals
from .plain import Texts, inert, quoted
from .table import Table

# In order of preference: a comma is the likeliest to occur inside cells.
_SEPARATORS = "\t;|,"
_DECLARED = re.compile(r'"?sep=(.)"?[\r\n]')
_MARKUP = re.compile(r'\s*(<(!doctype|\?xml|html|table)\b|(\[\s*)?\{\s*")', re.IGNORECASE)
_QUOTED = r' *"(?:[^"]|"")*+"'


def read_delimited(content: bytes, name: str, dialect: Dialect) -> Table:
    dialect.require("separator", name)
    decoded = decode(content, name, dialect.encoding, settled=dialect.settled)
    if _MARKUP.match(decoded.text):
        raise InputError(f"{name} is HTML, XML or JSON. Save it as CSV, Excel or Parquet.")
    lines = io.StringIO(decoded.text, newline="").readlines()
    declared = _DECLARED.match(decoded.text)
    separator = declared[1] if declared else dialect.separator or _in_header(lines, dialect.header_row)
    separator = separator or _separator(lines[:200])
    records, grid, line_numbers = _split(lines, separator, name)
    if declared:
        grid[0] = []
    undecided = content.isascii() and decoded.encoding == "utf-8" and not dialect.encoding
    encoding = SO_FAR_ASCII if undecided else decoded.encoding
    layout = lay_out(
        grid, name, line_numbers, dialect.with_(encoding=encoding, separator=separator, sheet=None)
    )
    numerals = read_numerals(layout, usual="," if separator == ";" else ".")
    source = _Source(name, decoded, separator, records, layout.rows, layout.places, numerals.marks)
    return numerals.table(name, source.rewrite)


def _in_header(lines: list[str], header_row: int | None) -> str | None:
    """The only separator between the names, if their row is known."""
    header = re.sub(_QUOTED, "", "".join(lines[header_row - 1 : header_row])) if header_row else ""
    found = set(_SEPARATORS).intersection(header)
    return found.pop() if len(found) == 1 else None


def _separator(lines: list[str]) -> str:
    lines = [line for line in lines if line.strip() and len(line) < csv.field_size_limit()] or lines[:1]

    def widths(separator: str) -> list[int]:
        try:
            return [
                len(row) for row in islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), 200)
            ]
        except csv.Error:
            return []

    def agreement(separator: str) -> int:
        counts = widths(separator)
        split = Counter(count for count in counts if count > 1)
        # Titles may fill the upper half.
        return max(split.values()) if split and 4 * split.total() > len(counts) else 0

    best = max(_SEPARATORS, key=agreement)
    decimals = all(re.fullmatch(r"[-\d.]+(,\d+)?|[^,]*", line.strip()) for line in lines)
    if best == "," and decimals and "," not in lines[0]:
        return ";"  # One column of numbers with decimal commas.
    if agreement(best):
        return best
    spaced = len(lines) > 1 and len(set(widths(" "))) == 1 and re.search(r"\d +-?\d", "".join(lines))
    return " " if spaced and widths(" ")[0] > 1 else ","


def _split(lines: list[str], separator: str, name: str) -> tuple[list[str], list[list[str]], list[int]]:
    """Each record's text, its cells, and the line on which it starts."""
    # With one more line, a quote that the last row leaves open shows as any other row's would.
    reader = csv.reader([*lines, ""], delimiter=separator, skipinitialspace=True)
    escaped = re.escape(separator)
    field = rf'(?:{_QUOTED} *?|(?! *")[^{escaped}\r\n]*+)'
    well_quoted = re.compile(rf"{field}(?:{escaped}{field})*+\s*")
    records, grid, line_numbers, start = [], [], [], 0
    try:
        for cells in reader:
            record = "".join(lines[start : reader.line_num])
            # The reader lets an open quote swallow the rows that follow.
            if reader.line_num > start + 1 and not well_quoted.fullmatch(record):
                raise csv.Error
            records.append(record)
            grid.append(cells if record.strip(" \r\n") else [])
            line_numbers.append(start + 1)
            start = reader.line_num
    except csv.Error:
        raise InputError(
            f'{name}, row {start + 1} opens a quote (") that is never closed. Close it.'
        ) from None
    return records[:-1], grid[:-1], line_numbers[:-1]


@dataclass(frozen=True)
class _Source:
    name: str
    decoded: Decoded
    separator: str
    records: list[str]
    rows: Indices
    places: list[int]
    marks: list[str]

    def rewrite(self, fills: list[Fill]) -> bytes:
        records = list(self.records)
        changed = np.unique(np.concatenate([fill.rows for fill in fills] or [np.empty(0, dtype=np.intp)]))
        split = {row: self._fields(row) for row in changed.tolist()}
        for fill in fills:
            place = self.places[fill.place]
            texts = self._numbers(fill) if fill.column.numeric else self._levels(fill)
            for row, text in zip(fill.rows.tolist(), texts, strict=True):
                fields = split[row]
                if place >= len(fields):
                    fields += [""] * (place + 1 - len(fields))
                fields[place] = text
        for row, fields in split.items():
            at = self.rows[row]
            records[at] = self.separator.join(fields) + records[at][len(records[at].rstrip("\r\n")) :]
        return self.decoded.encode("".join(records), self.name)

    def _fields(self, row: int) -> list[str]:
        """A row's fields as they stand in the file, quotes and spaces included."""
        record = self.records[int(self.rows[row])].rstrip("\r\n")
        if '"' not in record and self.separator != " ":
            return record.split(self.separator)
        escaped = re.escape(self.separator)
        return re.findall(rf"((?:{_QUOTED}| *)[^{escaped}]*){escaped}", record + self.separator)

    def _field(self, row: int, fill: Fill) -> str:
        return self._fields(row)[self.places[fill.place]]

    def _habits(self, fill: Fill) -> list[str]:
        """Some of the column's observed fields."""
        rows = np.flatnonzero(~np.isnan(fill.observed))
        return [self._field(row, fill).strip() for row in rows[:: len(rows) // 100 + 1].tolist()]

    def _numbers(self, fill: Fill) -> list[str]:
        mark, habits = self.marks[fill.place], self._habits(fill)
        decimals = [habit.strip('" ').partition(mark)[2] for habit in habits]
        lengths = {len(each) if each.isdigit() else 0 for each in decimals}
        # Either a fixed number of decimals, as in 2.50, or pandas' way: 2.0 beside 2.25.
        least = min(lengths, default=0) if len(lengths) == 1 or any(each == "0" for each in decimals) else 0
        if not any(each.endswith("0") for each in decimals):
            least = 0
        quote = self._always_quoted(habits)
        texts = (_padded(spell(number), least).replace(".", mark) for number in fill.values.tolist())
        return [quoted(text) if quote or self.separator in text else text for text in texts]

    def _levels(self, fill: Fill) -> Texts:
        examples, quote = fill.examples(), self._always_quoted(self._habits(fill))
        spellings = np.empty(len(fill.column.levels), dtype=object)
        for at in np.unique(fill.values).astype(int).tolist():
            if at in examples:
                spellings[at] = self._field(examples[at], fill)
                continue
            text = inert(fill.column.levels[at])
            if re.fullmatch(r"-?\d+\.\d+", text):
                text = text.replace(".", self.marks[fill.place])
            spellings[at] = quoted(text) if quote or self.separator in text or '"' in text else text
        return spellings[fill.values.astype(np.intp)]

    @staticmethod
    def _always_quoted(habits: list[str]) -> bool:
        return bool(habits) and all(habit.startswith('"') for habit in habits)


def _padded(number: str, decimals: int) -> str:
    if not decimals or "e" in number:
        return number
    whole, _, fraction = number.partition(".")
    return f"{whole}.{fraction:0<{decimals}}"
