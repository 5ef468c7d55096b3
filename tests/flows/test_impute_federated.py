import pandas as pd
import pytest
from consortium import NUMBERS, cli, hospitals

from cipherfill import ConvergenceWarning, ImputationWarning, InputError, MultilevelImputer, impute_federated


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "gram"}, {"method": "gaussian"}, {"method": "auto"}, {"n_between": 0}, {"n_within": 0}],
    ids=str,
)
def test_encrypted_equals_pooled(options):
    tables = hospitals("abcd")
    tables["b"] = tables["b"].assign(x3=float("nan"))
    stacked = pd.concat(tables, names=["site", None]).reset_index("site")
    pooled = MultilevelImputer(group="site", raw=True, **options).fit_transform(stacked)
    result = impute_federated(tables, raw=True, min_count=0, **options)
    federated = pd.concat(result.tables)
    assert result.converged
    assert (
        abs((federated[NUMBERS].to_numpy() - pooled[NUMBERS]) / pooled[NUMBERS].std()).max(axis=None) < 1e-6
    )
    assert federated[["sex", "stage"]].to_numpy().tolist() == pooled[["sex", "stage"]].to_numpy().tolist()


def test_huge_values_with_a_small_spread_beside_tiny_ones_survive_encryption():
    tables = hospitals()
    moved = {name: each.assign(x1=each["x1"] + 1e12, x2=each["x2"] * 1e-9) for name, each in tables.items()}
    plain, shifted = (impute_federated(each, raw=True).tables["lyon"] for each in (tables, moved))
    assert (shifted["x1"] - 1e12).tolist() == pytest.approx(plain["x1"].tolist(), abs=1e-2)
    assert (shifted["x2"] * 1e9).tolist() == pytest.approx(plain["x2"].tolist(), abs=1e-2)


def test_the_result_keeps_keys_indexes_and_inputs(tmp_path):
    tables = dict(zip(["Saint-Étienne", "coordinator", "../up"], hospitals().values(), strict=True))
    tables["../up"] = tables["../up"].drop(columns="sex").set_axis(range(100, 160))
    before = {name: each.copy() for name, each in tables.items()}
    result = impute_federated(tables, draws=2, exchange=tmp_path / "exchange")
    for name, table in tables.items():
        assert table.equals(before[name])
        assert result.tables[name].where(table.notna()).equals(table)
        assert [each.notna().all(axis=None) for each in result.draws[name]] == [True, True]
    assert set(result.absent_columns["../up"]["sex"]) <= {"female", "male"}
    assert f"3 sites, {result.rounds} rounds" in cli("audit", "verify", tmp_path / "exchange")


def test_gaps_that_a_guard_leaves_are_warned_of():
    tables = hospitals()
    tables["lyon"] = tables["lyon"].assign(rare=pd.Series([1.5, 2.5]))
    with pytest.warns(ImputationWarning, match="(lille|paris) keeps its gaps in 'rare'"):
        assert impute_federated(tables).tables["lyon"]["rare"].notna().all()


def test_no_convergence_warns():
    with pytest.warns(ConvergenceWarning):
        assert not impute_federated(hospitals(), max_iter=1).converged


@pytest.mark.parametrize(
    ("tables", "options"), [({}, {}), ([], {}), ({"a": 1}, {}), (hospitals(), {"method": "pca"})]
)
def test_bad_arguments_are_input_errors(tables, options):
    with pytest.raises(InputError):
        impute_federated(tables, **options)
