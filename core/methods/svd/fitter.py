"""Iterative multilevel PCA, MCA and FAMD, at one round an iteration. See docs/methods.md."""

import numpy as np

from ...schema import Floats
from ...study import Settings
from ...summary import Part, Steps, Summary, Totals, scalar
from ..anderson import LaggedAnderson
from ..encoding import Encoding, Table
from .fit import Components, SvdFit, reconstruct
from .solvers import Gram, Power, Solver

PROBED_MEAN = "mean times probe"
TINY = 1e-12
CACHE_ENTRIES = 1 << 15


class SvdFitter:
    """Overwrites the gaps of its table as it goes.

    What it iterates on is the low-rank state (scores, loadings, group offsets) from which the gaps
    are filled, which is far smaller than the gaps themselves.
    """

    def __init__(self, table: Table, settings: Settings, between: int, within: int) -> None:
        self._table, self._settings = table, settings
        self._ranks = {"between": between, "within": within}
        encoding = table.encoding
        self._dimensions = {
            "between": min(encoding.groups, encoding.width),
            "within": min(encoding.rows - 1, encoding.width),
        }
        weights = column_weights(
            encoding, np.zeros(encoding.width), np.ones(encoding.width), scale=settings.scale
        )
        self._first_weights = weights[:, None]
        self._solvers: dict[str, Solver] = {
            level: Gram(rank)
            if settings.solver == "gram"
            else Power(rank, self._dimensions[level], weights, encoding.labels, settings.seed or 0)
            for level, rank in self._ranks.items()
            if rank
        }
        self._frame: Floats | None = None
        self._kept = np.ones(encoding.width)
        self._means = np.empty((encoding.width, len(table.labels)))
        self._accelerator = LaggedAnderson()
        self._progress: dict[str, Part] = {}
        self.changes: list[float] = []
        self._fit: SvdFit | None = None

    def step(self) -> Steps[None]:
        """One iteration; the first takes a few more rounds if the power solver has to warm up."""
        if self._fit is not None:
            self._impute(self._fit)
        table, rows = self._table, self._table.encoding.rows
        self._means = table.group_sums(table.matrix) / table.sizes
        parts = {
            "mean": self._means @ table.sizes / rows,
            "mean square": np.vecdot(table.matrix, table.matrix) / rows,
            "mean square of group means": self._means**2 @ table.sizes / rows,
        }
        moments = {name: Part(values, table.encoding.labels) for name, values in parts.items()}
        while True:
            products = {level: self._scatter(level, solver.probe) for level, solver in self._solvers.items()}
            if "between" in products and (probe := self._solvers["between"].probe) is not None:
                # Summed, though each site could work it out: its own rounding errors would then enter
                # its next probe, and grow until the sites' models differed.
                products[PROBED_MEAN] = Part(parts["mean"] @ probe)
            kind = "warm-up" if self._fit is None else "svd iteration"
            latest = self.changes[-1] if self.changes else None
            totals = yield Summary(kind, moments | products | self._progress, change=latest)
            fit = self._solve(totals)
            if all(solver.warm for solver in self._solvers.values()):
                break
        self._fit = fit
        if self._progress:
            self._accelerator.learn(totals["inner products of residuals"])
            self.changes.append(
                max(float(totals["change"]), self._accelerator.residual / table.encoding.width)
            )

    def damp(self) -> None:
        """From now on, pull the fills of columns with many gaps toward the mean."""
        self._kept = self._kept * (1 - self._table.encoding.damping)
        self._accelerator, self._progress = LaggedAnderson(), {}

    def result(self) -> SvdFit:
        assert self._fit is not None
        return self._fit

    def _scatter(self, level: str, probe: Floats | None) -> Part:
        table, means = self._table, self._means
        product = (means * table.sizes) @ (means.T if probe is None else means.T @ probe)
        if level == "within":
            product = _cross_products(table.matrix, probe) - product
        return Part(product / table.encoding.rows, table.encoding.labels, symmetric=probe is None)

    def _solve(self, totals: Totals) -> SvdFit:
        mean = totals["mean"]
        variance = totals["mean square"] - mean**2
        variances = {"between": totals["mean square of group means"] - mean**2}
        variances["within"] = variance - variances["between"]
        weights = column_weights(self._table.encoding, mean, variance, scale=self._settings.scale)
        levels = {}
        for level, rank in self._ranks.items():
            trace = max(float(weights**2 @ variances[level]), TINY)
            values, vectors = np.empty(0), np.empty((len(mean), 0))
            if solver := self._solvers.get(level):
                total = totals[level]
                if level == "between":
                    total = total - np.outer(mean, totals.get(PROBED_MEAN, mean))
                values, vectors = solver.solve(total, weights, trace)
            spare = self._dimensions[level] - rank
            noise = max(trace - values.sum(), 0) / spare if spare and self._settings.regularize else 0
            # A component of no variance has an arbitrary direction, and must contribute nothing.
            shrinkage = np.maximum(1 - max(noise, TINY) / np.maximum(values, TINY), 0)
            levels[level] = Components(loadings=vectors, variances=values, shrinkage=shrinkage, total=trace)
        groups = dict(zip(self._table.labels, self._means.T, strict=True))
        return SvdFit(
            mean=mean, weights=weights, between=levels["between"], within=levels["within"], groups=groups
        )

    def _impute(self, fit: SvdFit) -> None:
        table, rows = self._table, self._table.encoding.rows
        # Turn the loadings to face the last ones, so that successive states can be combined.
        loadings = fit.within.loadings
        left, _, right = np.linalg.svd(loadings.T @ (loadings if self._frame is None else self._frame))
        turn = left @ right
        self._frame = loadings @ turn
        reader = fit.reader(fit.within) @ turn
        # A component that contributes nothing has no steady direction, and would never seem to settle.
        writer = (fit.writer(fit.within) * (fit.within.shrinkage > 0)) @ turn
        scores = reader.T @ table.matrix - table.by_row(reader.T @ self._means)

        # Each piece is weighted so that the state's norm is about that of the table that it gives.
        pieces = [scores, writer, fit.offsets(self._means)]
        units = [
            rows**-0.5,
            *(self._first_weights * np.sqrt(count / rows) for count in (len(table), table.sizes)),
        ]
        image = np.concatenate([(piece * unit).ravel() for piece, unit in zip(pieces, units, strict=True)])
        state, products = self._accelerator.advance(image)
        parts = np.split(state, np.cumsum([piece.size for piece in pieces]))
        scores, writer, offsets = (parts[i].reshape(pieces[i].shape) / units[i] for i in range(3))

        change, kept = 0.0, self._kept[:, None]
        for each, fill in zip(
            table.variables, reconstruct(table, kept * offsets, kept * writer, scores), strict=True
        ):
            for row, weight, new in zip(table.matrix[each.span], fit.weights[each.span], fill, strict=True):
                moved = row[each.gaps] - new
                change += weight**2 * (moved @ moved)
                row[each.gaps] = new
        self._progress = {
            "change": scalar(change / rows / table.encoding.width),
            "inner products of residuals": Part(products),
        }


