"""What a site can work out from the totals that it is sent, with the guards off and on."""

import numpy as np
import pandas as pd
import pytest
from stats_tables import METHODS, NUMBERS, federate, heart, mixed, rmse, with_gaps

from cipherfill.core.cells.parsing import locate_in, parse
from cipherfill.core.methods.gaussian import fitter as gaussian
from cipherfill.core.methods.svd.fitter import SvdFitter

TRUTH = mixed(sizes=(60, 60, 60, 60))
PATIENT = 100
SECRETS = ["x2", "x3", "x4"]
ROW = TRUTH.loc[PATIENT, SECRETS].to_numpy(float)
SPREAD = TRUTH[SECRETS].std().to_numpy()
both_solvers = pytest.mark.parametrize("solver", ["power", "gram"])


def without(frame, column, rows):
    return frame.assign(**{column: frame[column].mask(frame.index.isin(rows))})


# Many patients lack x1, so the totals move whether or not the guards are on.
GAPPY = without(TRUTH, "x1", range(1, 240, 8))


class Onlooker:
    """A site's view of a run: the totals, and the probes, which every site derives from them."""

    def __init__(self, frame, min_count, **settings):
        scatter, probes = SvdFitter._scatter, []

        def watched(fitter, level, probe):
            if fitter._table.labels == ("s0",):
                probes.append(np.eye(len(fitter._table.matrix)) if probe is None else probe)
            return scatter(fitter, level, probe)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(SvdFitter, "_scatter", watched)
            run = federate(frame, min_count, **settings)
        self.encoding = run.learned.model.encoding
        self.totals = [
            totals
            for summary, totals in run.rounds
            if summary.kind not in ("counts", "means", "spreads", "histograms")
        ]
        self.probes = [{"between": b, "within": w} for b, w in zip(probes[::2], probes[1::2], strict=True)]
        self.secrets = [self.encoding.labels.index(name) for name in SECRETS]

    def in_units(self, secrets):
        return secrets * self.encoding.scale[self.secrets] + self.encoding.centre[self.secrets]

    def first_scatter(self, level):
        """The first probe is wide enough to pin down a small matrix."""
        product = self.totals[0][level]
        if np.array_equal(self.probes[0][level], np.eye(len(product))):
            return product
        return product @ np.linalg.pinv(self.probes[0][level].T @ product, 1e-10) @ product.T

    def cross_products(self):
        if not self.probes:
            return self.totals[0][gaussian.BETWEEN] + self.totals[0][gaussian.WITHIN]
        return self.first_scatter("between") + self.first_scatter("within")

    def change(self, step):
        """Since the first round: of the secret columns' cross-products with x0, the first column."""
        change = 0
        for level, probe in self.probes[step].items():
            moved = (self.totals[step][level] - self.first_scatter(level) @ probe)[self.secrets]
            change += np.linalg.lstsq(probe[:2].T, moved.T)[0][0]
        return change

    def row_with_the_gap(self):
        shift = self.totals[1]["mean"][0] - self.totals[0]["mean"][0]
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.in_units(self.change(1) / shift)

    def row_outside(self, levels):
        """Everyone's sum, less that of the patients with one of these levels."""
        at = [self.encoding.labels.index(level) for level in levels]
        return self.in_units(
            -self.encoding.rows * self.encoding.scale[at] @ self.cross_products()[at][:, self.secrets]
        )


def is_recovered(guess, tolerance):
    return bool((np.abs(guess - ROW) < tolerance * SPREAD).all())


@both_solvers
def test_a_lone_gap_gives_the_row_away_unless_guarded(solver):
    frame = without(GAPPY, "x0", [PATIENT])
    assert is_recovered(Onlooker(frame, 0, solver=solver).row_with_the_gap(), 1e-8)
    guarded = Onlooker(frame, 5, solver=solver)
    assert not is_recovered(guarded.row_with_the_gap(), 0.5)
    assert max(np.abs(guarded.change(step)).max() for step in range(len(guarded.totals))) < 1e-12


# The gaussian totals are taken about shrunken group means, which blurs the row a little.
@pytest.mark.parametrize(("method", "tolerance"), [("power", 1e-8), ("gram", 1e-8), ("gaussian", 0.1)])
def test_a_lone_level_gives_the_row_away_unless_guarded(method, tolerance):
    frame = GAPPY.assign(c0=GAPPY.c0.mask(GAPPY.index == PATIENT, "rare"))
    off, on = (Onlooker(frame, count, **METHODS[method]).row_outside(["c0=no", "c0=yes"]) for count in (0, 5))
    assert is_recovered(off, tolerance)
    assert not is_recovered(on, 0.5)


