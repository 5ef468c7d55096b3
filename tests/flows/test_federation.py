"""A real federation's set-up, guards and faults, with each party in a thread."""

import io
import os
import re
import shutil
import threading

import pandas as pd
import pytest
import sqlalchemy
from consortium import SITES, Before, Consortium, cli, contents, hospitals, save, stop
from postgres import postgres_server

from cipherfill.crypto.bodies import Aborted
from cipherfill.crypto.chain import Chain
from cipherfill.crypto.errors import BadMessage, ProtocolError, Refusal
from cipherfill.crypto.identity import Identity
from cipherfill.crypto.messages import MAX_MESSAGE_BYTES, Message
from cipherfill.storage.exchange import Exchange, Folder, Unreachable
from cipherfill.storage.home import Home
from cipherfill.tasks.discovery import Lookout
from cipherfill.tasks.monitor import Monitor


@pytest.fixture
def consortium(tmp_path):
    return Consortium(tmp_path)


def test_a_federation_gives_the_tables_of_one_machine_and_erases_its_secrets(consortium):
    assert consortium.run() == {}
    assert consortium.outputs() == consortium.on_one_machine()
    assert consortium.secrets_left() == []
    state = Home(consortium.homes["lyon"]).state
    digest = state.outcome(*state.runs()).digest
    assert "is whole" in cli(
        "audit", "verify", consortium.exchange, "--study", consortium.study, "--digest", digest
    )


def test_a_site_can_read_a_query_from_postgresql(consortium):
    with postgres_server() as url:
        engine = sqlalchemy.create_engine(url.replace("postgresql", "postgresql+psycopg"))
        consortium.tables["lyon"].to_sql("patients", engine, index=False)
        engine.dispose()
        source = f'database = "{url}"\nquery = "select * from patients order by patient"\n'
        (consortium.homes["lyon"] / "site.toml").write_text(f'format = 1\nname = "lyon"\n{source}')
        assert consortium.run() == {}
    expected = pd.read_csv(io.BytesIO(consortium.on_one_machine()["lyon"]))
    assert pd.read_csv(consortium.homes["lyon"] / "out/query.csv").equals(expected)


def test_an_identity_is_private_and_never_replaced(consortium):
    home = consortium.homes["lyon"]
    assert [each.stat().st_mode & 0o077 for each in (home, home / "identity.key", home / "site.toml")] == [
        0,
        0,
        0,
    ]
    assert "already holds" in cli("site", "init", "lyon", "--home", home, "--table", "x.csv", status=2)
    (home / "identity.key").chmod(0o644)
    assert "chmod 600" in cli("site", "join", "--home", home, "--no-prefect", status=2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 3", "format = 4", "Upgrade"),
        ("exact = true", "", "either an epsilon"),
        ("exact = true", "exact = true\nepsilon = 3", "either an epsilon"),
        ("colluders = 1", "colluders = 3", "below the number of sites"),
        ("min_rows", "minrows", "no such setting"),
        ("[model]", "[model", "not valid TOML"),
        ('name = "lyon"', 'name = "lille"', "of its own"),
        ('name = "lyon"', 'name = "../lyon"', "letters"),
        ('"female", "male"', '"female", " Female"', "twice"),
        ('"female", "male"', '"female", "other"', "lyon.csv, row"),
        ('exchange = "/', 'exchange = "', "relative"),
    ],
)
def test_study_check_names_the_fault(old, new, cause, consortium):
    assert "is in order" in cli("study", "check", consortium.study, "--home", consortium.homes["lyon"])
    consortium.study.write_text(consortium.study.read_text().replace(old, new))
    assert cause in cli("study", "check", consortium.study, consortium.files["lyon"], status=2)


def test_two_sites_are_refused(tmp_path):
    pair = Consortium(tmp_path / "pair", hospitals(SITES[:2]), edits=[("min_count = 5", "min_count = 0")])
    pair.amend(("min_count = 0", "min_count = 5"), approvers=[])
    assert "fewer than 3 sites" in cli("site", "approve", pair.study, "--home", pair.homes["lyon"], status=2)
    for home in pair.homes.values():
        shutil.copy(pair.study, home / "approved.toml")
    assert any(isinstance(error, Refusal) for error in pair.run().values())


