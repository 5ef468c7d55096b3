"""What befalls a federation after its first run, and the commands that deal with it."""

import errno
import io
import json
import resource
import shutil
import signal
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pytest
from consortium import SITES, Before, Consortium, cli, finish, hospitals, save, spawn, stop

from cipherfill.core.privacy.budget import rho_of
from cipherfill.core.release import RELEASE
from cipherfill.crypto.errors import BadMessage, BadTotal, MissedRoll
from cipherfill.flows import federation
from cipherfill.storage.exchange import Exchange, Folder, Unreachable
from cipherfill.storage.home import Home
from cipherfill.storage.mounts import slow_lookups
from cipherfill.storage.privacy import read_account, read_shared_model
from cipherfill.storage.study_file import read_study
from cipherfill.tasks.monitor import Monitor
from cipherfill.tasks.party import opening_of

QUORUM = ("# quorum = 3\n# roll_call = 600", "quorum = 3\nroll_call = 4")


@pytest.fixture
def consortium(tmp_path):
    return Consortium(tmp_path)


def status(consortium, name):
    return json.loads(cli("status", "--home", consortium.homes[name], "--format", "json"))


def verify(consortium, **options):
    return cli("audit", "verify", consortium.exchange, "--study", consortium.study, **options)


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


def sent(consortium, name="lyon"):
    rows = cli("audit", "open", consortium.exchange, "--home", consortium.homes[name], "--format", "json")
    return [row["value"] for row in json.loads(rows)]


def test_the_version_is_shown():
    assert cli("--version").split() == ["cipherfill", RELEASE]


@pytest.mark.parametrize(
    ("patch", "cause"),
    [
        ("import cipherfill.tasks.site as s; s.RELEASE = '9.1.0'", f"lyon runs 9.1.0, not {RELEASE}"),
        (
            "from cipherfill.core.methods.svd.fit import Components as C; init = C.__init__;"
            "C.__init__ = lambda self, **k: init(self, **k | {'shrinkage': 0.99 * k['shrinkage']})",
            "model at lyon is out of step",
        ),
    ],
    ids=["another release", "other code"],
)
@pytest.mark.slow
def test_a_site_on_other_code_is_named_and_nothing_is_written(patch, cause, consortium):
    consortium.amend(("max_iter = 1000", "max_iter = 3"))
    command = [sys.executable, "-P", "-c", f"{patch}; from cipherfill.cli.main import main; main()"]
    lyon = consortium.start("lyon", "--no-prefect", command=command)
    assert cause in str(consortium.run(["coordinator", "lille", "paris"])["coordinator"])
    finish(lyon, status=1)
    assert not list(consortium.folder.glob("*/out/*.csv"))
    assert "is whole" not in verify(consortium, status=1)


@pytest.mark.parametrize("fingerprints_only", [False, True])
@pytest.mark.slow
def test_a_site_with_two_new_patients_sums_its_earlier_rows_and_fills_all(fingerprints_only, tmp_path):
    tables = hospitals(rows=70)
    lyon = tables["lyon"]
    consortium = Consortium(
        tmp_path, tables | {"lyon": lyon.head(60)}, edits=[("draws = 0", "draws = 2\nseed = 1")]
    )
    assert consortium.run() == {}
    before, totals = pd.read_csv(io.BytesIO(consortium.outputs()["lyon"])), sent(consortium)
    if fingerprints_only:
        (consortium.homes["lyon"] / "rows/last").unlink()
    save({"lyon": pd.concat([lyon.iloc[60:62], lyon.head(60)])}, tmp_path / "data")
    assert "changed too little" in cli("study", "check", consortium.study, "--home", consortium.homes["lyon"])
    assert consortium.run() == {}
    after = pd.read_csv(io.BytesIO(consortium.outputs()["lyon"]))
    assert sent(consortium) == totals
    assert after.notna().all(axis=None) and after[2:].reset_index(drop=True).equals(before)
    draws = pd.read_csv(consortium.homes["lyon"] / "out/draws/lyon.csv")
    assert len(draws[draws[".imp"] > 0].dropna()) == 2 * 62
    assert "changed too little" in (consortium.homes["lyon"] / "out/run.json").read_text()


