"""Who owes what when a table changes. Every earlier patient has spent 1."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cipherfill import InputError
from cipherfill.core.cells.detection import detect_schema
from cipherfill.core.cells.fingerprints import of_texts
from cipherfill.core.cells.parsing import locate_in
from cipherfill.core.cells.patients import read_cells, repeating_ids, rows_of_repeated_ids, with_patient
from cipherfill.core.privacy.account import Account, basis_of, patient_keys
from cipherfill.core.privacy.tracing import Rows, renamed, trace
from cipherfill.core.schema import Column, Schema
from cipherfill.core.study import Plan, Privacy

NUMBERS = ["a", "b", "c", "d"]
OLD, NEW = 200, 80


def table(rows=OLD + NEW, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(50, 10, (rows, 4)).round(3), columns=NUMBERS)
    return frame.assign(id=[str(each + 1) for each in range(rows)], mrn=[f"M{each}" for each in range(rows)])


def schema(patient="id", names=NUMBERS):
    return Schema(columns=tuple(Column(name=each, type="numeric") for each in names), patient=patient)


def read(frame, columns):
    return read_cells(frame, Plan(table=columns, privacy=Privacy(epsilon=3)), locate_in("table"))


def summed(frame, columns, *, remembered=True):
    cells = read(frame, columns)
    account = Account().opened_for(patient_keys(cells, columns), basis_of(columns))
    account = replace(account, spent=np.ones(len(account.keys)), reserved=np.full(len(account.keys), 0.25))
    return account, Rows.of(cells, columns) if remembered else Rows.known_to(account)


def follow(state, frame, columns, turnover=0.7):
    """What each row owes, which is infinite if it is withheld; and the tracing."""
    cells = read(frame, columns)
    ids = set(frame[columns.patient].str.lower()) if columns.patient else ()
    traced, keys = trace(*state, cells, columns, ids, turnover), patient_keys(cells, columns)
    account = traced.account.opened_for(keys, "")
    owed = account.spent[np.searchsorted(account.keys, keys)]
    return np.where(np.isin(keys, traced.withheld), np.inf, owed).tolist(), traced


RIGHT = [1] * OLD + [0] * NEW


def test_with_steady_ids_corrections_and_withdrawals_touch_no_one_else():
    frame = table()
    owed, traced = follow(summed(frame[:OLD], schema()), frame.assign(a=frame.a + 1)[5:], schema())
    assert (owed, traced.doubts) == (RIGHT[5:], {})


@pytest.mark.parametrize("remembered", [True, False])
@pytest.mark.parametrize(
    ("old", "new"), [("{}", "0{}"), ("{:07}", "{}"), ("P{}", "P{:05}"), ("P-{}", "00P-{}")]
)
def test_an_id_that_gains_or_loses_zeros_keeps_its_account(old, new, remembered):
    before, after = (
        table(seed=k).assign(id=list(map(each.format, range(280)))) for k, each in enumerate([old, new])
    )
    owed, traced = follow(summed(before[:OLD], schema(), remembered=remembered), after, schema())
    assert (owed, traced.doubts) == (RIGHT, {"respelt": OLD})
    assert traced.account.reserved.sum() == 2 * OLD * 0.25


@pytest.mark.parametrize("remembered", [True, False])
@pytest.mark.parametrize("seed", [0, 1], ids=["the same values", "other values"])
def test_when_all_ids_are_renewed_no_one_is_summed_until_a_map_is_given(seed, remembered):
    state, after = summed(table()[:OLD], schema(), remembered=remembered), table(seed=seed)
    after["id"] = "e" + after.id
    for _ in range(2):
        owed, traced = follow(state, after, schema())
        assert (set(owed), traced.doubts) == ({np.inf}, {"renewed": OLD + NEW})
        state = traced.account, traced.rows
    state = renamed(*state, of_texts(table().id), of_texts(after.id), basis_of(schema()))
    assert follow(state, after, schema())[0] == RIGHT


def test_a_few_renewed_ids_are_found_by_their_rows_even_after_an_absence():
    frame = table()
    state = summed(frame[:OLD].assign(d=np.nan), schema())
    _, traced = follow(state, frame[20:OLD], schema())
    frame.loc[:19, "id"] = "e" + frame.id
    owed, traced = follow((traced.account, traced.rows), frame, schema())
    assert (owed, traced.doubts) == (RIGHT, {"matched": 20})


@pytest.mark.parametrize("first", [0, 150], ids=["all rows", "the last rows"])
def test_row_numbers_that_pass_to_other_patients_renew_no_budget(first):
    frame = table()
    order = [*range(first), *np.random.default_rng(1).permutation(range(first, OLD + NEW))]
    after = frame.iloc[order].assign(id=frame.id.to_numpy())
    owed, _ = follow(summed(frame[:OLD], schema()), after, schema())
    assert min(debt for debt, row in zip(owed, order, strict=True) if row < OLD) >= 1


@pytest.mark.parametrize("remembered", [True, False])
@pytest.mark.parametrize(
    ("before", "after"),
    [(schema(None), schema()), (schema("", NUMBERS[:3]), schema("")), (schema("", NUMBERS[:3]), schema())],
    ids=["ids are named", "a column is added", "both"],
)
def test_a_change_of_the_study_keeps_old_debts_and_discards_no_newcomer(before, after, remembered):
    owed, traced = follow(summed(table()[:OLD], before, remembered=remembered), table(), after)
    assert (owed, traced.doubts) == (RIGHT, {})


def test_without_ids_corrected_rows_keep_their_debt_and_the_doubt_is_told():
    frame = table()
    state = summed(frame[:OLD].assign(d=np.nan), schema(""))
    frame.loc[:4, "a"] += 1
    owed, traced = follow(state, frame.drop(index=[7, 8, 9]), schema(""))
    assert (owed, traced.doubts) == (RIGHT[3:], {"changed": 8})


def test_a_row_that_is_filled_in_to_what_another_was_links_no_one():
    before = table(20).assign(d=np.nan)
    before.loc[:1, ["a", "b", "c"]] = [[70, np.nan, 140], [70, 80, 140]]
    after = before.copy()
    after.loc[0, "b"], after.loc[1, "d"] = 80, 1
    _, traced = follow(summed(before, schema()), after, schema())
    assert (traced.doubts, len(traced.links[0])) == ({}, 0)


def test_a_leaver_with_one_recorded_value_is_no_newcomers_likeness():
    frame = table().assign(a=1)
    frame.loc[[0, OLD], ["b", "c", "d"]] = np.nan
    owed, traced = follow(summed(frame[:OLD], schema()), frame[1:], schema())
    assert (owed, traced.doubts) == (RIGHT[1:], {})


def test_a_leaver_with_many_rows_has_one_heir():
    frame = table(20)
    before = frame.assign(id=["x"] * 5 + list(frame.id[5:]))
    assert sum(follow(summed(before, schema()), frame, schema())[0][:5]) == 1


def test_rows_that_prove_to_be_one_patient_owe_for_having_been_summed_together():
    visits = table(4).assign(id=["1", "1", "2", "3"])
    assert follow(summed(visits, schema("")), visits, schema())[0] == pytest.approx([4, 4, 1, 1])


@pytest.mark.parametrize("patient", ["id", ""])
@pytest.mark.parametrize("seed", range(4))
def test_no_patient_decides_what_others_owe(patient, seed):
    """Over three runs with withdrawals, corrections and arrivals, each of these is left out in turn."""
    random, frame, columns = np.random.default_rng(seed), table(seed=seed), schema(patient)
    leavers, corrected = random.permutation(OLD)[:20].reshape(2, -1)
    later = frame.assign(a=frame.a + frame.index.isin(corrected)).drop(index=leavers)

    def debts(without):
        first, second, third = (each.drop(index=without, errors="ignore") for each in (frame, later, later))
        _, traced = follow(summed(first.loc[: OLD - 1], columns), second.loc[:OLD], columns)
        return pd.Series(follow((traced.account, traced.rows), third, columns)[0], third.index)

    whole = debts([])
    assert whole.loc[OLD:].sum() == 0
    for one in (leavers[0], corrected[0], OLD, OLD + 1):
        assert debts([one]).equals(whole.drop(index=one, errors="ignore"))


def test_one_patient_in_a_new_ward_ends_no_run():
    wards = ["general"] * 500 + ["icu"] * 8 + ["psychiatry"]
    frame = pd.DataFrame({"ward": wards, "a": np.arange(509.0)})
    assert len(read(frame, schema(None, ["a"]).model_copy(update={"group": "ward"}))) == 509


@pytest.mark.parametrize("ids", ["002-{:04}", "{}", "X{}"])
def test_an_id_that_repeats_is_never_taken_for_many_patients(ids):
    frame = table(90).drop(columns="mrn").assign(uniquepid=[ids.format(row // 3) for row in range(90)])
    assert list(repeating_ids(schema(None), frame.assign(seen="2020-01-02", ward="A1"))) == ["uniquepid"]
    with pytest.raises(InputError, match="'uniquepid' looks like patients"):
        with_patient(schema(None), [frame], {"id": "id", "uniquepid": "id"})


def test_nor_is_one_that_passes_for_a_category():
    frame = table(90)[NUMBERS].assign(uniquepid=[f"002-{row // 3}" for row in range(90)])
    detected, passed = detect_schema([(frame, locate_in("table"))])
    with pytest.raises(InputError, match="'uniquepid' looks like patients"):
        with_patient(detected, [frame], passed)


def test_a_second_visit_withholds_only_its_own_patient():
    frame = table(4).assign(id=["1", "2", "2", "3"])
    assert rows_of_repeated_ids(schema(None), frame).tolist() == [False, True, True, False]