def test_a_site_joins_no_study_but_the_one_it_approved(consortium):
    consortium.amend(("min_count = 5", "min_count = 0"), approvers=["coordinator", "lille", "paris"])
    errors = consortium.run(["coordinator", "lyon"])
    assert "lyon: it has not approved" in str(errors["coordinator"])
    assert [path.name for path in consortium.exchange.glob("*/*lyon*")] == ["00001.lyon.msg"]


def test_a_site_with_too_few_rows_refuses(consortium):
    save({"lyon": consortium.tables["lyon"].head(19)}, consortium.folder / "data")
    errors = consortium.run(["coordinator", "lyon"])
    assert "fewer than 20 rows" in str(errors["lyon"])
    assert "20" not in str(errors["coordinator"])


def test_the_cap_on_rounds_holds(consortium):
    consortium.amend(("max_rounds = 2000", "max_rounds = 4"))
    assert any("cap of 4 rounds" in str(error) for error in consortium.run().values())
    assert cli("audit", "show", consortium.exchange, "--format", "csv").count("lyon,upload") == 4


@pytest.mark.slow
def test_an_absent_site_is_named_and_earlier_outputs_stay(consortium):
    assert consortium.run() == {}
    before, watcher = contents(consortium.homes["lyon"] / "out"), Before()
    consortium.amend(("timeout = 120", "timeout = 4"))
    errors = consortium.run(["coordinator", "lyon", "lille"], {"coordinator": watcher})
    assert [str(error).count("waiting for paris") for error in errors.values()] == [1, 1, 1]
    assert "waiting for paris" in watcher.lines[-1]
    assert contents(consortium.homes["lyon"] / "out") == before
    assert consortium.secrets_left() == []
    consortium.amend(("timeout = 4", "timeout = 120"))
    assert consortium.run() == {}


def test_a_site_that_fails_tells_the_others_nothing_of_its_data(consortium):
    def fail(party):
        raise RuntimeError("patient P0007")

    errors = consortium.run(monitors={"lyon": Before(6, fail)})
    assert [type(errors[name]) for name in ("coordinator", "lille", "paris")] == [Aborted] * 3
    assert "ended by lyon: it failed" in str(errors["paris"])
    assert not any(b"P0007" in content for content in contents(consortium.exchange).values())


def test_a_site_that_is_slow_to_look_still_hears_of_a_failure_at_the_start(consortium):
    lookout = Lookout(Home(consortium.homes["lille"]), Monitor())
    consortium.files["lyon"].write_text("")
    assert set(consortium.run(["coordinator", "lyon"])) == {"coordinator", "lyon"}
    output = cli(
        "site", "join", "--home", consortium.homes["lille"], "--run", lookout.wait(), "--no-prefect", status=1
    )
    assert "ended by lyon" in output


def forged(kind, party):
    """Something to stand in lyon's place for the next step."""
    run, step = party.run, party.chain.step + 1
    if kind == "stranger":
        return bytes(Message.write(Identity(), run, step, "lyon", "upload", b"x"))
    earlier = party.seat.exchange.get(run, f"{step - 1:05d}.lyon.msg")
    return {"replayed": earlier, "altered": earlier[:-1] + bytes([earlier[-1] ^ 1]), "oversized": earlier}[
        kind
    ]


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("stranger", "not signed by lyon"),
        ("replayed", "replayed"),
        ("altered", "altered"),
        ("oversized", "oversized"),
    ],
)
def test_a_bad_message_is_rejected_and_named(kind, fault, consortium):
    def plant(party):
        draft = consortium.folder / "forged"
        with draft.open("wb") as file:
            file.write(forged(kind, party))
            if kind == "oversized":
                file.truncate(MAX_MESSAGE_BYTES + 1)
        draft.rename(consortium.exchange / party.run / "00005.lyon.msg")

    errors = consortium.run(monitors={"lyon": Before(5, plant)})
    assert set(errors) == set(consortium.homes)
    assert isinstance(errors["coordinator"], BadMessage)
    assert "00005.lyon.msg" in str(errors["coordinator"])
    assert fault in str(errors["coordinator"])