def column_weights(encoding: Encoding, mean: Floats, variance: Floats, *, scale: bool) -> Floats:
    """From the fixed standardised units to the method's: 1/sd for numbers, 1/√share for levels."""
    # A share relative to the observed one. Only a diverging fit takes it near zero.
    share = np.maximum(1 + mean / np.where(encoding.numeric, 1, encoding.scale), 1e-3)
    if scale:
        return np.asarray(np.where(encoding.numeric, np.maximum(variance, TINY), share) ** -0.5)
    units = np.where(encoding.numeric, encoding.scale, 1)
    # A lighter column would not move the components, and its loadings would be rounding error.
    units = np.maximum(units, 1e-7 * units.max())
    return np.asarray(units * np.where(encoding.numeric, 1, share**-0.5) / np.sqrt(np.mean(units**2)))


def _cross_products(matrix: Floats, probe: Floats | None) -> Floats:
    """matrix · matrixᵀ · probe, by the cheaper route."""
    if probe is None:
        return matrix @ matrix.T
    if 4 * probe.shape[1] > len(matrix) + 20:
        return matrix @ matrix.T @ probe
    # Each block is used twice while it is in the cache.
    blocks = np.array_split(matrix, 1 + min(matrix.size // CACHE_ENTRIES, matrix.shape[1] // 256), axis=1)
    return sum((block @ (probe.T @ block).T for block in blocks), np.zeros(probe.shape))
