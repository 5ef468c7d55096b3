"""Following a site's patients from one version of its table to the next, so that none is paid for twice.

While every known patient keeps their key, nothing here acts: a new key is a new patient, whoever else is
there. A key that vanishes hands its debt to the one new key that is its likeness, if there is one. Only
when most keys vanish together are all new ones in doubt.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..cells import fingerprints
from ..cells.fingerprints import Prints
from ..cells.patients import respelt
from ..schema import Cells, Flags, Indices, Schema, fold
from .account import Account, basis_of, no_keys, patient_keys

Marks = NDArray[np.uint32]
Doubt = Literal["respelt", "matched", "changed", "renewed", "restored", "repeated", "visits"]

TURNOVER = (0.5, 0.9)
"""The share of known patients whose vanishing puts all new ones in doubt is drawn from this range, once
and in secret. A fixed share would let one patient tip it. Lower catches more, and more rolling exports."""
NEVER = 1.0
"""A turnover that no table exceeds, for when the operator has accepted a renewal."""
MIN_EQUAL, MIN_EQUAL_WITHOUT_IDS = 3, 2
"""The cells that two rows must share to be one patient's. Fewer would link strangers, and more would miss
sparse rows. Without ids a missed row is summed twice, so less is asked."""
MIN_CHANGES = 2
"""An id that is still there names someone else only if this many of its recorded values have changed."""


@dataclass(frozen=True)
class Rows:
    """Rows as a site remembers them. Small values can be guessed back, so this is patient data."""

    basis: str
    keys: Prints
    columns: tuple[str, ...]
    marks: Marks
    """(rows, columns): a fingerprint of each cell, and 0 for a gap."""
    present: Flags
    """False for the rows of patients who have left the table."""

    @classmethod
    def of(cls, cells: Cells, schema: Schema) -> Self:
        marks = np.column_stack([each.astype(np.uint32) for each in fingerprints.of_cells(cells, schema)])
        columns = tuple(fold(each.name) for each in schema.columns)
        return cls(basis_of(schema), patient_keys(cells, schema), columns, marks, np.ones(len(cells), bool))

    @classmethod
    def known_to(cls, account: Account) -> Self:
        """For a site that has an account, but remembers no cells."""
        keys = account.keys[(account.spent > 0) & ~account.succeeded]
        return cls(account.basis, keys, (), np.zeros((len(keys), 0), np.uint32), np.ones(len(keys), bool))

    @property
    def have_ids(self) -> bool:
        return self.basis.startswith("column")

    def marks_in(self, columns: Iterable[str]) -> Marks:
        """A column that these rows lack is all gaps."""
        known, gaps = dict(zip(self.columns, self.marks.T, strict=True)), np.zeros(len(self.keys), np.uint32)
        return np.column_stack([known.get(name, gaps) for name in columns])

    def with_departed(self, earlier: "Rows", rows: Flags) -> Self:
        """They may come back under another key."""
        return replace(
            self,
            keys=np.concatenate([self.keys, earlier.keys[rows]]),
            marks=np.concatenate([self.marks, earlier.marks_in(self.columns)[rows]]),
            present=np.pad(self.present, (0, int(rows.sum()))),
        )


@dataclass(frozen=True)
class Traced:
    account: Account
    rows: Rows
    """To remember."""
    withheld: Prints
    """The keys that must not be summed."""
    doubts: dict[Doubt, int]
    """How many patients each concerns."""
    links: tuple[Prints, Prints] = (no_keys(), no_keys())
    """Old keys, and the new ones that they have become."""


def trace(
    account: Account, known: Rows, cells: Cells, schema: Schema, ids: Iterable[str], turnover: float
) -> Traced:
    """`ids` are the table's, in canonical spelling. `turnover` is the secret share: see `TURNOVER`."""
    now = Rows.of(cells, schema)
    least = 1 if turnover == NEVER else MIN_EQUAL if known.have_ids else MIN_EQUAL_WITHOUT_IDS
    links, doubts = _Links(known, now, least), dict[Doubt, int]()
    if known.have_ids and now.have_ids:
        doubts["respelt"] = (
            links.by_key(_respellings(now.keys[links.fresh], ids, now.keys)) if links.open else 0
        )
        links.unsettle(_shuffled(known, now))
        # Rows that match under new ids are the very sign of a renewal, so they count as lost.
        if (lost := links.lost()) <= turnover * links.were:
            doubts["matched"] = links.by_values(corrections=False)
    else:
        links.by_key(_keys_as_rows(cells, schema) if links.open else ())
        links.by_equal_values()
        doubts["changed"] = links.lost()
        links.by_values(corrections=True)
        lost = links.lost()
    if lost > turnover * links.were:
        withheld = np.unique(now.keys[links.doubtful])
        return Traced(account, known, withheld, {"renewed": len(withheld)} if len(withheld) else {})
    account = replace(account.handed_on(*links.pairs()), basis=now.basis)
    remembered = now.with_departed(known, links.gone & ~np.isin(known.keys, now.keys))
    doubts = {kind: count for kind, count in doubts.items() if count}
    return Traced(account, remembered, no_keys(), doubts, links.pairs())


