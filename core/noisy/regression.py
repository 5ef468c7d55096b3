"""A regression under noisy totals: Newton's method on clipped scores, with each row's gaps integrated out.

A site's own draws depend on all its rows, and so have no bounded sensitivity. Instead each row weighs
candidates from the shared model by its own likelihood, which is Kim's (2011) fractional imputation.
"""

import math

import numpy as np
from scipy.special import softmax

from ..analyses import rubin
from ..analyses.answer import Answer, Table
from ..analyses.families import is_possible, log_likelihoods, mean_and_variance
from ..analyses.outcomes import goes_with_the_outcome
from ..methods.encoding import Encoding
from ..privacy.mechanism import Mechanism
from ..privacy.queries import Query, Scatter, Sum
from ..randomness import shared_stream
from ..schema import Cells, Flags, Floats
from ..study.analysis import Analysis
from ..study.formula import Design, Formula
from ..summary import Steps
from .covariance import denoised
from .rows import FAR, Rows, Whitener
from .shared import Coefficients, Moments

CANDIDATES = 16
# Shares of an analysis's budget: of each round; and within a round, of its queries.
ROUNDS = (0.05, 0.06, 0.08, 0.11, 0.15, 0.25, 0.3)
SCORE, INFORMATION, INTERCEPT, RESIDUALS = 0.6, 0.17, 0.18, 0.049
AVERAGED = 3
SYNTHETIC_ROWS = 2000