@pytest.mark.slow
def test_rows_are_summed_anew_only_if_they_differ_enough_from_every_earlier_version(consortium):
    def summed(table):
        save({"lyon": table}, consortium.folder / "data")
        assert consortium.run() == {}
        return sent(consortium)[0]

    lyon = consortium.tables["lyon"]
    # The last is one row from the first version, though six from the one before it.
    assert [summed(each) for each in (lyon, lyon[::-1], lyon[5:], lyon[:-1])] == [60, 60, 55, 55]
    (consortium.homes["lyon"] / "rows/last").unlink()
    assert "cipherfill apply" in str(consortium.run(["coordinator", "lyon"])["lyon"])


def test_a_site_resumes_with_the_rows_it_began_with_and_fills_the_table_as_it_is(consortium):
    others = threading.Thread(target=consortium.run, args=[["coordinator", "lille", "paris"]])
    others.start()
    with pytest.raises(KeyboardInterrupt):
        consortium.act("lyon", Before(7, stop))
    expected = pd.read_csv(io.BytesIO(consortium.on_one_machine()["lyon"])).head(30)
    save({"lyon": consortium.tables["lyon"].head(30)}, consortium.folder / "data")
    consortium.act("lyon")
    others.join()
    assert pd.read_csv(io.BytesIO(consortium.outputs()["lyon"])).equals(expected)


@pytest.mark.parametrize("who", ["coordinator", "lyon", "paris"])
@pytest.mark.slow
def test_status_names_the_late_site_and_any_party_can_end_the_wait(who, consortium):
    consortium.amend(("timeout = 120", "timeout = 3600"))
    processes = [consortium.start(name, "--no-prefect") for name in ("coordinator", "lyon", "lille")]
    until(lambda: (status(consortium, "paris")["current"] or {}).get("late") == ["paris"])
    assert "Waiting for paris since" in cli("status", "--home", consortium.homes["coordinator"])
    assert "Ended run" in cli("abort", "--home", consortium.homes[who])
    assert all("stopped" in finish(each, status=1) for each in processes)
    assert consortium.secrets_left() == []
    assert "no open run" in cli("abort", "--home", consortium.homes[who])

    assert consortium.run() == {}
    found = status(consortium, "lille")
    assert found["current"] is None and [each["state"] for each in found["recent"]] == ["whole", "failed"]
    assert "ended early, in good order" in verify(consortium)
    cli("audit", "verify", consortium.exchange, "--run", found["recent"][1]["run"], status=1)


def test_a_run_whose_coordinator_is_dead_can_be_ended_and_is_not_resumed(consortium):
    consortium.run(["coordinator"], {"coordinator": Before(2, stop)})
    cli("abort", "--home", consortium.homes["coordinator"])
    assert consortium.run() == {}
    assert verify(consortium).count("Run ") == 2


@pytest.mark.slow
def test_an_early_end_excuses_no_missing_or_altered_message(consortium):
    def fail(party):
        raise RuntimeError

    assert consortium.run(monitors={"lyon": Before(7, fail)})
    (run,) = consortium.exchange.iterdir()
    assert consortium.run() == {}
    verify(consortium)
    for path in sorted(run.iterdir())[:-4:3]:
        content = path.read_bytes()
        path.unlink()
        assert "fails the audit" in verify(consortium, status=1)
        path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
        assert "fails the audit" in verify(consortium, status=1)
        path.write_bytes(content)


def test_every_site_that_has_not_approved_is_named(consortium):
    consortium.amend(("max_iter = 1000", "max_iter = 999"), approvers=["coordinator", "lille"])
    error = str(consortium.run()["lille"])
    assert "not approved" in error and "lyon" in error and "paris" in error