def renamed(account: Account, known: Rows, old: Prints, new: Prints, basis: str) -> tuple[Account, Rows]:
    """After the operator's word on which new id each old one has become."""
    old, new = old[np.isin(old, known.keys)], new[np.isin(old, known.keys)]
    # A new id that has been summed already, and is not itself renamed, now owes for both.
    own = np.setdiff1d(np.intersect1d(new, known.keys), old)
    places = pd.Index(old).get_indexer(pd.Index(known.keys))
    keys = known.keys.copy()
    keys[places >= 0] = new[places[places >= 0]]
    account = account.handed_on(np.concatenate([old, own]), np.concatenate([new, own]))
    return replace(account, basis=basis), replace(known, basis=basis, keys=keys)


class _Links:
    """Pairs of a remembered row whose key has gone, and a present row whose key is new."""

    def __init__(self, known: Rows, now: Rows, least: int) -> None:
        self._known, self._now, comparable = known, now, known.have_ids == now.have_ids
        self.gone = ~(np.isin(known.keys, now.keys) & comparable)
        self.fresh = ~(np.isin(now.keys, known.keys) & comparable)
        self.doubtful = self.fresh.copy()
        self.were = len(np.unique(known.keys[known.present]))
        self._old, self._new = [no_keys()], [no_keys()]
        self._before, self._after = _in_common(known, now)
        self._least = min(least, len(now.columns))

    @property
    def open(self) -> bool:
        return bool(self.gone.any() and self.fresh.any())

    def lost(self) -> int:
        """The patients of the last table who are not accounted for."""
        return len(np.unique(self._known.keys[self.gone & self._known.present]))

    def pairs(self) -> tuple[Prints, Prints]:
        return np.concatenate(self._old), np.concatenate(self._new)

    def unsettle(self, keys: Prints) -> None:
        """These keys no longer name whom they did."""
        self.gone |= np.isin(self._known.keys, keys)
        self.fresh |= np.isin(self._now.keys, keys)
        self.doubtful |= self.fresh

    def by_key(self, guesses: Iterable[Prints]) -> int:
        """Each guess has a key for every present row, which that row may have had. Counts the patients."""
        before = self.fresh.copy()
        for guess in guesses:
            found = self.fresh & np.isin(guess, self._known.keys[self.gone])
            self._link(guess[found], np.flatnonzero(found))
        return len(np.unique(self._now.keys[before & ~self.fresh]))

    def by_equal_values(self) -> None:
        old, new = (
            np.flatnonzero(self.gone & ((self._before != 0).sum(axis=1) >= self._least)),
            np.flatnonzero(self.fresh),
        )
        wanted, there = (
            fingerprints.told_apart(_whole(each)) for each in (self._after[new], self._before[old])
        )
        places = pd.Index(there).get_indexer(pd.Index(wanted))
        keys, rows = self._known.keys[old[places[places >= 0]]], new[places >= 0]
        if self._now.have_ids:  # A patient with many rows has one heir: whoever has most of them.
            pairs = pd.DataFrame({"old": keys, "new": self._now.keys[rows]})
            alike = pairs.groupby(["old", "new"])["new"].transform("size").to_numpy()
            order = np.argsort(-alike, kind="stable")
            best = order[np.unique(keys[order], return_index=True)[1]]
            keys, rows = keys[best], rows[best]
        self._link(keys, rows)

    def by_values(self, *, corrections: bool) -> int:
        """Equal rows first, and then those that are most alike. Counts the patients."""
        before = self.fresh.copy()
        self.by_equal_values()
        old, new = np.flatnonzero(self.gone), np.flatnonzero(self.fresh)
        places = _likenesses(
            self._before[old], self._after[new], self._known.keys[old], self._least, corrections
        )
        self._link(self._known.keys[old[places >= 0]], new[places[places >= 0]])
        return len(np.unique(self._now.keys[before & ~self.fresh]))

    def _link(self, old: Prints, rows: Indices) -> None:
        self._old.append(old)
        self._new.append(self._now.keys[rows])
        self.gone &= ~np.isin(self._known.keys, old)
        self.fresh &= ~np.isin(self._now.keys, self._now.keys[rows])