class NoisyFit:
    """Works on terms that are centred and whitened by what is public or already noised."""

    @classmethod
    def of(cls, analysis: Analysis, cells: Cells, rows: Rows, moments: Moments) -> "NoisyFit | None":
        """None if one of its columns is lost in the noise."""
        formula, known = (
            Formula.of(analysis, rows.table.encoding.table),
            {each.position for each in rows.table.variables},
        )
        return (
            cls(analysis.name, formula, cells, rows, moments)
            if formula.inputs | formula.outcomes <= known
            else None
        )

    def __init__(self, name: str, formula: Formula, cells: Cells, rows: Rows, moments: Moments) -> None:
        self.name, self._formula, encoding = name, formula, rows.table.encoding
        whitener = Whitener(encoding, moments.within)
        self._designs = _candidates(formula, cells, rows, moments, whitener)
        scatter = shared_stream("synthetic rows").standard_normal((encoding.width, SYNTHETIC_ROWS))
        self._synthetic = moments.mean[:, None] + whitener.colour @ scatter
        self._encoding, self._between = encoding, moments.between
        self._start(self._design_of_synthetic_rows())
        self._doubt = 0.1
        self._estimates: list[tuple[Floats, Floats]] = []

    def _design_of_synthetic_rows(self, shift: Floats | float = 0) -> Design:
        return self._formula.design(_in_units(self._encoding, (self._synthetic.T + shift).T))

    def _start(self, synthetic: Design) -> None:
        synthetic = synthetic.subset(synthetic.complete_rows())
        formula, x, y = self._formula, synthetic.x, synthetic.y
        self._centre = x.mean(axis=1) * (not formula.common_intercept)
        spread = np.sqrt(np.mean((x - self._centre[:, None]) ** 2, axis=1))
        self._scale = np.where(spread > 0, spread, 1)
        mean = level = float(y.mean())
        if formula.family == "binomial":
            mean = min(max(mean, 0.01), 0.99)
            level = math.log(mean / (1 - mean))
        elif formula.family == "poisson":
            mean = max(mean, 0.01)
            level = math.log(mean / np.exp(np.clip(synthetic.offset, -FAR, FAR)).mean())
        self._dispersion = max(float(y.var()), 1e-300) if formula.family == "gaussian" else 1.0
        self._weight = {"gaussian": 1 / self._dispersion, "binomial": mean * (1 - mean)}.get(
            formula.family, mean
        )
        terms = (x - self._centre[:, None]) / self._scale[:, None]
        self._information = self._weight * (terms @ terms.T / len(y) + 1e-3 * np.eye(len(x)))
        self._beta, self._intercept, self._own_centre = np.zeros(len(x)), level, np.zeros(len(x))
        if formula.common_intercept:
            self._beta[0], self._intercept = level, 0.0

    def queries(self, mechanism: Mechanism, share: float, patients: float) -> dict[str, Query]:
        whiten, size, labels = _root(self._information, -0.5), len(self._beta), self._formula.labels
        if not self._formula.common_intercept:
            self._move_intercept(mechanism, share * INTERCEPT, whiten)
        terms, misses, _, chances = self._rows()
        scores = whiten @ np.einsum("kpn,kn->pn", terms - self._own_centre[:, None], chances * misses)
        # Clipping biases the estimate, so as little is clipped as the noise allows.
        room = 0.5 * math.sqrt(patients) / mechanism.noise(share * SCORE / ROUNDS[0] * ROUNDS[-1])
        bound = float(np.clip(room, 3 * math.sqrt(size), 8 * math.sqrt(size)))
        squares = np.sum(chances * misses**2, axis=0)[None] * self._dispersion
        return {
            "score": Sum(scores, bound, share=share * SCORE, labels=labels),
            "information": Scatter(
                scores, bound**2 / 2, 0 * scores, share=share * INFORMATION, labels=labels
            ),
            "squared residuals": Sum(np.vstack([squares, chances.sum(axis=0)]), 8, share=share * RESIDUALS),
        }

    def update(self, totals: dict[str, Floats], noises: dict[str, float], patients: float) -> None:
        colour, size = _root(self._information, 0.5), len(self._beta)
        surprise = denoised(
            totals["information"] / patients - np.eye(size), noises["information"] / patients / 2**0.5, size
        )
        self._information = colour @ _root(np.eye(size) + surprise, 1, floor=0.3) @ colour
        to_step = np.linalg.solve(self._information, colour) / patients
        step = to_step @ totals["score"]
        step /= max(math.sqrt(step @ self._information @ step), 1)
        self._beta = self._beta + step
        self._intercept -= float(step @ self._own_centre)
        self._estimates.append((self._beta, to_step @ to_step.T * noises["score"] ** 2))
        if self._formula.family == "gaussian":
            squares, rows = totals["squared residuals"]
            ratio = float(np.clip(squares / max(rows, 1) - step @ self._information @ step, 0.25, 4))
            self._dispersion, self._weight = self._dispersion * ratio, self._weight / ratio
            self._information = self._information / ratio

    def result(self, patients: float, sites: int) -> Coefficients:
        """The last rounds share their sampling error, and their noise averages out."""
        betas, noises = zip(*self._estimates[-AVERAGED:], strict=True)
        weights = np.array(ROUNDS[-AVERAGED:]) / sum(ROUNDS[-AVERAGED:])
        covariance = np.linalg.inv(self._information) / patients + np.tensordot(
            weights**2, np.array(noises), 1
        )
        beta = weights @ np.array(betas) / self._scale
        covariance = covariance / np.outer(self._scale, self._scale) + self._doubt_of_absent_columns(
            beta, sites
        )
        return Coefficients(beta=beta, covariance=covariance, patients=patients)

    def _doubt_of_absent_columns(self, beta: Floats, sites: int) -> Floats:
        """A site that lacks a column has an unknown mean in it, which moves the terms it interacts with.

        Which sites lack it is not released, so as many are assumed to as its gaps allow.
        """
        encoding, doubt = self._encoding, np.zeros((len(beta), len(beta)))
        lacking = np.floor((1 - encoding.observed_shares) * sites + 0.1).clip(0)
        before = self._design_of_synthetic_rows().x
        for shift in np.diag(np.sqrt(self._between * lacking) / sites)[lacking > 0]:
            moves = beta @ (self._design_of_synthetic_rows(shift).x - before)
            rows = np.isfinite(moves)
            terms = (before[:, rows] - self._centre[:, None]) / self._scale[:, None]
            bias = np.linalg.lstsq(terms.T, moves[rows])[0] / self._scale
            doubt += np.outer(bias, bias)
        return doubt

    def _rows(self) -> tuple[Floats, Floats, Floats, Floats]:
        """By candidate and row: the terms, the residual and variance over the dispersion, and the chance."""
        family, (x, y, offset, usable) = self._formula.family, self._designs
        terms = np.clip((x - self._centre[:, None]) / self._scale[:, None], -FAR, FAR)
        predictor = self._beta @ terms + offset + self._intercept
        mean, variance = mean_and_variance(family, predictor)
        chances = usable * softmax(
            np.where(usable, log_likelihoods(family, y, predictor, self._dispersion), -1e300), axis=0
        )
        return terms, (y - mean) / self._dispersion, variance / self._dispersion, chances

    def _move_intercept(self, mechanism: Mechanism, share: float, whiten: Floats) -> None:
        """With the terms centred at the site too, an error in its intercept hardly reaches the slopes."""
        terms, misses, variances, chances = self._rows()
        weights, root, size = chances * variances / self._weight, math.sqrt(self._weight), len(self._beta)
        offsets = (
            root
            * whiten
            @ np.einsum("kpn,kn->pn", terms - self._own_centre[:, None], weights)
            / math.sqrt(size)
        )
        query = Sum(
            np.vstack([weights.sum(axis=0), np.sum(chances * misses, axis=0) / root, offsets]), 4, share=share
        )
        sums, noise = mechanism.keep("own intercept", query), 4 * mechanism.noise(share, kept=True)
        count = max(sums[0], 0)
        gain = count / (count**2 + noise**2 / self._doubt)
        self._intercept += float(np.clip(sums[1] * gain, -3, 3)) / root
        self._own_centre = (
            self._own_centre + np.linalg.solve(whiten, sums[2:]) * gain * math.sqrt(size) / root
        )
        self._doubt = self._doubt * (1 - gain * count) + 0.002


