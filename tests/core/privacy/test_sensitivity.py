"""On neighbouring tables, with the same totals and noised means, no sum moves beyond its sensitivity."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.falsify import Spy, observe, replay
from cipherfill.core.cells.harmonising import Own, to_study
from cipherfill.core.cells.parsing import locate_in, parse
from cipherfill.core.noisy import rows as noisy_rows
from cipherfill.core.noisy.shared import SharedModel
from cipherfill.core.privacy import queries
from cipherfill.core.privacy.mechanism import SLACK, STEPS
from cipherfill.core.schema import Cells, Column, Schema
from cipherfill.core.study import Plan, Privacy, Settings

ODD = [0, 1e-12, -3.5, 70, 1e6, -1e24, 1e24, np.nan]
STATISTICS = {"new patients", "patients", "levels and orders of magnitude", "whole numbers", "bins", "sum"}


def neighbours(seed, kind):
    """Four sites, the first with one more patient: extreme, of a rare level, and perhaps alone in a ward."""
    random, levels = np.random.default_rng(seed), 80 if kind == "wide" else 4
    visits = 1 if kind in ("rows", "wide", "evaluate") else 3
    columns = [Column(name=name, type="numeric") for name in "xyz"]
    columns.append(Column(name="c", type="categorical", levels=tuple(map(str, range(levels)))))
    schema = Schema(
        columns=tuple(columns),
        group="id" if kind == "by patient" else "ward",
        patient="id" if visits > 1 else None,
    )
    model = Settings(method="svd" if kind == "wide" else "gaussian", evaluate=kind == "evaluate")
    plan, tables = Plan(table=schema, model=model, privacy=Privacy(epsilon=random.choice([3, 10, 100]))), []
    for site in range(4):
        extra = int(random.integers(1, 40)) if visits > 1 else 1
        patients = np.append(np.repeat(np.arange(250), visits), [250] * extra * (site == 0)).astype(int)
        values = random.standard_normal(len(patients)) + random.standard_normal((4, len(patients)))
        values = np.array(
            [50 + 9 * values[0], np.exp(values[1]), np.round(values[2]), np.digitize(values[3], [-1, 1])]
        )
        values[random.random(values.shape) < 0.15] = np.nan
        groups = patients if kind == "by patient" else patients % 2
        if site == 0:
            values[:3, -extra:], values[3, -extra:] = (
                random.choice(ODD, (3, extra)),
                random.choice([0, 3, np.nan], extra),
            )
            if seed % 4 == 3:  # The twin of another row.
                values[:, -1] = values[:, 0]
            if kind != "by patient":
                groups[-extra:] = random.integers(3 if seed % 2 else 2, size=extra)
            larger_order = random.permutation(len(patients))
            values, groups, patients = values[:, larger_order], groups[larger_order], patients[larger_order]
            others = np.flatnonzero(patients < 250)
        keys = patients.astype(np.uint64) if visits > 1 else None
        tables.append(Cells(list(values), groups, tuple(map(str, range(groups.max() + 1))), keys))
    return plan, tables, tables[0].subset(others)


def distances(seed, kind):
    """For each statistic, how far the patient moved it, as a share of its stated sensitivity."""
    plan, tables, smaller = neighbours(seed, kind)
    (spy, *_), history = observe(tables, plan)
    groups, fewer = len(tables[0].labels), len(smaller.labels)

    def without_the_lone_ward(content):
        return np.frombuffer(content).reshape(-1, groups)[:, :fewer].tobytes()

    twin, found = replay(smaller, plan, 4, Spy(spy, without_the_lone_ward), history), []
    assert twin.expenses == spy.expenses
    for expense, larger, other in zip(spy.expenses, spy.plain, twin.plain, strict=True):
        if not expense.sent:
            other = np.pad(other.reshape(-1, fewer), [(0, 0), (0, groups - fewer)]).ravel()
        found.append(
            (expense.statistic, np.linalg.norm(larger - other) / (STEPS * SLACK + math.sqrt(len(other))))
        )
    return found


@pytest.mark.parametrize("kind", ["rows", "visits", "by patient", "wide", "evaluate"])
def test_no_patient_moves_a_sum_beyond_its_sensitivity(kind):
    found = [each for seed in range(8) for each in distances(seed, kind)]
    assert {name for name, _ in found} > STATISTICS | {"squares of group means"}
    assert 0.99 < max(distance for _, distance in found) <= 1


@pytest.mark.filterwarnings("ignore:invalid value")
def test_that_check_catches_a_sum_that_is_not_clipped(monkeypatch):
    monkeypatch.setattr(queries, "_clipping", lambda lengths, bound: np.ones(len(lengths)))
    assert max(distance for _, distance in distances(0, "visits")) > 1


def test_that_check_catches_a_centre_that_is_not_noised(monkeypatch):
    def exact_centres(rows, mechanism, share, mean, whitener):
        rows.offsets += rows.table.group_sums(rows.residuals(mean)) / rows.table.sizes

    monkeypatch.setattr(noisy_rows.Rows, "centre", exact_centres)
    assert max(distance for seed in (0, 2) for _, distance in distances(seed, "visits")) > 1


def test_lists_of_counts_cannot_share_a_cell():
    counts = queries.Counts(np.array([[0, 1], [2, -1]]), 3, share=1)
    assert counts.total(np.ones(2)).values.tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="one cell"):
        replace(counts, places=np.array([[0, 1], [0, -1]])).total(np.ones(2))


@pytest.mark.parametrize("seed", range(6))
def test_a_made_up_model_cannot_turn_rounding_errors_into_signal(seed, monkeypatch):
    moments = SharedModel.moments

    def far_along_the_void(model, encoding, rank=None):
        return replace(moments(model, encoding, rank), mean=1e19 * encoding.scale * ~encoding.numeric)

    monkeypatch.setattr(SharedModel, "moments", far_along_the_void)
    assert max(distance for _, distance in distances(seed, "rows")) <= 1


def test_how_a_row_is_read_does_not_depend_on_the_others():
    def read(cells, dtype):
        frame, locate = pd.DataFrame({"x": pd.Series(cells, dtype=dtype)}), locate_in("the table")
        frame = to_study(frame, {"x": Own(factor=0.37)} if dtype is object else {}, None, locate)
        return (
            parse(frame, Schema(columns=(Column(name="x", type="numeric"),)), locate).values[0][:2].tolist()
        )

    assert read([2.3, 7.1], np.float32) == read([2.3, 7.1, 7 / 3], np.float32) == [2.3, 7.1]
    assert read(["<5", "7"], object) == read(["<5", "7", "7.125"], object)


def test_patients_who_read_as_one_group_do_not_share_a_mean():
    plan, tables, _ = neighbours(0, "by patient")
    merged = replace(tables[0], groups=tables[0].groups // 2, labels=tables[0].labels[:126])
    (spy, *_), history = observe([merged, *tables[1:]], plan)
    twin = replay(tables[0], plan, 4, Spy(spy), history)
    assert all(np.array_equal(*pair) for pair in zip(spy.plain, twin.plain, strict=True))
