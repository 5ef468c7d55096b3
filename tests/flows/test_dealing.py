"""No site can replace the shared model, or learn anything from what another does with it after the close."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from consortium import Before, Consortium, cli, hospitals

from cipherfill.core.errors import InputError
from cipherfill.core.noisy.dealing import is_the_same
from cipherfill.core.noisy.shared import SharedModel
from cipherfill.flows import federation
from cipherfill.flows.plumbing.runner import Runner
from cipherfill.storage.exchange import Exchange
from cipherfill.storage.home import Home
from cipherfill.storage.privacy import read_shared_model, read_spent
from cipherfill.tasks.discovery import Lookout
from cipherfill.tasks.monitor import Monitor

MODEL = "privacy/model.json"


@pytest.fixture(scope="module")
def after_a_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dealing")
    (folder / "live").mkdir()
    edits = [('method = "auto"', 'method = "gaussian"')]
    consortium = Consortium(folder / "live", hospitals(rows=400), noisy=True, edits=edits)
    assert consortium.run() == {}
    return consortium, shutil.copytree(consortium.folder, folder / "copy")


@pytest.fixture
def consortium(after_a_run):
    consortium, copy = after_a_run
    shutil.rmtree(consortium.folder)
    shutil.copytree(copy, consortium.folder)
    return consortium


def doctor(consortium, site, **changes):
    path = consortium.homes[site] / MODEL
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.slow
def test_a_model_that_claims_to_be_newer_is_passed_over(consortium):
    honest = read_shared_model(consortium.homes["lyon"])
    doctor(consortium, "lille", changed=honest.changed[:-4] + "9999", mean=(honest.mean + 5).tolist())
    (consortium.homes["lille"] / "runs" / honest.changed.split()[0] / "outcome.json").write_text(
        '{"format": 1}'
    )
    assert consortium.run() == {}
    assert read_shared_model(consortium.homes["paris"]).mean.tolist() == honest.mean.tolist()


@pytest.mark.slow
def test_a_doctored_model_ends_the_run_before_anything_is_summed(consortium):
    honest = (consortium.homes["lyon"] / MODEL).read_bytes()
    doctor(consortium, "lille", waiting=-1e6)
    errors = consortium.run()
    assert any("differs from the one at" in str(errors[site]) for site in ("lyon", "paris"))
    assert (consortium.homes["lyon"] / MODEL).read_bytes() == honest
    assert read_spent(consortium.homes["lyon"], max(consortium.exchange.iterdir()).name) is None


@pytest.mark.slow
def test_the_last_holder_of_the_model_does_not_give_it_up(consortium):
    for site in ("lille", "paris"):
        (consortium.homes[site] / MODEL).unlink()
    assert "copy privacy/model.json" in str(consortium.run()["lyon"])
    shutil.copy(consortium.homes["lyon"] / MODEL, consortium.homes["paris"] / MODEL)
    assert consortium.run() == {}
    assert read_shared_model(consortium.homes["lille"]).labels


@pytest.mark.slow
def test_whether_a_sites_own_fit_fails_is_told_to_no_one(consortium, monkeypatch):
    class Watcher(Before):
        def run(self, party):
            party.step()
            self.lines.append(party.title)

        def conclude(self, facts):
            self.lines.append(sorted(facts))

    def fail(*_):
        raise ValueError("It has that patient.")

    def lyon_is_seen_to(errors):
        sent.clear()
        home, watcher = Home(consortium.homes["lyon"]), Watcher()
        with ThreadPoolExecutor() as pool:
            pool.submit(consortium.run, ["coordinator", "lille", "paris"])
            run = Lookout(home, Monitor()).wait()
            federation.join(home, home.study(), run, watcher, errors.append)
        federation.join(home, home.study(), run, Monitor())
        return [line for line in watcher.lines if "waiting for" not in line], sorted(sent)

    sent, put = [], Exchange.put
    monkeypatch.setattr(Exchange, "put", lambda *given: (sent.append(given[2]), put(*given)))
    fine = lyon_is_seen_to(errors := [])
    monkeypatch.setattr("cipherfill.core.site.after_noise.learn_at_site", fail)
    assert lyon_is_seen_to(errors) == fine
    assert [str(each) for each in errors] == ["It has that patient."]
    assert "that patient" in " ".join(
        cli("status", "--home", consortium.homes["lyon"], "--format", "json").split()
    )


@pytest.mark.slow
def test_the_operator_hears_of_that_failure_and_the_watched_work_does_not(consortium, monkeypatch):
    def fail(*_):
        raise InputError("It has that patient.")

    def as_party(runner, study, party, work):
        watched.append(work(Monitor()))

    watched = []
    monkeypatch.setattr("cipherfill.core.site.after_noise.learn_at_site", fail)
    monkeypatch.setattr(Runner, "as_party", as_party)
    with ThreadPoolExecutor() as pool:
        pool.submit(consortium.run, ["coordinator", "lille", "paris"])
        assert "that patient" in cli("site", "join", "--home", consortium.homes["lyon"], status=2)
    assert watched == [None]


@pytest.mark.parametrize("within", [[[-1, 0], [0, 1]], [[1, 2], [2, 1]], [[1, 0.5], [0, 1]]])
def test_an_impossible_covariance_is_no_model(within):
    with pytest.raises(ValueError, match="impossible"):
        SharedModel(labels=("a", "b"), mean=[0, 0], between=[0, 0], within=within)


def test_models_are_the_same_up_to_rounding_and_a_factors_signs():
    def model(within):
        return SharedModel(labels=("a", "b"), mean=[0, 0], between=[0, 0], within=within, factored=True)

    own = model([[1e6, 2], [1e-3, 1e-3]])
    assert is_the_same(own, model([[1e6 + 1e-6, -2], [1e-3, -1e-3]]))
    assert not is_the_same(own, model([[1e6, 2], [1.1e-3, 1e-3]]))