def _likenesses(old: Marks, new: Marks, patients: Prints, least: int, corrections: bool) -> Indices:
    """For each old row, the new one that it has become, or -1. No patient takes two, and none is taken twice.

    The new row must keep half of the values, and `least` or more. It may have filled gaps or emptied
    cells, and with `corrections` it may have other values too.
    """
    places, free, settled = np.full(len(old), -1), np.ones(len(new), dtype=bool), set()
    columns = np.ascontiguousarray(new.T)
    for at in np.flatnonzero(old.any(axis=1)) if len(new) else ():
        recorded = np.flatnonzero(old[at])
        cells = columns[recorded]
        equal = (cells == old[at, recorded, None]).sum(axis=0, dtype=np.int16)
        possible = free & (equal >= max(len(recorded) / 2, least))
        if not corrections:
            possible &= equal == (cells != 0).sum(axis=0, dtype=np.int16)
        if possible.any() and patients[at] not in settled:
            places[at] = np.argmax(equal * possible)
            free[places[at]] = False
            settled.add(patients[at])
    return places


def _in_common(known: Rows, now: Rows) -> tuple[Marks, Marks]:
    """The marks of both, with gaps in the columns that only one of them has."""
    shared = [name if name in known.columns else "" for name in now.columns]
    return known.marks_in(shared), now.marks_in(shared)


def _whole(marks: Marks) -> Prints:
    prints: Prints = marks.sum(axis=1, dtype=np.uint64)
    return fingerprints.scramble(prints)


def _respellings(fresh: Prints, ids: Iterable[str], keys: Prints) -> Iterator[Prints]:
    """The keys that the rows would have if their ids had more or fewer leading zeros."""
    ids, wanted = list(ids), set(fresh.tolist())
    spellings = {
        key: fingerprints.of_texts(sorted(respelt(each)))
        for key, each in zip(fingerprints.of_texts(ids).tolist(), ids, strict=True)
        if key in wanted
    }
    table = np.zeros((len(spellings) + 1, max(map(len, spellings.values()), default=0)), dtype=np.uint64)
    for row, guesses in zip(table, spellings.values(), strict=False):
        row[: len(guesses)] = guesses
    places = pd.Index(np.array(list(spellings), dtype=np.uint64)).get_indexer(pd.Index(keys))
    return (guess[places] for guess in table.T)


def _keys_as_rows(cells: Cells, schema: Schema) -> Iterator[Prints]:
    """The keys that the rows had without ids: as they are, and before any one cell or column was added."""
    whole = fingerprints.of_rows(cells, schema)
    yield fingerprints.told_apart(whole)
    for column in fingerprints.of_cells(cells, schema):
        yield fingerprints.told_apart(whole - column)


def _shuffled(known: Rows, now: Rows) -> Prints:
    """Ids that have passed to another patient's row, as row numbers do when a table is sorted."""
    before, after = _in_common(known, now)
    # A row that several patients have in common tells nothing of who is who.
    old, new = (
        pd.Series(np.arange(len(each)), _whole(each)).pipe(
            lambda rows: rows[~rows.index.duplicated(keep=False)]
        )
        for each in (before, after)
    )
    both = old.index.intersection(new.index)
    rows, places = old[both].to_numpy(), new[both].to_numpy()
    was, has = known.keys[rows], now.keys[places]
    # One patient's row may happen to become what another's was, as gaps are filled or a value is corrected.
    left = _contradicted(before[rows], was, after, now.keys)
    came = _contradicted(after[places], has, before, known.keys) | ~np.isin(has, known.keys)
    moved = (
        known.present[rows]
        & (was != has)
        & (left | ~np.isin(was, now.keys) & np.isin(has, known.keys))
        & came
    )
    return np.union1d(was[moved], has[moved])


def _contradicted(rows: Marks, owners: Prints, table: Marks, keys: Prints) -> Flags:
    """Whether the first row that each owner has in the other table is plainly someone else's."""
    found, first = np.unique(keys, return_index=True)
    places = pd.Index(found).get_indexer(pd.Index(owners))
    others = table[first[places]]
    changes = ((rows != others) & (rows != 0) & (others != 0)).sum(axis=1)
    return np.asarray((places >= 0) & (changes >= MIN_CHANGES))