@pytest.mark.slow
def test_a_quorum_goes_ahead_with_more_noise_a_site_and_the_absent_one_catches_up(tmp_path):
    consortium = Consortium(tmp_path, hospitals([*SITES, "nice"], rows=400), noisy=True, edits=[QUORUM])
    homes, present = consortium.homes, ["coordinator", *SITES]
    errors = consortium.run(present, {"coordinator": Before(4, stop)}, resume=True)
    assert errors == {} and "without nice" in verify(consortium)
    three = read_shared_model(homes["lyon"])
    with pytest.raises(MissedRoll):
        nice = Home(homes["nice"])
        federation.join(nice, nice.study(), *Home(homes["lyon"]).state.runs(), Monitor())
    assert not (homes["nice"] / "privacy").exists()

    consortium.amend(("roll_call = 4", "roll_call = 100"))
    assert consortium.run() == {}
    models = [read_shared_model(homes[name]) for name in ("nice", "lyon")]
    assert models[0].model_dump_json() == models[1].model_dump_json()
    assert models[0].effective_rows > three.effective_rows
    assert verify(consortium).count("is whole") == 2
    assert all(read_account(homes[name]).spent.max() <= rho_of(3, 1e-6) for name in consortium.tables)
    found = status(consortium, "nice")
    assert [each["absent"] for each in found["recent"]] == [[], ["nice"]]
    assert found["privacy"]["patients"] == 400 and 0.6 <= found["privacy"]["left"] < 0.66


def test_a_quorum_is_not_for_exact_totals_nor_met_by_too_few(tmp_path):
    consortium = Consortium(tmp_path, hospitals([*SITES, "nice"]), noisy=True, edits=[QUORUM])
    consortium.amend(("timeout = 120", "timeout = 5"))
    assert "waiting for paris, nice" in str(consortium.run(["coordinator", "lille", "lyon"])["coordinator"])
    consortium.amend(("epsilon = 3", "exact = true"), approvers=[])
    assert "needs noisy totals" in cli("study", "check", consortium.study, status=2)


@pytest.mark.parametrize("party", ["lyon", "coordinator"])
@pytest.mark.slow
def test_a_new_key_is_pointed_out_and_old_runs_still_verify(party, consortium):
    assert consortium.run() == {}
    home = consortium.homes[party]
    (home / "identity.key").unlink()
    cli("site", "rekey", "--home", home)
    assert "study rekey" in cli("study", "add", consortium.study, home / f"{party}.pub", status=2)
    cli("study", "rekey", consortium.study, home / f"{party}.pub")
    consortium.amend(
        ("max_iter = 1000", "max_iter = 999"), ('"female", "male"', '"female", "male", "x"'), approvers=[]
    )
    shown = cli("site", "approve", consortium.study, "--home", consortium.homes["paris"])
    for change in (
        f"{party} has a new key",
        "model.max_iter: 1000 → 999",
        "table.columns.sex.levels",
        "Confirm",
    ):
        assert change in shown
    consortium.amend()
    assert consortium.run() == {}
    assert verify(consortium).count("is whole") == 2
    assert "# Where messages are left" in consortium.study.read_text()


def test_a_new_folder_cannot_quietly_take_an_old_sites_place(consortium):
    home = consortium.homes["lyon"]
    shutil.rmtree(home)
    cli("site", "init", "lyon", "--home", home, "--table", consortium.files["lyon"])
    cli("study", "rekey", consortium.study, home / "lyon.pub")
    assert "old folder" in cli("site", "approve", consortium.study, "--home", home, status=2)


def test_sites_are_added_and_removed_by_command(consortium):
    home, study = consortium.folder / "nice", consortium.study
    study.write_text(before := study.read_text().rstrip())
    assert "no site 'nice'" in cli("study", "remove", study, "nice", status=2) and study.read_text() == before
    cli("site", "init", "nice", "--home", home, "--table", consortium.files["lyon"])
    cli("study", "add", study, home / "nice.pub")
    cli("study", "remove", study, "lille")
    assert list(read_study(study).roster) == ["lyon", "paris", "nice"]
    assert '"trial-nice"' in (consortium.folder / "prefect.yaml").read_text()
    shown = cli("site", "approve", study, "--home", consortium.homes["lyon"])
    assert "lille has left" in shown and "nice has joined" in shown


def test_scheduled_pruning_spares_a_run_that_fails_the_audit(consortium):
    assert consortium.run() == {} == consortium.run()
    bad, good = sorted(consortium.exchange.iterdir())
    (bad / "00004.lyon.msg").unlink()
    home = Home(consortium.homes["coordinator"])
    with pytest.raises(Exception, match=f"{bad.name} is left as it is"):
        federation.prune(home, home.study(), 0, Monitor())
    assert [(each / "pruned").exists() for each in (bad, good)] == [False, True]


