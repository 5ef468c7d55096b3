"""A site's private record of what it sent and received, in the clear."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from ..core.records import Array, validating
from ..core.schema import Floats, Record
from ..core.summary import Summary
from ..crypto.messages import Message
from .files import PRIVATE_FILE, write_atomically

Direction = Literal["sent", "received"]


class Statistic(Record):
    name: str
    labels: tuple[str, ...]
    symmetric: bool
    values: Array

    def cells(self) -> Iterator[tuple[str, str, float]]:
        """(row label, column label, value) for each number that travelled."""
        for index in np.ndindex(self.values.shape):
            if not (self.symmetric and index[1] > index[0]):
                row = self.labels[index[0]] if self.labels else str(index[0] + 1) if index else ""
                column = (
                    self.labels[index[1]] if self.symmetric else f"probe {index[1] + 1}" if index[1:] else ""
                )
                yield row, column, float(self.values[index])


class Entry(Record):
    format: Literal[1]
    step: int
    direction: Direction
    summary: str
    sender: str
    sha256: str
    """Of the ciphertexts that carried these numbers."""
    statistics: tuple[Statistic, ...]


class Ledger:
    def __init__(self, folder: Path, *, durable: bool = True) -> None:
        self._folder, self._durable = folder, durable

    def record(self, direction: Direction, message: Message, summary: Summary, flat: Floats) -> None:
        values, header = summary.unflatten(flat), message.header
        entry = Entry(
            format=1,
            step=header.step,
            direction=direction,
            summary=header.summary,
            sender=header.sender,
            sha256=header.sha256,
            statistics=tuple(
                Statistic(name=name, labels=tuple(part.labels), symmetric=part.symmetric, values=values[name])
                for name, part in summary.parts.items()
            ),
        )
        path = self._folder / f"{header.step:05d}.{direction}.json"
        write_atomically(path, entry.model_dump_json().encode(), mode=PRIVATE_FILE, durable=self._durable)

    def __iter__(self) -> Iterator[Entry]:
        paths = sorted(
            self._folder.glob("[0-9]*.json"), key=lambda path: (path.name[:5], "received" in path.name)
        )
        for path in paths:
            with validating(str(path)):
                yield Entry.model_validate_json(path.read_bytes())
