"""A model to fit, what the data allow, and the loop that fits it."""

from typing import Literal

from ..errors import InputError
from ..methods.encoding import Encoding, Table
from ..methods.gaussian.fitter import GaussianFitter
from ..methods.gaussian.prior import DEFAULT_PRIOR, Prior
from ..methods.svd.fitter import SvdFitter
from ..schema import Record
from ..study import Settings
from ..summary import Steps

Fitter = SvdFitter | GaussianFitter

# These send, or keep for each group, a matrix with a row and a column for each encoded column.
MAX_DENSE_WIDTH = 1_000
MAX_GROUP_ENTRIES = 50_000_000


class Candidate(Record):
    method: Literal["svd", "gaussian", "forest"]
    between: int | None = None
    within: int | None = None
    prior: float | None = None

    def __str__(self) -> str:
        if self.method == "svd":
            return f"svd ({self.between} between, {self.within} within)"
        return f"{self.method} (prior {self.prior:g})"

    def start(self, table: Table, settings: Settings) -> Fitter:
        if self.method != "svd":
            return GaussianFitter(table.for_fitting(), Prior(table.encoding, self.prior or DEFAULT_PRIOR))
        return SvdFitter(table.for_fitting().without_blanks(), settings, self.between or 0, self.within or 0)


def max_ranks(encoding: Encoding) -> dict[str, int]:
    """A within fit of full rank would reproduce any value at all, so it stays one short."""
    return {
        "between": min(encoding.groups - 1, encoding.rank),
        "within": max(min(encoding.rows - encoding.groups, encoding.rank) - 1, 0),
    }


def gaussian_fits_in_memory(encoding: Encoding) -> bool:
    return encoding.width <= MAX_DENSE_WIDTH and encoding.groups * encoding.width**2 <= MAX_GROUP_ENTRIES


def check_size(encoding: Encoding, settings: Settings) -> None:
    if (settings.method in ("gaussian", "forest") or settings.draws) and not gaussian_fits_in_memory(
        encoding
    ):
        raise InputError(
            f"{encoding.width} numeric columns and levels in {encoding.groups} groups are too many for the "
            "gaussian model, which draws also use. Leave columns out, or use the svd method without draws."
        )
    if settings.method in ("svd", "auto") and settings.solver == "gram" and encoding.width > MAX_DENSE_WIDTH:
        raise InputError(
            f"The gram solver takes at most {MAX_DENSE_WIDTH} numeric columns and levels. Use power."
        )


def converged(fitter: Fitter, tol: float) -> bool:
    return bool(fitter.changes and fitter.changes[-1] < tol)


def iterate(fitter: Fitter, tol: float, max_iter: int, *, damp: bool = False) -> Steps[bool]:
    """Returns whether it has damped the fit. Gaps that no data pin down would otherwise wander for ever."""
    damped_at = 0
    while not converged(fitter, tol) and len(fitter.changes) < max_iter:
        if damp and _has_stalled(fitter.changes[damped_at:]):
            damped_at = len(fitter.changes)
            fitter.damp()
        yield from fitter.step()
    return damped_at > 0


def _has_stalled(changes: list[float]) -> bool:
    """The last ten iterations have not gained a power of ten."""
    return len(changes) >= 20 and min(changes[-10:]) > max(min(changes[:-10]) / 10, 1e-7)