def test_a_full_exchange_says_so_and_the_run_resumes(consortium, monkeypatch):
    class Full(Folder):
        def create(self, path, content):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Exchange, "at", lambda location: Exchange(Full(consortium.exchange), pauses=[]))
        error = consortium.run(["coordinator"])["coordinator"]
    assert isinstance(error, Unreachable) and "Make room" in str(error)
    assert consortium.run() == {}


def test_a_failed_write_names_its_file(tmp_path):
    def no_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))

    process = spawn("site", "init", "coordinator", "--home", tmp_path, preexec_fn=no_room)
    assert str(tmp_path / "identity.key") in finish(process, status=1)


def test_a_model_that_cannot_be_read_is_not_blamed(tmp_path):
    (table,) = save(hospitals(["lyon"]), tmp_path)
    assert "cannot be read" in cli("apply", tmp_path, table, "--out", tmp_path / "out", status=2)


def test_a_store_that_words_its_412_like_minio_lets_a_party_resume(monkeypatch):
    class Taken(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def answer(self, code, body):
            self.send_response(code)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def do_PUT(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.answer(412, b"<Error><Code>PreconditionFailed</Code><Message>No</Message></Error>")

        def do_GET(self):
            self.answer(200, b"first")

    with ThreadingHTTPServer(("127.0.0.1", 0), Taken) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        exchange = Exchange.at("s3://trial/exchange")
        exchange.put("run", "name", b"first")
        with pytest.raises(BadMessage):
            exchange.put("run", "name", b"second")
        server.shutdown()


@pytest.mark.parametrize(
    ("line", "slow"), [("nfs4 rw,hard", True), ("nfs4 rw,lookupcache=pos", False), ("ext4 rw", False)]
)
def test_an_nfs_share_that_caches_absent_files_is_warned_of(line, slow, tmp_path):
    (mounts := tmp_path / "mounts").write_text(f"disk / ext4 rw 0 0\nhost:/ {tmp_path}/a\\040b {line} 0 0\n")
    assert bool(slow_lookups(tmp_path / "a b/exchange", mounts)) == slow
    assert not slow_lookups(tmp_path, mounts)


@pytest.mark.slow
def test_an_exact_analysis_in_a_noisy_study_is_guarded_against_reruns(tmp_path):
    tables = hospitals(rows=301)
    edits = [
        ("draws = 0", "draws = 2"),
        ("[guards]", '[[analysis]]\nformula = "x1 ~ x2"\nexact = true\n[guards]'),
    ]
    consortium = Consortium(tmp_path, tables | {"lyon": tables["lyon"][:300]}, noisy=True, edits=edits)
    for _ in range(2):
        assert consortium.run() == {}
        save(tables, tmp_path / "data")
    assert json.loads((consortium.homes["lyon"] / "out/run.json").read_text())["analyses"][0]["rows"] == 902
    assert status(consortium, "lyon")["privacy"]["patients"] == 301  # The guard has no say in noisy totals.
    assert len(pd.read_csv(io.BytesIO(consortium.outputs()["lyon"])).dropna()) == 301


def test_a_sites_alarm_fails_the_audit_and_bars_pruning_whatever_the_coordinator_says(consortium):
    def alarm(party):
        raise BadTotal

    def excuse(party):
        raise RuntimeError

    assert consortium.run() == {}
    assert consortium.run(monitors={"lyon": Before(4, alarm), "coordinator": Before(5, excuse)}) != {}
    assert "did not decrypt" in verify(consortium, status=1)
    assert "left as it is" in cli("audit", "prune", consortium.exchange, "--older-than", "0", status=1)


def test_a_run_cannot_claim_a_quorum_that_its_study_lacks(consortium, monkeypatch):
    monkeypatch.setattr(
        "cipherfill.tasks.party.opening_of", lambda study: opening_of(study).model_copy(update={"quorum": 2})
    )
    assert consortium.run() == {}
    assert "quorum is not that of the study" in verify(consortium, status=1)
