"""The left of a formula: an outcome, or `Surv(time, status)` or `Surv(entry, time, status)`."""

from typing import Self

from ..errors import InputError
from ..expressions import Node
from ..schema import Schema
from .analysis import Family
from .arguments import arguments
from .values import Numbers, bare, category_in, columns_in, is_condition, numbers_of

SURVIVAL, WITH_EVENTS = ("cox", "km"), ("binomial", "cox", "km")


class Response:
    def __init__(self, node: Node, family: Family, schema: Schema) -> None:
        if node.is_call("Surv") != (family in SURVIVAL):
            raise InputError(
                "the cox family and km, and no other, take Surv(time, status) on the formula's left"
            )
        self.node, self._family, self._schema = node, family, schema
        *self.times, self.status = _survival(node) if family in SURVIVAL else [node]
        """The expressions for entry and exit, as far as there are any, and for the outcome itself."""
        self.y = numbers_of(self.status, schema)
        self.time = self._time(self.times[-1]) if self.times else None
        self.entry = self._time(self.times[0]) if self.times[1:] else None
        self.columns = columns_in(node, schema)

    @property
    def event(self) -> str | None:
        """What counts as 1, unless the outcome is an amount."""
        status = bare(self.status)
        if (at := category_in(status, self._schema)) is not None:
            return f'{status} == "{self._schema.columns[at].levels[1]}"'
        if is_condition(status):
            return str(status)
        return f"{status} == 1" if self._family in WITH_EVENTS else None

    def coded_one_and_two(self) -> Self:
        """For R's other coding of a status, in which 1 is censored and 2 is the event."""
        status = Node("sign", "==", (self.status, Node("number", "2")))
        return type(self)(Node("call", "Surv", (*self.times, status)), self._family, self._schema)

    def _time(self, node: Node) -> Numbers:
        if category_in(node, self._schema) is not None or is_condition(node):
            raise InputError(f"{node} is no time; write Surv(time, status), with a numeric column of times")
        return numbers_of(node, self._schema)


def _survival(call: Node) -> list[Node]:
    given = arguments(call, "time", "time2", "event")
    if len(given) < 2:
        raise InputError(f"{call} has no status; write Surv(time, status)")
    return [given[name] for name in ("time", "time2", "event") if name in given]