def fit_noisily(fits: list[NoisyFit], mechanism: Mechanism, share: float, patients: float) -> Steps[None]:
    for part in ROUNDS if fits else ():
        queries = {each.name: each.queries(mechanism, share * part / len(fits), patients) for each in fits}
        named = {
            f"analysis {name}: {key}": query for name, own in queries.items() for key, query in own.items()
        }
        totals = yield from mechanism.release("noisy regression", named)
        for each in fits:
            own = queries[each.name]
            noises = {key: query.sensitivity * mechanism.noise(query.share) for key, query in own.items()}
            each.update({key: totals[f"analysis {each.name}: {key}"] for key in own}, noises, patients)


def noisy_answer(analysis: Analysis, labels: list[str], found: Coefficients | None, own: Table) -> Answer:
    if found is None or len(found.beta) != len(labels):
        error = (
            "Too few patients have budget left for it, or one of its columns is lost in the noise. Wait for "
            "more patients, or raise epsilon."
        )
        return Answer(analysis=analysis, error=error)
    table = rubin.pool(
        labels, found.beta[None], np.diag(found.covariance)[None], max(found.patients - len(labels), 1)
    )
    note = (
        "The intervals and the number of rows include the noise. Complete cases and heterogeneity would "
        "need releases of their own."
    )
    return Answer(analysis=analysis, notes=(note,), rows=round(found.patients), pooled=table, own=own)


def _candidates(
    formula: Formula, cells: Cells, rows: Rows, moments: Moments, whitener: Whitener
) -> tuple[Floats, Floats, Floats, Flags]:
    """(candidates, terms, rows), and the outcome, the offset and whether each can be used."""
    encoding = rows.table.encoding
    related = goes_with_the_outcome(formula, encoding, moments.within, moments.worth + 1)
    blind = rows.without({*formula.outcomes, *related})
    expected = (
        blind.residuals(moments.mean, whitener) + moments.mean[:, None] + rows.table.by_row(rows.offsets)
    )
    designs = []
    for _ in range(CANDIDATES // 2):
        doubts = blind.doubts(whitener)
        for drawn in (_in_units(encoding, expected + sign * doubts) for sign in (1, -1)):
            values = list(cells.values)
            for at in formula.inputs:
                column, seen = encoding.table.columns[at], cells.values[at]
                kept = ~np.isnan(seen) | column.no_fill | (cells.blank or {}).get(at, False)
                seen = (
                    seen
                    if column.numeric
                    else np.where(np.isnan(seen), np.nan, seen == np.arange(column.width)[:, None])
                )
                values[at] = np.where(kept, seen, drawn[at])
            designs.append(formula.design(values))
    x, y, offset = (
        np.array([each.x for each in designs]),
        designs[0].y,
        np.array([each.offset for each in designs]),
    )
    usable = np.isfinite(x.sum(axis=1) + y + offset) & is_possible(formula.family, y)
    return np.nan_to_num(x), np.clip(np.nan_to_num(y), -1e30, 1e30), np.nan_to_num(offset), usable


def _in_units(encoding: Encoding, matrix: Floats) -> list[Floats]:
    """Categories come as memberships, which keep the model's means and covariances."""
    units = matrix * encoding.scale[:, None] + encoding.centre[:, None]
    values = [np.full(matrix.shape[1], np.nan)] * len(encoding.profiles)
    for at, column, profile, span in encoding.modelled():
        values[at] = (
            profile.unlogged(units[span.start])
            if column.numeric
            else np.eye(column.width)[:, profile.levels] @ units[span]
        )
    return values


def _root(matrix: Floats, power: float, floor: float = 1e-300) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, floor) ** power) @ vectors.T)
