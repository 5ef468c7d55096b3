"""Draws that carry what the analyses look for, after Bartlett, Seaman, White and Carpenter (2015).

A gap in a covariate is offered candidates from the shared model, blind to the outcomes, and takes one
by the outcomes' likelihood. So interactions, curves, hazards and sites' own slopes reach the draws.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ...methods.encoding import Variable
from ...methods.gaussian.fit import GaussianFit, draw_levels
from ...methods.model import Model
from ...methods.possible import made_possible
from ...randomness import shared_stream
from ...schema import Cells, Floats, Indices
from ...summary import Steps, together
from ..families import log_likelihoods, mean_and_variance
from ..newton import KIND
from .parameters import Drawn, OutcomeModel

Draws = list[list[Floats]]

SWEEPS = 7
# Until then, a site with many gaps would seem to have slopes of its own, and would keep them.
SWEEPS_WITH_JOINT_SLOPES = 4
CANDIDATES = 12
MIN_DONORS, NEIGHBOURS = 40, 10


def made_compatible(
    chains: Sequence["Chain"], draws: Draws, models: Sequence[OutcomeModel], random: np.random.Generator
) -> Steps[Draws]:
    """One chain for each draw. They share their rounds, and all that is summed but their scores."""
    starts = [each.estimate for each in models]
    seed = f"{sum(each.rows for each in starts):.0f} {starts[0].dispersion:.3g} {starts[0].beta[0]:.3g}"
    shared = shared_stream("coefficients", seed)
    for number in range(SWEEPS):
        for each in models:
            each.look_at(draws)
        if number:  # The first sweep has the fit to the filled table.
            own_slopes = number >= SWEEPS_WITH_JOINT_SLOPES
            yield from together(KIND, {str(each.formula.response): each.refit(own_slopes) for each in models})
        draws = [
            chain.sweep(values, [each.draw(m, shared, random) for each in models])
            for m, (chain, values) in enumerate(zip(chains, draws, strict=True))
        ]
    return draws


class Chain:
    """One draw's data augmentation."""

    def __init__(self, model: Model, cells: Cells, fit: GaussianFit, random: np.random.Generator) -> None:
        self._model, self._cells, self._random = model, cells, random
        self._table = model.encoding.encode(cells)
        self._fit = fit.with_drawn_groups(self._table, random)
        self._centre = self._fit.means_of(self._table)[:, cells.groups]
        self._absent = [
            each for each in self._table.variables if each.numeric and len(each.gaps) == len(cells)
        ]
        self._other_means = [
            fit.with_drawn_groups(self._table, random).means_of(self._table)
            for _ in range(CANDIDATES if self._absent else 0)
        ]

    def sweep(self, values: list[Floats], drawn: list[Drawn]) -> list[Floats]:
        hidden = {at for each in drawn for at in each.formula.outcomes}
        encoding, values, cells = self._model.encoding, list(values), self._cells
        in_order = replace(cells, values=values, groups=0 * cells.groups, labels=("",), blank=None)
        inputs = {at for each in drawn for at in each.formula.inputs} - hidden
        seen = np.repeat(
            [each.position not in hidden for each in self._table.variables],
            [each.span.stop - each.span.start for each in self._table.variables],
        )
        precision = np.zeros_like(self._fit.within)
        precision[np.ix_(seen, seen)] = np.linalg.inv(self._fit.within[np.ix_(seen, seen)])
        for variable in (each for each in self._absent if each.position in inputs):
            values[variable.position] = self._moved_as_a_whole(
                variable, encoding.encode(in_order).matrix[variable.span.start], values, drawn
            )
        for variable in self._table.variables:
            at = variable.position
            rows = np.flatnonzero(np.isnan(cells.values[at]) & ~np.isnan(values[at]))
            if at in inputs and len(rows) and not encoding.profiles[at].per_group:
                matrix = encoding.encode(in_order).matrix
                offers = np.vstack(
                    [values[at][rows], self._offers(variable, rows, matrix, precision, values[at])]
                )
                values[at] = values[at].copy()
                values[at][rows] = self._choose(offers, at, rows, values, drawn)
        for each in drawn:
            self._redraw_outcome(each, values, drawn)
        return self._model.with_rules(cells, values)

    def _moved_as_a_whole(
        self, variable: Variable, encoded: Floats, values: list[Floats], drawn: list[Drawn]
    ) -> Floats:
        """The mean of a column that this site lacks shows in the slopes of the terms it interacts with."""
        at, j, everyone = variable.position, variable.span.start, np.arange(len(encoded))
        centres = [means[j, self._cells.groups] for means in self._other_means]
        offers = [
            self._in_units(variable, encoded + each - self._centre[j])[0] + 0 * values[at] for each in centres
        ]
        weights, moves = np.zeros(len(offers)), np.zeros((len(offers), len(drawn)))
        for m, model in enumerate(drawn):
            y, before = model.predictors(values, everyone)
            rows = np.isfinite(y + before)
            for k, offer in enumerate(offers if rows.any() and at in model.formula.inputs else ()):
                _, after = model.predictors([*values[:at], offer, *values[at + 1 :]], everyone)
                moves[k, m] = np.mean((after - before)[rows])  # The site's intercept takes this up.
                terms = log_likelihoods(model.formula.family, y, after - moves[k, m], model.dispersion)
                weights[k] += terms[rows].sum()
        if not np.isfinite(weights).all():
            return values[at]
        chosen = self._random.choice(len(offers), p=softmax(weights))
        self._centre[j] = centres[chosen]
        for model, move in zip(drawn, moves[chosen], strict=True):
            model.baseline[:] -= move
        return np.asarray(offers[chosen])

    def _offers(
        self, variable: Variable, rows: Indices, matrix: Floats, precision: Floats, current: Floats
    ) -> Floats:
        """(candidates, rows): numbers or levels, given the rest of the row but not the outcomes."""
        encoding, random, span = self._model.encoding, self._random, variable.span
        profile, block = encoding.profiles[variable.position], precision[span, span]
        expected = matrix[span] - np.linalg.solve(block, precision[span] @ (matrix - self._centre))
        if not variable.numeric:
            chances = self._fit.chances_given_the_rest(
                encoding, variable, self._centre[span, rows], expected[:, rows], block
            )
            levels = draw_levels(np.tile(chances, CANDIDATES), random).argmax(axis=0)
            return np.asarray(np.take(profile.levels, levels).reshape(CANDIDATES, -1), dtype=float)
        guesses, donors = expected[0], np.flatnonzero(current == current)
        if len(donors) - len(rows) >= MIN_DONORS and not self._model.raw:
            # Filled rows are donors too: the observed ones alone may have been selected by the outcome.
            donors = donors[np.argsort(guesses[donors])]
            near = np.searchsorted(guesses[donors], guesses[rows]) + random.integers(
                -NEIGHBOURS, NEIGHBOURS, (CANDIDATES, len(rows))
            )
            picks = donors[len(donors) - 1 - np.abs(len(donors) - 1 - np.abs(near))]
            free = ~np.isin(current[picks], profile.values or profile.range or ())
            drawn = matrix[span.start, picks] + free * (guesses[rows] - guesses[picks])
        else:
            drawn = guesses[rows] + random.standard_normal((CANDIDATES, len(rows))) / np.sqrt(block[0])
        return self._in_units(variable, drawn)

    def _in_units(self, variable: Variable, encoded: Floats) -> Floats:
        encoding, at = self._model.encoding, variable.position
        numbers = encoding.profiles[at].unlogged(encoding.in_units(variable, encoded))
        if self._model.raw:
            return numbers
        return made_possible(numbers, encoding.table.columns[at], encoding.profiles[at])

    def _choose(
        self, offers: Floats, position: int, rows: Indices, values: list[Floats], drawn: list[Drawn]
    ) -> Floats:
        everyone, weights = np.tile(rows, len(offers)), np.zeros(offers.size)
        tried = [offers.ravel() if at == position else each[everyone] for at, each in enumerate(values)]
        for each in (each for each in drawn if position in each.formula.inputs):
            weights += log_likelihoods(
                each.formula.family, *each.predictors(tried, everyone), each.dispersion
            )
        # The first offer is the value as it stands. Where the outcome says nothing of it, it stays.
        weights = np.nan_to_num(weights.reshape(offers.shape), nan=-1e300)
        weights[0] = np.maximum(weights[0], -1e299)
        return np.asarray(np.sum(offers * draw_levels(softmax(weights, axis=0), self._random), axis=0))

    def _redraw_outcome(self, drawn: Drawn, values: list[Floats], all_drawn: list[Drawn]) -> None:
        """From its own model, if the response is a plain column that no other model takes in."""
        formula, encoding, random = drawn.formula, self._model.encoding, self._random
        at = min(formula.outcomes)
        column, rows = encoding.table.columns[at], np.flatnonzero(np.isnan(self._cells.values[at]))
        plain = formula.response.kind == "name" and (column.numeric or formula.family == "binomial")
        if not (plain and len(rows)) or any(at in each.formula.inputs for each in all_drawn):
            return
        _, predictor = drawn.predictors([each[rows] for each in values], rows)
        rows, (mean, _) = (
            rows[np.isfinite(predictor)],
            mean_and_variance(formula.family, predictor[np.isfinite(predictor)]),
        )
        if formula.family == "gaussian":
            outcome = mean + drawn.dispersion**0.5 * random.standard_normal(len(mean))
        else:
            counts = random.binomial(1, mean) if formula.family == "binomial" else random.poisson(mean)
            outcome = np.asarray(counts, dtype=float)
        values[at] = values[at].copy()
        tidy = column.numeric and not self._model.raw
        values[at][rows] = made_possible(outcome, column, encoding.profiles[at]) if tidy else outcome