@pytest.mark.parametrize("column", ["x0", "c0"])
def test_a_held_gap_leaves_no_trace_in_the_fractions_of_the_totals(column):
    """Whole numbers have whole cross-products. A gap held at the mean would add mean × row to them."""
    frame = without(TRUTH.assign(**(10 * TRUTH[NUMBERS]).round()), column, [PATIENT])
    view = Onlooker(frame, 5, solver="gram")
    centre, scale = view.encoding.centre, view.encoding.scale
    drift = np.outer(view.totals[0]["mean"] * scale, centre)
    sums = len(frame) * (
        view.cross_products() * np.outer(scale, scale) + drift + drift.T + np.outer(centre, centre)
    )
    np.testing.assert_allclose(sums, sums.round(), rtol=0, atol=1e-4)


def test_five_gaps_pass_the_guard_and_still_let_a_known_row_be_recognised():
    """A known weakness: every change in the totals is a combination of those five patients' rows."""
    frame = pd.concat([TRUTH, mixed(1, (240,))[NUMBERS].add_prefix("more ")], axis=1)
    rows = [3, 70, PATIENT, 150, 200]
    view = Onlooker(without(frame, "x0", rows), 5, solver="gram")
    scatters = np.array([(each["between"] + each["within"])[0, 1:] for each in view.totals])
    changes = np.linalg.svd(scatters - scatters[0])[2][: len(rows)]
    suspects = view.encoding.encode(parse(frame, view.encoding.table, locate_in("suspects"))).matrix[1:]
    distances = np.linalg.norm(suspects - changes.T @ changes @ suspects, axis=0)
    assert np.flatnonzero(distances < 1e-3).tolist() == rows


@pytest.mark.parametrize(
    ("values", "action", "filling"),
    [
        ({0: 2.5, 1: 2.5, 2: 2.5}, "left out", 2.5),
        (dict.fromkeys(range(230), 0.0) | {PATIENT: 8.0}, "left out", 0),
        (dict.fromkeys(range(230), 1.0) | {PATIENT: 0.0}, "left out", 1),
        (dict.fromkeys(range(230), 15.0) | {PATIENT: 3.0}, "left out", 15),
        (dict.fromkeys(range(230), "usual") | {PATIENT: "rare"}, "rare levels left out", "usual"),
    ],
)
def test_a_column_that_singles_patients_out_is_only_counted(values, action, filling):
    frame = GAPPY.assign(k=pd.Series(values))
    run = federate(frame, 5)
    assert [(each.column, each.action) for each in run.learned.census.actions] == [("k", action)]
    labels = [
        label for summary, _ in run.rounds[1:] for part in summary.parts.values() for label in part.labels
    ]
    assert not any(label.startswith("k") for label in labels)
    filled = run.completed().k
    assert set(filled[frame.k.isna()].dropna()) == {filling}
    assert filled[frame.k.notna()].tolist() == frame.k.dropna().tolist()


@pytest.mark.parametrize("method", METHODS)
def test_guarded_cells_are_still_imputed(method):
    frame = without(GAPPY, "x0", [PATIENT, 7])
    frame.loc[3, "c1"] = "rare"
    run = federate(frame, 5, pooled=True, **METHODS[method])
    actions = {(each.column, each.action) for each in run.learned.census.actions}
    assert actions == {("x0", "gaps held"), ("c1", "gaps held"), ("c1", "rare levels left out")}
    assert "'rare'" not in repr(run.learned.census.actions)
    completed, unguarded = run.completed(), federate(frame, 0, pooled=True, **METHODS[method]).completed()
    assert completed.c1[3] == "rare"
    np.testing.assert_allclose(completed.x0, unguarded.x0, atol=0.2 * TRUTH.x0.std())


def test_cross_validation_hides_no_cells_where_they_would_be_few():
    frame = GAPPY.assign(k=TRUTH.x0[:12])
    errors = federate(frame[["k", "site"]], 5, pooled=True, evaluate=True).imputations[0].errors
    assert [error.cells for error in errors] == [0, 0, 0]


@pytest.mark.parametrize("method", ["svd", "gaussian"])
def test_guards_cost_under_one_percent_on_heart(method):
    truth = heart()
    numbers, categories = truth.select_dtypes("number").columns, truth.select_dtypes(exclude="number").columns
    errors = np.zeros((2, 2))
    for seed in range(3):
        # Hiding cells of `restecg` would give it too many gaps for the guard to act.
        gappy = with_gaps(truth, 0.1, seed).assign(restecg=truth.restecg)
        for row, min_count in zip(errors, (0, 5), strict=True):
            run = federate(gappy, min_count, pooled=True, method=method)
            assert len(run.learned.census.actions) == (min_count > 0)
            completed = run.completed()
            row += (
                rmse(completed, truth, gappy, numbers),
                (completed != truth)[truth.notna()][categories].sum(axis=None),
            )
    np.testing.assert_allclose(errors[1], errors[0], rtol=0.01)
