"""What can go wrong on the user's side. Failures of the protocol are in `crypto.errors`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

MAX_ERRORS = 20


class InputError(ValueError):
    """A table or a setting is wrong. The text may quote a cell, so it must stay at the site."""


class ImputationWarning(UserWarning):
    """The result stands, but there is something to know about it."""


class ConvergenceWarning(ImputationWarning):
    """The fit stopped at `max_iter`."""


class Errors:
    """Gathers a table's errors, so that one run reports them all."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def add(self, error: InputError) -> None:
        self._lines += str(error).split("\n")

    @contextmanager
    def gathering(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.add(error)

    def raise_any(self) -> None:
        if lines := list(dict.fromkeys(self._lines)):
            more = ["There are more. Correct these, and run again."] * (len(lines) > MAX_ERRORS)
            raise InputError("\n".join(lines[:MAX_ERRORS] + more))


def each_of(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Like `map`, but one item's error does not hide the next one's."""
    errors, results = Errors(), []
    for item in items:
        with errors.gathering():
            results.append(work(item))
    errors.raise_any()
    return results
