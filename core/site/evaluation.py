"""What a site gains by joining: errors on cells that it hides from itself. They are never shared."""

from collections.abc import Sequence

import numpy as np

from ..choice.candidates import max_ranks
from ..choice.holdout import hide_column, hide_scattered, purpose_of
from ..methods.census import Census, take_census
from ..methods.encoding import Encoding
from ..schema import Cells, Floats, Record
from ..study import AUTO, Settings
from ..summary import Steps, run_in_the_clear, together
from .learning import learn

MAX_HIDDEN_COLUMNS = 8


class Error(Record):
    hidden: str
    """Which cells were hidden."""
    imputer: str
    cells: int
    rmse: float | None
    """In pooled standard deviations."""
    wrong: float | None
    """The share of categories."""


def evaluate(
    cells: Cells, encoding: Encoding, settings: Settings, min_count: int, turn: int | None
) -> Steps[list[Error]]:
    """`turn` is the site's place in the roster, or None to hide no whole columns."""
    schema = encoding.table
    visible, reduced = yield from hide_scattered(cells, encoding, purpose_of(settings), min_count)
    # A second census would differ from the first by the hidden cells' own sums.
    joint = yield from learn(visible, schema, settings, min_count, census=Census(reduced, [], []))
    errors = compare(cells, visible, joint.values, encoding, settings)
    positions = [position for position, *_ in encoding.modelled()]
    if turn is None or len(positions) < 2:
        return errors

    # In each trial the sites hide different columns, as far as there are enough.
    starts = np.linspace(0, len(positions), min(len(positions), MAX_HIDDEN_COLUMNS), endpoint=False).astype(
        int
    )
    trials = {f"trial {i}": hide_column(cells, positions[(i + turn) % len(positions)]) for i in starts}
    fits = yield from together(
        "evaluation",
        {
            name: learn(each, schema, settings, min_count, joint.choice.candidate)
            for name, each in trials.items()
        },
    )
    federation = [(trials[name], fit.values) for name, fit in fits.items()]
    means = [(trials[name], impute_means(trials[name], fit.model.encoding)) for name, fit in fits.items()]
    return [
        *errors,
        measure("whole columns", "federation", cells, federation, encoding),
        # A site has nothing to learn a column from once it has lost all of it.
        measure("whole columns", "alone", cells, [], encoding),
        measure("whole columns", "mean", cells, means, encoding),
    ]


def compare(
    cells: Cells, visible: Cells, joint: list[Floats], encoding: Encoding, settings: Settings
) -> list[Error]:
    """The federation's fills of scattered cells, beside the site's own and the mean."""
    guesses = {
        "federation": joint,
        "alone": impute_alone(visible, encoding, settings),
        "mean": impute_means(visible, encoding),
    }
    return [
        measure("10% of cells", name, cells, [(visible, values)], encoding)
        for name, values in guesses.items()
    ]


def impute_alone(cells: Cells, pooled: Encoding, settings: Settings) -> list[Floats]:
    """The same method on this site's rows only. A column that it never observed gets the pooled mean."""
    (census,) = run_in_the_clear([take_census(cells, pooled.table, 0)])
    ranks = {
        level: min(asked, most)
        for level, most in max_ranks(census.encoding).items()
        if (asked := getattr(settings, level)) != AUTO
    }
    (alone,) = run_in_the_clear([learn(cells, pooled.table, settings.model_copy(update=ranks), 0)])
    return impute_means(Cells(alone.values, cells.groups, cells.labels), pooled)


def impute_means(cells: Cells, encoding: Encoding) -> list[Floats]:
    completed = list(cells.values)
    for position, column, profile, _ in encoding.modelled():
        typical = profile.centre[0] if column.numeric else profile.levels[profile.centre.argmax()]
        completed[position] = np.nan_to_num(completed[position], nan=typical)
    return completed


def measure(
    hidden: str, imputer: str, truth: Cells, trials: Sequence[tuple[Cells, list[Floats]]], encoding: Encoding
) -> Error:
    """Each trial is the cells that the imputer saw, and what it made of them."""
    squared, wrong = [np.empty(0)], [np.empty(0)]
    for visible, completed in trials:
        for position, column, profile, _ in encoding.modelled():
            misses = (completed[position] - truth.values[position])[np.isnan(visible.values[position])]
            misses = misses[~np.isnan(misses)]
            if column.numeric:
                squared.append((misses / profile.scale) ** 2)
            else:
                wrong.append(misses != 0)
    numbers, categories = np.concatenate(squared), np.concatenate(wrong)
    return Error(
        hidden=hidden,
        imputer=imputer,
        cells=len(numbers) + len(categories),
        rmse=float(np.sqrt(numbers.mean())) if len(numbers) else None,
        wrong=float(categories.mean()) if len(categories) else None,
    )
