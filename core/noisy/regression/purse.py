"""One analysis's part of the budget."""

from collections.abc import Mapping
from dataclasses import replace

from ...privacy.mechanism import Mechanism
from ...privacy.queries import Query
from ...schema import Floats
from ...summary import Steps
from ..shares import ALMOST

KIND = "noisy regression"


class Purse:
    """A query's share is of the analysis's budget here. It is named after the analysis in the ledger."""

    def __init__(self, mechanism: Mechanism, name: str, share: float) -> None:
        self._mechanism, self._name, self._share = mechanism, name, share
        self.sites = mechanism.sites
        self.left = ALMOST

    def noise(self, query: Query, *, kept: bool = False) -> float:
        """The standard deviation of each entry of its total."""
        return query.sensitivity * self.unit_noise(query.share, kept=kept)

    def unit_noise(self, share: float, *, kept: bool = False) -> float:
        return self._mechanism.noise(self._share * share, kept=kept)

    def release(self, queries: Mapping[str, Query]) -> Steps[dict[str, Floats]]:
        paid = {self._label(name): self._paid(query) for name, query in queries.items()}
        totals = yield from self._mechanism.release(KIND, paid)
        return {name: totals[self._label(name)] for name in queries}

    def keep(self, name: str, query: Query) -> Floats:
        return self._mechanism.keep(self._label(name), self._paid(query))

    def _label(self, name: str) -> str:
        return f"analysis {self._name}: {name}"

    def _paid(self, query: Query) -> Query:
        self.left -= query.share
        if self.left < -1e-9:
            raise RuntimeError("A query would take an analysis past its budget.")
        return replace(query, share=self._share * query.share)
