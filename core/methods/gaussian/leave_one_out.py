"""What the model would have filled in for each observed cell, had that cell alone been a gap.

With precision matrix K, a cell misses its prediction by inv(K[cell, cell]) · (K · residuals)[cell]. So one
pass serves for all cells. The cell's leverage on its group's mean is then taken out, as for PRESS residuals.
"""

import numpy as np

from ...schema import Floats
from ..encoding import Table, Variable
from .conditional import Conditional, Patterns
from .fit import GaussianFit


def leave_one_out(fit: GaussianFit, table: Table) -> Floats:
    """In the shape and the units of the table's matrix. Entries at its gaps mean nothing."""
    return np.hstack([_of_section(own, section) for own, section in fit.by_section(table)])


def _of_section(fit: GaussianFit, table: Table) -> Floats:
    patterns, encoding = Patterns.of(table), table.encoding
    conditional = Conditional(patterns, fit.within)
    groups, precision = fit.posterior(table, conditional), conditional.precision
    centres = table.by_row(groups.means)
    scores = precision @ conditional.complete(table.matrix - centres)
    predictions = np.zeros_like(table.matrix)
    for each in table.variables:
        span, rows = each.span, np.flatnonzero(patterns.seen[each.span.start])
        own, group = _precisions(conditional, each, len(table))[rows], table.groups[rows]
        slopes = np.linalg.solve(precision[span, span], precision[span])
        influence = groups.covariances @ slopes.T
        leverage = own @ (slopes @ influence)[group] @ own
        misses = np.linalg.solve(own - leverage, scores[span, rows].T[:, :, None])
        expected = table.matrix[span, rows] - misses[:, :, 0].T
        if not each.numeric:
            centre = centres[span, rows] - (influence[group, span] @ own @ misses)[:, :, 0].T
            chances = fit.chances_given_the_rest(encoding, each, centre, expected, own)
            expected = encoding.standardised(each, chances)
        predictions[span, rows] = expected
    return predictions


def _precisions(conditional: Conditional, variable: Variable, rows: int) -> Floats:
    """(rows, levels, levels): of the variable, given the row's other observed cells."""
    links = conditional.precision[:, variable.span]
    precisions = np.tile(links[variable.span], (rows, 1, 1))
    for batch, covariance in conditional.covariances():
        to_gaps = links[batch.columns]
        precisions[batch.rows] -= batch.by_row(to_gaps.transpose(0, 2, 1) @ covariance @ to_gaps)
    return precisions
