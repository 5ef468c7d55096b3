"""Choosing the model: from the settings, or by a cross-validated race."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..methods.encoding import Encoding, Table
from ..methods.gaussian.prior import DEFAULT_PRIOR
from ..schema import Cells, Floats, Record
from ..study import AUTO, Settings
from ..summary import Part, Steps, Summary, together
from .candidates import Candidate, Fitter, converged, gaussian_fits_in_memory, iterate, max_ranks
from .holdout import hide_scattered

DEFAULT_RANK = 2
RANKS = {"between": (0, 1, 2, 3, 5, 8), "within": (0, 1, 2, 3, 4, 6, 9, 13)}
# With this many rows for each encoded column, the gaussian model has no rival that is worth the rounds.
AMPLE = 10
PRIORS = (0.05, 0.5, 3.0)
# Racing several gaussian models on a wider table would make messages too large.
MAX_RACING_WIDTH = 400
# The worse half drops out after each of these numbers of iterations.
HEATS = (5, 12, 40)
RACE_TOL = 1e-6
# About the standard deviation of two models' difference in loss on one cell, relative to the loss.
LUCK = 1.0
ERRORS = ("numbers", "their squared error", "categories", "wrong categories", "their Brier score")


class Score(Record):
    """A candidate's error on the hidden cells of all sites."""

    candidate: Candidate
    loss: float
    rmse: float | None
    wrong: float | None
    iterations: int
    converged: bool


@dataclass
class Choice:
    candidate: Candidate
    scores: list[Score] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def choose(cells: Cells, encoding: Encoding, settings: Settings, min_count: int) -> Steps[Choice]:
    gaussian = Candidate(method="gaussian", prior=DEFAULT_PRIOR)
    ample = encoding.rows >= AMPLE * encoding.width and gaussian_fits_in_memory(encoding)
    if settings.method == "gaussian" or settings.method == "forest" or (settings.wants_trees and ample):
        return Choice(gaussian)
    options, notices = _rank_options(encoding, settings)
    plain = {level: min(ranks, key=lambda rank: abs(rank - DEFAULT_RANK)) for level, ranks in options.items()}
    default = Candidate(method="svd", between=plain["between"], within=plain["within"])
    if AUTO not in (settings.method, settings.between, settings.within):
        return Choice(default, notices=notices)

    rivals = []
    if settings.method == AUTO and gaussian_fits_in_memory(encoding):
        priors = PRIORS if encoding.width <= MAX_RACING_WIDTH else (DEFAULT_PRIOR,)
        rivals = [Candidate(method="gaussian", prior=prior) for prior in priors]
    visible, encoding = yield from hide_scattered(cells, encoding, f"select {settings.seed or 0}", min_count)
    race = _Race(cells, encoding.encode(visible), settings.model_copy(update={"solver": "power"}))

    # One rank at a time: the two levels hardly interact, and a full grid would cost far more. The
    # between rank goes first, beside the one within component with which fits converge soonest.
    best = default.model_copy(update={"within": min(options["within"], key=lambda rank: abs(rank - 1))})
    for level in ("between", "within"):
        entrants = [best.model_copy(update={level: rank}) for rank in options[level]]
        yield from race.run(entrants + rivals)
        best = min(entrants, key=lambda each: race.scores[each].loss)
    if winner := race.winner():
        return Choice(winner, sorted(race.scores.values(), key=lambda score: score.loss), notices)
    fallback = gaussian if rivals else default
    notices.append(
        f"Cross-validation had too few cells to hide or no model that converged; using {fallback}."
    )
    return Choice(fallback, notices=notices)


def _rank_options(encoding: Encoding, settings: Settings) -> tuple[dict[str, list[int]], list[str]]:
    options, notices = {}, []
    for level, most in max_ranks(encoding).items():
        asked = getattr(settings, level)
        if AUTO in (asked, settings.method):
            options[level] = sorted({min(rank, most) for rank in RANKS[level]})
            continue
        if asked > max(most, DEFAULT_RANK):
            raise InputError(
                f"{asked} {level} components are more than these data allow. Ask for at most {most}, or auto."
            )
        if asked > most:
            notices.append(f"These data allow {most} {level} components, not {asked}; using {most}.")
        options[level] = [min(asked, most)]
    return options, notices


class _Race:
    def __init__(self, truth: Cells, table: Table, settings: Settings) -> None:
        self._truth, self._table, self._settings = truth, table, settings
        self._hidden = 0
        self.scores: dict[Candidate, Score] = {}

    def run(self, candidates: list[Candidate]) -> Steps[None]:
        running = {
            each: each.start(self._table.copy() if each.method == "svd" else self._table, self._settings)
            for each in candidates
            if each not in self.scores
        }
        for iterations in HEATS:
            heats = {str(each): self._heat(each, fitter, iterations) for each, fitter in running.items()}
            yield from together("cross-validation", heats)
            ranked = sorted(running, key=lambda each: self.scores[each].loss)
            leaders = ranked[: max((len(ranked) + 1) // 2, 2)]
            running = {each: running[each] for each in leaders if not self.scores[each].converged}

    def winner(self) -> Candidate | None:
        """A candidate that has not converged may be diverging, however well it scores so far."""
        if not self._hidden:
            return None
        # The gaussian model is usually the better one, so an svd must lead it by more than luck.
        handicaps = {"gaussian": 1, "svd": 1 + LUCK / math.sqrt(self._hidden)}
        finishers = [each for each, score in self.scores.items() if score.converged]
        return min(finishers, key=lambda each: self.scores[each].loss * handicaps[each.method], default=None)

    def _heat(self, candidate: Candidate, fitter: Fitter, iterations: int) -> Steps[None]:
        yield from iterate(fitter, RACE_TOL, iterations)
        rows = self._table.encoding.rows
        totals = yield Summary("errors", {"hidden cells": Part(self._errors(fitter) / rows, ERRORS)})
        numbers, squared, categories, wrong, brier = totals["hidden cells"].tolist()
        self._hidden = round((numbers + categories) * rows)
        self.scores[candidate] = Score(
            candidate=candidate,
            # Rounded, so that the last bits cannot rank equal candidates differently pooled and federated.
            loss=round((squared + brier) / (numbers + categories), 9) if numbers + categories else 0,
            rmse=(squared / numbers) ** 0.5 if numbers else None,
            wrong=wrong / categories if categories else None,
            iterations=len(fitter.changes),
            converged=converged(fitter, RACE_TOL),
        )

    def _errors(self, fitter: Fitter) -> Floats:
        table, encoding, errors = self._table, self._table.encoding, np.zeros(len(ERRORS))
        for each, fill in zip(table.variables, fitter.result().fill(table), strict=True):
            truth = self._truth.values[each.position][table.places(each.gaps)]
            if each.numeric:
                misses = (fill - encoding.standardised(each, truth[None]))[0, truth == truth]
                errors[:2] += len(misses), misses @ misses
            else:
                indicators = truth == np.array(encoding.profiles[each.position].levels)[:, None]
                hidden = indicators.any(axis=0)
                chances = np.maximum(encoding.in_units(each, fill)[:, hidden], 1e-12)
                brier = np.sum((chances / chances.sum(axis=0) - indicators[:, hidden]) ** 2)
                wrong = np.sum(chances.argmax(axis=0) != indicators[:, hidden].argmax(axis=0))
                errors[2:] += hidden.sum(), wrong, brier
        return errors