def test_strangers_outside_the_roster_are_named_and_do_no_harm(consortium):
    run = "29990101-000000-000000000000"
    opening = b'{"study":"trial","digest":"%s","coordinator":"%s","sites":{"lyon":"%s"}}' % ((b"0" * 64,) * 3)
    fake = Message.write(Identity(), run, 0, "coordinator", "open", opening)
    Exchange.at(str(consortium.exchange)).put(run, fake.name, bytes(fake))
    site = Before()
    coordinator = Before(3, lambda party: party.seat.exchange.put(party.run, "00003.mallory.msg", b"hello"))
    assert consortium.run(monitors={"lyon": site, "coordinator": coordinator}) == {}
    assert any(f"{run}/00000.coordinator.msg is rejected" in line for line in site.lines)
    assert "00003.mallory.msg" in coordinator.lines[-1]


def test_a_second_coordinator_cannot_overlap_the_first(consortium):
    def overlap(party):
        with pytest.raises(ProtocolError, match="still busy"):
            consortium.act("coordinator")

    assert consortium.run(monitors={"coordinator": Before(4, overlap)}) == {}
    assert len(list(consortium.exchange.iterdir())) == 1


@pytest.mark.slow
def test_runs_of_two_studies_share_an_exchange_without_mixing(consortium, tmp_path):
    other = Consortium(tmp_path / "other", hospitals(seed=1), exchange=consortium.exchange)
    thread = threading.Thread(target=other.run)
    thread.start()
    assert consortium.run() == {}
    thread.join()
    assert consortium.outputs() == consortium.on_one_machine() != other.on_one_machine() == other.outputs()


def test_a_store_that_loses_an_upload_gets_the_same_one_again(consortium):
    others = threading.Thread(target=consortium.run, args=[["coordinator", "lille", "paris"]])
    others.start()
    with pytest.raises(KeyboardInterrupt):
        consortium.act("lyon", Before(7, stop))
    (upload,) = consortium.exchange.glob("*/00004.lyon.msg")
    first = upload.read_bytes()
    upload.unlink()
    consortium.act("lyon")
    others.join()
    assert upload.read_bytes() == first


@pytest.mark.slow
def test_a_run_that_sites_gave_up_on_does_not_cost_the_next_its_turn(consortium):
    consortium.amend(("timeout = 120", "timeout = 3"))
    errors = consortium.run(monitors={"coordinator": Before(2, stop)})
    assert "waiting for coordinator" in str(errors["lyon"])
    consortium.amend(("timeout = 3", "timeout = 2.9"))
    assert consortium.run() == {}
    assert len(list(consortium.exchange.iterdir())) == 2


@pytest.mark.parametrize("fault", ["new study", "damaged journal"])
def test_a_run_that_the_coordinator_cannot_resume_makes_way_for_a_new_one(fault, consortium):
    consortium.run(["coordinator"], {"coordinator": Before(2, stop)})
    if fault == "new study":
        consortium.amend(("max_iter = 1000", "max_iter = 999"))
    else:
        next(consortium.homes["coordinator"].glob("runs/*/journal/*.msg")).write_bytes(b"")
    consortium.run(["coordinator"], {"coordinator": Before(2, stop)})
    assert len(list(consortium.exchange.iterdir())) == 2
    assert consortium.run() == {}


def test_a_killed_sites_secrets_go_once_it_sees_a_newer_run(consortium):
    consortium.amend(("timeout = 120", "timeout = 1"))
    consortium.run(["coordinator", "lyon"], {"lyon": Before(2, stop)})
    consortium.run(["coordinator"])
    assert consortium.secrets_left()
    assert "No run opened" in str(consortium.run(["lyon"])["lyon"])
    assert consortium.secrets_left() == []


def test_a_mistyped_run_changes_nothing(consortium):
    run = "29990101-000000-000000000000"
    assert "has no run" in cli("site", "join", "--home", consortium.homes["lyon"], "--run", run, status=2)
    assert list(consortium.exchange.iterdir()) == []


def test_a_change_of_roster_after_a_run_needs_explicit_consent(tmp_path):
    consortium = Consortium(tmp_path, hospitals([*SITES, "nice"]))
    assert consortium.run() == {}
    consortium.study.write_text(re.sub(r'.*\nname = "nice"\n.*\n', "", consortium.study.read_text()))
    approve = "site", "approve", consortium.study, "--home", consortium.homes["lyon"]
    assert "joined or left" in cli(*approve, status=2)
    assert "has approved" in cli(*approve, "--new-roster")


