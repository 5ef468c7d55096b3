"""Sums over rows, each of which enforces its own sensitivity. A noisy run can send nothing else.

A query holds a term for each row, and clips it to length `bound`. The weights of one patient's rows
add up to at most 1, so by the triangle inequality the patient moves the sum by at most `bound`.

That is the sensitivity only if no row's term depends on another patient. So a term may be made from
the patient's own rows, the study, earlier totals, and values that `Mechanism.keep` has noised.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..schema import Floats, Indices
from ..summary import Part


@dataclass(frozen=True, kw_only=True)
class Query(ABC):
    share: float
    """Of the study's budget."""
    labels: Sequence[str] = ()

    @property
    @abstractmethod
    def sensitivity(self) -> float:
        """The furthest that one patient can move the sum, as a Euclidean length; Frobenius for a matrix."""

    @abstractmethod
    def total(self, weights: Floats) -> Part: ...


@dataclass(frozen=True)
class Counts(Query):
    places: Indices
    """(lists, rows): the one cell in which each row counts in each list, or -1 for none."""
    size: int

    @property
    def sensitivity(self) -> float:
        # Each list has cells of its own, and a row adds 1 to at most one of them.
        return math.sqrt(len(self.places))

    def total(self, weights: Floats) -> Part:
        counts = np.array([np.bincount(each + 1, weights, self.size + 1)[1:] for each in self.places])
        if (np.count_nonzero(counts, axis=0) > 1).any():
            raise ValueError("Two lists count in one cell.")
        return Part(counts.sum(axis=0), self.labels)


Lists = Mapping[str, tuple[Indices, Sequence[str]]]
"""For each variable: each row's cell or -1, and the names of the cells."""


def in_one_list(lists: Lists, share: float) -> Counts:
    places, labels = [], list[str]()
    for variable, (cells, names) in lists.items():
        places.append(np.where(cells < 0, -1, cells + len(labels)))
        labels += [f"{variable}={name}" for name in names]
    return Counts(np.array(places), len(labels), share=share, labels=labels)


@dataclass(frozen=True)
class Sum(Query):
    terms: Floats
    """(entries, rows)."""
    bound: float

    @property
    def sensitivity(self) -> float:
        return self.bound

    def total(self, weights: Floats) -> Part:
        terms = _finite(self.terms)
        return Part(terms @ (weights * _clipping(_lengths(terms), self.bound)), self.labels)


@dataclass(frozen=True)
class GroupSums(Sum):
    groups: Indices

    def total(self, weights: Floats) -> Part:
        # A row adds its clipped term to its own group's sum, and to no other.
        terms = _finite(self.terms)
        terms = terms * (weights * _clipping(_lengths(terms), self.bound))
        return Part(np.array([np.bincount(self.groups, each) for each in terms]))


@dataclass(frozen=True)
class Scatter(Sum):
    """Of x·xᵀ + y·yᵀ."""

    second: Floats

    def total(self, weights: Floats) -> Part:
        # By the triangle inequality, the Frobenius norm of a term is at most ‖x‖² + ‖y‖².
        x, y = _finite(self.terms), _finite(self.second)
        factors = weights * _clipping(_lengths(x) ** 2 + _lengths(y) ** 2, self.bound)
        return Part((x * factors) @ x.T + (y * factors) @ y.T, self.labels, symmetric=True)


@dataclass(frozen=True)
class Products(Sum):
    """Of x·yᵀ."""

    second: Floats

    def total(self, weights: Floats) -> Part:
        # The Frobenius norm of a term is ‖x‖·‖y‖.
        x, y = _finite(self.terms), _finite(self.second)
        return Part((x * (weights * _clipping(_lengths(x) * _lengths(y), self.bound))) @ y.T, self.labels)


def _finite(terms: Floats) -> Floats:
    """Neither an overflow nor a NaN may escape the clipping, or raise an error that others would see."""
    return np.clip(np.nan_to_num(terms), -1e50, 1e50)


def _lengths(terms: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", terms, terms)))


def _clipping(lengths: Floats, bound: float) -> Floats:
    return np.asarray(bound / np.maximum(lengths, bound))
