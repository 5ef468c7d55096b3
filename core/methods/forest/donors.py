"""Draws that keep each column's shape: skew, spikes, a ceiling, and how it bends with other columns.

A row starts from the gaussian model's draw. Column by column, each gap then takes after a donor, an
observed row in the same leaf of a tree. The tree is grown on a bootstrap sample, so its own
uncertainty is in the draws too.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from ...schema import Floats, Indices
from ..encoding import Fills, Table, Variable
from ..gaussian.fit import GaussianFit, draw_levels
from .trees import grow

MIN_DONORS, MAX_DONORS = 8, 3000
NUMBERS_LEAF, LEVELS_LEAF, MAX_LEAVES = 6, 40, 150
FEATURES_TRIED = 0.8
# In standard deviations: a histogram whose deciles are all this close to normal ones is taken for normal.
NEARLY_NORMAL = 0.35


def draw_from_donors(fit: GaussianFit, table: Table, random: np.random.Generator) -> Fills:
    fit, precision = fit.with_drawn_groups(table, random), np.asarray(np.linalg.inv(fit.within))
    centre, completed = table.by_row(fit.means_of(table)), table.copy()
    completed.write(fit.draw(table, random))
    for each in (each for each in table.variables if len(each.gaps)):
        observed = np.delete(np.arange(len(table)), each.gaps)
        if len(observed) >= (MIN_DONORS if each.numeric else 2 * LEVELS_LEAF):
            donors = random.choice(observed, min(len(observed), MAX_DONORS))
            rows = np.concatenate([donors, each.gaps])
            pulls = precision[each.span] @ (completed.matrix[:, rows] - centre[:, rows])
            expected = completed.matrix[each.span, rows] - np.linalg.solve(
                precision[each.span, each.span], pulls
            )
            draw = _number if each.numeric else _level
            completed.matrix[each.span, each.gaps] = draw(
                fit, completed, each, rows, centre, expected, random
            )
        elif each.numeric:
            completed.matrix[each.span, each.gaps] = _in_pooled_shape(completed, each)
    return [completed.matrix[each.span, each.gaps] for each in table.variables]


def _number(
    fit: GaussianFit,
    table: Table,
    variable: Variable,
    rows: Indices,
    centre: Floats,
    expected: Floats,
    random: np.random.Generator,
) -> Floats:
    """In normal scores, the gap's own linear guess plus its donor's residual. So slopes are not flattened."""
    seen, count = np.delete(table.matrix[variable.span.start], variable.gaps), len(rows) - len(variable.gaps)
    values, ladder = np.sort(seen), ndtri((np.arange(len(seen)) + 0.5) / len(seen))
    given = table.matrix[variable.span.start, rows[:count]]
    # Tied values spread over their stretch of the ladder.
    scores = ladder[random.integers(np.searchsorted(values, given), np.searchsorted(values, given, "right"))]
    guesses = expected[0] / max(values.std(), 1e-6)
    residuals = scores - guesses[:count]
    leaves = _leaves(table, variable, rows, centre, guesses[None], residuals[:, None], NUMBERS_LEAF, random)
    order = np.argsort(leaves[:count], kind="stable")
    first, end = (np.searchsorted(leaves[order], leaves[count:], side) for side in ("left", "right"))
    drawn = guesses[count:] + residuals[order[random.integers(first, end)]]
    beyond = drawn - np.clip(drawn, ladder[0], ladder[-1])
    return np.asarray(np.interp(drawn, ladder, values) + beyond * values.std())


def _level(
    fit: GaussianFit,
    table: Table,
    variable: Variable,
    rows: Indices,
    centre: Floats,
    expected: Floats,
    random: np.random.Generator,
) -> Floats:
    """By the linear chances, moved by how far they miss in the leaf."""
    encoding, count = table.encoding, len(rows) - len(variable.gaps)
    precision = np.asarray(np.linalg.inv(fit.within))[variable.span, variable.span]
    chances = fit.chances_given_the_rest(encoding, variable, centre[variable.span, rows], expected, precision)
    misses = encoding.in_units(variable, table.matrix[variable.span, rows[:count]]) - chances[:, :count]
    leaves = _leaves(table, variable, rows, centre, chances, misses.T, LEVELS_LEAF, random)
    sums = np.array([np.bincount(leaves[:count], each, leaves.max() + 1) for each in misses])
    chances = (
        chances[:, count:]
        + (sums / (np.bincount(leaves[:count], minlength=sums.shape[1]) + LEVELS_LEAF))[:, leaves[count:]]
    )
    chances = np.maximum(chances, 0)
    return encoding.standardised(variable, draw_levels(chances / chances.sum(axis=0), random))


def _leaves(
    table: Table,
    variable: Variable,
    rows: Indices,
    centre: Floats,
    guesses: Floats,
    targets: Floats,
    leaf: int,
    random: np.random.Generator,
) -> Indices:
    """For all `rows`, from a tree of the first of them, which have `targets`."""
    others = table.matrix[:, rows]
    others[variable.span] = centre[variable.span, rows]
    features = np.ascontiguousarray(np.vstack([others, guesses]).T, dtype=np.float32)
    seeded = np.random.RandomState(random.integers(2**32))
    tree = grow(
        features[: len(targets)],
        np.ascontiguousarray(targets),
        max(leaf, len(targets) // MAX_LEAVES),
        FEATURES_TRIED,
        seeded,
    )
    return np.asarray(tree.apply(features))


def _in_pooled_shape(table: Table, variable: Variable) -> Floats:
    """With no donors, the pooled histogram gives the shape, unless it is near the model's own."""
    encoding, drawn = table.encoding, table.matrix[variable.span, variable.gaps]
    profile = encoding.profiles[variable.position]
    if not (histogram := profile.histogram):
        return drawn

    def shaped(scores: Floats) -> Floats:
        numbers = histogram.values_at(ndtr(scores[0]))
        return encoding.standardised(variable, profile.logged(numbers)[None])

    probes = ndtri(np.linspace(0.1, 0.9, 9))[None]
    return shaped(drawn) if np.abs(shaped(probes) - probes).max() > NEARLY_NORMAL else drawn
