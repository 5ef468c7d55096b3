"""A fitted random-intercept model, and how it fills rows with no further round."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.special import softmax

from ...records import Array
from ...schema import Floats, Record
from ..encoding import Encoding, Fills, Table, Variable
from .conditional import Conditional, Patterns, encoded_gaps

# Both in rows for each encoded column: the size from which a group adapts the covariance to
# itself, and the weight that the pooled covariance then keeps.
LARGE_GROUP = 3
POOLED_WEIGHT = 10


@dataclass(frozen=True)
class GroupPosterior:
    means: Floats
    """(P, groups)."""
    covariances: Floats
    """(groups, P, P)."""
    gap_covariances: Floats
    """(groups, P, P): the sum of the rows' conditional covariances."""

    def draw(self, random: np.random.Generator) -> Floats:
        noise = random.standard_normal(self.means.shape)
        return np.asarray(self.means + np.einsum("gij,jg->ig", np.linalg.cholesky(self.covariances), noise))


class GaussianFit(Record):
    """row = group mean + e, where group means are N(mean, between) and e is N(0, within)."""

    method: Literal["gaussian"] = "gaussian"
    mean: Array
    between: Array
    within: Array
    groups: dict[str, Array] = Field(default_factory=dict)
    """The means of this site's groups."""
    own_within: dict[str, Array] = Field(default_factory=dict)
    """For this site's large groups, `within` adapted to their own rows."""

    def posterior(self, table: Table, conditional: Conditional) -> GroupPosterior:
        precision = conditional.precision
        gap_covariances = conditional.covariance_by_group(len(table.labels))
        information = table.sizes[:, None, None] * precision - precision @ gap_covariances @ precision
        covariances = np.asarray(np.linalg.inv(np.linalg.inv(self.between) + information))
        scores = precision @ table.group_sums(conditional.complete(table.matrix - self.mean[:, None]))
        means = self.mean[:, None] + np.einsum("gij,jg->ig", covariances, scores)
        return GroupPosterior(means, covariances, gap_covariances)

    def with_groups(self, table: Table, means: Floats) -> "GaussianFit":
        return self.model_copy(update={"groups": dict(zip(table.labels, means.T, strict=True))})

    def with_drawn_groups(self, table: Table, random: np.random.Generator) -> "GaussianFit":
        if all(label in self.groups for label in table.labels):
            return self
        return self.with_groups(
            table, self._group_means(table, Conditional(Patterns.of(table), self.within), random)
        )

    def means_of(self, table: Table) -> Floats:
        """The pooled mean stands in for an unseen group's."""
        return np.column_stack([self.groups.get(label, self.mean) for label in table.labels])

    def adapted(self, table: Table) -> "GaussianFit":
        """Two EM steps from the pooled covariance toward each large group's own. Nothing is shared."""
        width, own = len(self.mean), {}
        for k in np.flatnonzero(table.sizes >= LARGE_GROUP * width).tolist():
            group, label, within = table.section(k, k + 1), table.labels[k], self.within
            patterns = Patterns.of(group)
            for _ in range(2):
                conditional = Conditional(patterns, within)
                residuals = conditional.complete(group.matrix - self.groups[label][:, None])
                scatter = residuals @ residuals.T + conditional.covariance_by_group(1)[0]
                within = (scatter + POOLED_WEIGHT * width * self.within) / (
                    len(group) + POOLED_WEIGHT * width
                )
            own[label] = within
        return self.model_copy(update={"own_within": own})

    def by_section(self, table: Table) -> Iterator[tuple["GaussianFit", Table]]:
        """Runs of the table's groups, each with the fit that has their covariance."""
        adapted = [k for k, label in enumerate(table.labels) if label in self.own_within]
        for section in table.sections(alone=adapted):
            within = self.own_within.get(section.labels[0], self.within)
            yield self.model_copy(update={"within": within}), section

    def fill(self, table: Table) -> Fills:
        fills = [fit._fill(section) for fit, section in self.by_section(table)]
        return [np.hstack(pieces) for pieces in zip(*fills, strict=True)]

    def _fill(self, table: Table) -> Fills:
        conditional = Conditional(Patterns.of(table), self.within)
        centre = table.by_row(self._group_means(table, conditional))
        completed = conditional.complete(table.matrix - centre) + centre
        return [
            completed[each.span, each.gaps]
            if each.numeric
            else table.encoding.standardised(each, self._chances(table, each, conditional, centre, completed))
            for each in table.variables
        ]

    def draw(self, table: Table, random: np.random.Generator) -> Fills:
        """Draw the categories one column at a time, then the numbers given all of them."""
        table, gaps = table.copy(), encoded_gaps(table)
        conditional = Conditional(Patterns(gaps, table.groups), self.within)
        centre = table.by_row(self._group_means(table, conditional, random))
        for each in table.variables:
            if not each.numeric and len(each.gaps):
                completed = conditional.complete(table.matrix - centre) + centre
                chances = self._chances(table, each, conditional, centre, completed)
                indicators = draw_levels(chances, random)
                table.matrix[each.span, each.gaps] = table.encoding.standardised(each, indicators)
                gaps[each.span] = False
                conditional = Conditional(Patterns(gaps, table.groups), self.within)
        completed = conditional.complete(table.matrix - centre, random) + centre
        return [completed[each.span, each.gaps] for each in table.variables]

    def _group_means(
        self, table: Table, conditional: Conditional, random: np.random.Generator | None = None
    ) -> Floats:
        if all(label in self.groups for label in table.labels):
            return np.column_stack([self.groups[label] for label in table.labels])
        posterior = self.posterior(table, conditional)
        inferred = posterior.means if random is None else posterior.draw(random)
        return np.column_stack(
            [self.groups.get(label, inferred[:, k]) for k, label in enumerate(table.labels)]
        )

    def _chances(
        self, table: Table, variable: Variable, conditional: Conditional, centre: Floats, completed: Floats
    ) -> Floats:
        """(levels, gaps): each level's probability, by linear discriminant imputation.

        Conditional means of indicators stray outside [0, 1] and mask middle levels. Instead, weigh
        the group's share of a level by how much likelier the rest of the row makes its indicator.
        """
        span, gaps, encoding = variable.span, variable.gaps, table.encoding
        levels, scale = np.arange(span.stop - span.start), encoding.scale[span]
        expected = encoding.in_units(variable, completed[span, gaps])
        scores = self._prior_scores(encoding, variable, centre[span, gaps])
        for batch, covariance in conditional.covariances():
            patterns, first = np.nonzero(batch.columns == span.start)
            if len(patterns):
                at = first[:, None] + levels
                block = covariance[patterns[:, None, None], at[:, :, None], at[:, None, :]]
                rows = np.isin(batch.pattern_of_row, patterns)
                precision = np.linalg.inv(block * np.outer(scale, scale))
                precision = precision[np.searchsorted(patterns, batch.pattern_of_row[rows])]
                which = np.searchsorted(gaps, batch.rows[rows])
                pull = np.einsum("rij,jr->ir", precision, expected[:, which])
                scores[:, which] += pull - precision[:, levels, levels].T / 2
        return np.asarray(softmax(scores, axis=0))

    def chances_given_the_rest(
        self, encoding: Encoding, variable: Variable, centre: Floats, expected: Floats, precision: Floats
    ) -> Floats:
        """The same from the groups' means and the conditional normal: one precision, or one for each row."""
        precision = precision / np.outer(encoding.scale[variable.span], encoding.scale[variable.span])
        pulls = (precision @ encoding.in_units(variable, expected).T[:, :, None])[:, :, 0]
        scores = (pulls - np.diagonal(precision, axis1=-2, axis2=-1) / 2).T
        return np.asarray(softmax(scores + self._prior_scores(encoding, variable, centre), axis=0))

    def _prior_scores(self, encoding: Encoding, variable: Variable, centre: Floats) -> Floats:
        span, scale, shares = (
            variable.span,
            encoding.scale[variable.span],
            encoding.in_units(variable, centre),
        )
        prior = np.linalg.inv(self.within[span, span] * np.outer(scale, scale))
        scores = np.log(np.maximum(shares, encoding.centre[span, None] / 100))
        return np.asarray(scores + np.diag(prior)[:, None] / 2 - prior @ shares)

    def has_width(self, width: int) -> bool:
        matrices = [self.between, self.within, *self.own_within.values()]
        return all(each.shape == (width,) for each in [self.mean, *self.groups.values()]) and all(
            each.shape == (width, width) and np.linalg.eigvalsh(each)[0] > 0 for each in matrices
        )

    def between_share(self) -> float:
        return float(np.trace(self.between) / np.trace(self.between + self.within))


def draw_levels(chances: Floats, random: np.random.Generator) -> Floats:
    """Indicators, in the shape of `chances`."""
    return np.eye(len(chances))[
        :, (chances.cumsum(axis=0)[:-1] < random.random(chances.shape[1])).sum(axis=0)
    ]
