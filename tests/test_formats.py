"""What users have stored must open in every release. Never regenerate a folder of `formats`: add one."""

import base64
import json
import pickle
import shutil
import sys

import pandas as pd
import pytest
from consortium import ROOT, cli, finish, spawn

from cipherfill.core.cells import fingerprints
from cipherfill.core.cells.parsing import parse
from cipherfill.core.noisy.shares import budget_of
from cipherfill.core.noisy.sharing import Occasion
from cipherfill.core.noisy.standing import standing
from cipherfill.core.privacy.account import patient_keys
from cipherfill.crypto.identity import Identity
from cipherfill.storage.home import Home, read_card
from cipherfill.storage.privacy import SiteKeeper, read_account, read_shared_model
from cipherfill.storage.rows import unpack_cells
from cipherfill.storage.state import Journal
from cipherfill.storage.study_file import read_study

needs_pandas_3 = pytest.mark.skipif(pd.__version__.startswith("2."), reason="The pickles hold its frames")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests" / "formats" / "1", tmp_path / "1")


def test_an_archive_verifies_against_its_study_and_the_digest_that_a_site_kept(stored):
    state = Home(stored / "lyon").state
    digest = state.outcome(*state.runs()).digest
    output = cli("audit", "verify", stored / "exchange", "--study", stored / "study.toml", "--digest", digest)
    assert "Every total was added again" in output
    assert "another version" not in output


def test_a_ledger_opens(stored):
    rows = json.loads(
        cli("audit", "open", stored / "exchange", "--home", stored / "lyon", "--format", "json")
    )
    assert [row["value"] for row in rows if row["statistic"] == "rows"] == [30, 30]


def test_a_sites_state_still_recognises_its_table(stored):
    home, study = Home(stored / "lyon"), read_study(stored / "study.toml")
    table = home.table(study)
    rows = fingerprints.of_rows(parse(table.frame, study.table, table.locate), study.table)
    assert [fingerprints.rows_changed(each, rows) for each in home.state.versions()] == [0]
    assert read_card(home.card).key == study.roster["lyon"]


def test_an_identity_is_a_standard_key_file():
    """The first test vector of RFC 8032."""
    secret = bytes.fromhex("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60")
    encoded = base64.b64encode(bytes.fromhex("302e020100300506032b657004220420") + secret)
    label = b"PRIVATE KEY-----\n"
    pem = b"-----BEGIN " + label + encoded + b"\n-----END " + label
    identity = Identity.from_pem(pem)
    assert identity.public == "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"
    assert identity.to_pem() == pem


@pytest.mark.parametrize("method", ["svd", "gaussian"])
def test_a_model_fills_as_it_did(method, stored):
    cli("apply", stored / f"{method}.model.json", stored / "new.csv", "--out", stored / "out")
    assert pd.read_csv(stored / "out" / "new.csv").equals(pd.read_csv(stored / f"{method}.expected.csv"))


@pytest.mark.parametrize("name", ["svd", "gaussian", "frames"])
@needs_pandas_3
@pytest.mark.slow
def test_a_pickled_estimator_fills_as_it_did(name, stored):
    """In a new process, which has imported nothing that would make an old module's name known."""
    script = """
import pickle, sys
import pandas as pd
from sklearn.base import clone
imputer, new = pickle.load(open(f"{sys.argv[1]}.pickle", "rb")), pd.read_csv("new.csv")
pd.testing.assert_frame_equal(imputer.transform(new), pd.read_csv(f"{sys.argv[1]}.expected.csv"))
assert imputer.draw(new, m=1)[0].notna().all(axis=None) and len(imputer.memberships_) == 90
again = clone(pickle.loads(pickle.dumps(imputer))).set_params(group=None)
print(type(again.fit_transform(new[["x1", "x2", "x3"]].to_numpy())).__name__)
"""
    output = finish(spawn(name, command=[sys.executable, "-P", "-c", script], cwd=stored / "pickles"))
    assert output.split()[-1] == ("DataFrame" if name == "frames" else "ndarray")


def test_an_estimator_that_was_pickled_unfitted_fits(stored):
    imputer = pickle.loads((stored / "pickles" / "unfitted.pickle").read_bytes())
    assert repr(imputer) == "MultilevelImputer(group='site', n_within=1)"
    assert imputer.fit(pd.read_csv(stored / "pickles" / "svd.expected.csv")).n_within_ == 1


@pytest.fixture
def second(tmp_path):
    """A noisy run with an analysis, pruned; paris has had a new key since."""
    return shutil.copytree(ROOT / "tests" / "formats" / "2", tmp_path / "2")


def test_a_noisy_archive_verifies_and_its_ledger_opens(second):
    state = Home(second / "lyon").state
    digest = state.outcome(*state.runs()).digest
    for study in (second / "study.toml", second / "lyon/approved.toml"):
        output = cli("audit", "verify", second / "exchange", "--study", study, "--digest", digest)
        assert ("another version" in output) == (study.name == "study.toml")
    assert "of the budget" in cli(
        "audit", "open", second / "exchange", "--home", second / "lyon", "--round", "1"
    )


def test_a_sites_account_model_and_rows_open(second):
    home = Home(second / "lyon")
    study = home.approved()
    cells, spent = (
        home.table(study).cells(study),
        json.loads(cli("status", "--home", home.folder, "--format", "json")),
    )
    assert spent["privacy"]["spent"] == pytest.approx(3, abs=0.1)
    assert set(read_account(home.folder).keys) == set(patient_keys(cells, study.table))
    assert list(read_shared_model(home.folder).regressions) == [study.analysis[0].question]
    stored, schema = unpack_cells(home.state.last_summed())
    assert schema == study.table and fingerprints.find_rows(cells, stored, schema).tolist() == list(
        range(150)
    )


@needs_pandas_3
def test_a_forest_fills_as_it_did_from_a_model_and_from_a_pickle(second):
    cli("apply", second / "forest.model.json", second / "new.csv", "--out", second / "out")
    assert pd.read_csv(second / "out/new.csv").equals(pd.read_csv(second / "forest.expected.csv"))
    filled = pickle.loads((second / "forest.pickle").read_bytes()).transform(pd.read_csv(second / "new.csv"))
    pd.testing.assert_frame_equal(filled, pd.read_csv(second / "pickle.expected.csv"))


def test_a_reserve_an_answer_a_tally_a_trial_and_their_marks_open():
    folder = ROOT / "tests/formats/3/reserve"
    study, model, account = read_study(folder / "study.toml"), read_shared_model(folder), read_account(folder)
    (answered, _), (waiting, _) = standing(study, model, account, Occasion())
    assert answered.date and [row["term"] for row in answered.pooled] == ["armdrug"]
    assert "no outcome yet" in waiting.waiting and model.trial.patients > 300
    assert budget_of(study).left_in_reserve(account).min() == pytest.approx(0.31, abs=0.01)
    marks = SiteKeeper(folder, "", study, Journal()).marks(model.answers[0].id)
    assert len(marks.keys) == 400 and set(marks.keys) < set(account.keys)