def test_an_exchange_that_has_vanished_is_not_made_anew(tmp_path):
    with pytest.raises(Unreachable, match="is gone"):
        Exchange(Folder(tmp_path / "share"), pauses=[0]).put("run", "name", b"")
    assert not (tmp_path / "share").exists()


class Flaky(Folder):
    """Fails each request twice; a write takes effect before it fails."""

    failures = 0

    def _fail(self):
        self.failures += 1
        if self.failures % 3:
            raise ConnectionResetError

    def read(self, path):
        self._fail()
        return super().read(path)

    def create(self, path, content):
        super().create(path, content)
        self._fail()


def test_passing_storage_errors_are_retried(consortium, monkeypatch):
    monkeypatch.setattr(Exchange, "at", lambda location: Exchange(Flaky(consortium.exchange), pauses=[0, 0]))
    assert consortium.run() == {}
    assert consortium.outputs() == consortium.on_one_machine()


def test_a_lasting_storage_error_leaves_the_run_to_be_resumed(consortium, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Exchange, "at", lambda location: Exchange(Flaky(consortium.exchange), pauses=[]))
        assert isinstance(consortium.run(["coordinator"])["coordinator"], Unreachable)
    assert consortium.run() == {}
    assert len(list(consortium.exchange.iterdir())) == 1


def test_secrets_expire_even_if_the_exchange_has_gone(consortium):
    consortium.amend(("timeout = 120", "timeout = 1"))
    consortium.run(["coordinator", "lyon"], {"lyon": Before(2, stop)})
    shutil.rmtree(consortium.exchange)
    (journal,) = consortium.secrets_left()
    for path in journal.iterdir():
        os.utime(path, (0, 0))
    assert "not a folder" in cli("site", "join", "--home", consortium.homes["lyon"], "--no-prefect", status=2)
    assert consortium.secrets_left() == []


def test_outputs_are_for_their_owner_alone(consortium):
    assert consortium.run() == {}
    files = [each for each in (consortium.homes["lyon"] / "out").rglob("*") if each.is_file()]
    assert {each.name for each in files} >= {"lyon.csv", "report.html", "run.json"}
    assert {each.stat().st_mode & 0o077 for each in files} == {0}


def test_no_site_can_be_shown_a_close_unless_all_are_done(consortium, monkeypatch):
    """The coordinator has lille's and lyon's word, and makes up that of paris."""
    honest = Chain.answer

    def answer(chain, messages):
        if messages[0].header.kind == "done":
            messages = [*messages[:-1], chain.sign(Identity(), "paris", "done", messages[0].payload)]
        return honest(chain, messages)

    monkeypatch.setattr(Chain, "answer", answer)
    errors = consortium.run()
    assert all("not signed by paris" in str(errors[name]) for name in SITES)
    assert not list(consortium.folder.glob("*/out/*.csv"))


def test_a_site_maps_its_own_names_codes_and_units_and_gets_them_back(consortium):
    assert consortium.run() == {}
    expected, home = pd.read_csv(io.BytesIO(consortium.outputs()["lyon"])), consortium.homes["lyon"]

    def own(table):
        return table.assign(sex=table.sex.map({"female": 2, "male": 1}), x1=(100 * table.x1).round()).rename(
            columns={"x1": "taille"}
        )

    save({"lyon": own(consortium.tables["lyon"])}, consortium.folder / "data")
    assert "map it" in cli("study", "check", consortium.study, "--home", home, status=2)
    with (home / "site.toml").open("a") as file:
        file.write(
            '[columns]\nx1 = { name = "taille", factor = 0.01 }\nsex.codes = { 1 = "male", 2 = "female" }\n'
        )
    assert consortium.run() == {}
    pd.testing.assert_frame_equal(pd.read_csv(home / "out/lyon.csv"), own(expected), check_dtype=False)


def test_study_check_gives_the_findings_that_need_no_totals(consortium):
    save({"lyon": consortium.tables["lyon"].fillna({"x2": 999})}, consortium.folder / "data")
    assert "--missing=999" in cli("study", "check", consortium.study, "--home", consortium.homes["lyon"])
