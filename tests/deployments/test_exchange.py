"""An exchange under the policies that cipherfill writes, and the check before a first run."""

import json
import os
import shutil
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from botocore.exceptions import ClientError
from consortium import Consortium, cli, finish
from network import EVERYTHING, behind_tls, strict_store, web_proxy

from cipherfill.storage.exchange import Bucket, Exchange, Folder, Unreachable
from cipherfill.storage.remedies import diagnose

EXCHANGE, RUN = "s3://registry/exchange", "20300101-000000-0123456789ab"


@pytest.fixture
def s3(tmp_path, monkeypatch):
    with strict_store() as store:
        store.client("s3").create_bucket(Bucket="registry")
        consortium = Consortium(tmp_path, exchange=EXCHANGE)
        cli("study", "policies", consortium.study, "--out", tmp_path / "policies")
        keys = {
            path.stem: store.user(path.stem, json.loads(path.read_text()))
            for path in tmp_path.glob("policies/*")
        }
        monkeypatch.setenv("AWS_ENDPOINT_URL", store.url)
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)

        def become(name):
            for variable, value in keys[name].items():
                monkeypatch.setenv(variable, value)

        become("lyon")
        yield SimpleNamespace(store=store, consortium=consortium, keys=keys, become=become)


def check(consortium, party="lyon", status=0):
    return cli("site", "check", "--home", consortium.homes[party], "--no-prefect", status=status)


def test_a_party_writes_only_its_own_messages_and_deletes_none(s3):
    parties = list(s3.consortium.homes)
    assert s3.keys.keys() == {*parties, "audit.prune"}
    for party in parties:
        s3.become(party)
        exchange, client = Exchange.at(EXCHANGE), s3.store.client("s3", s3.keys[party])
        exchange.put(RUN, own := f"00001.{party}.msg", b"mine")
        for name in {"pruned", *(f"00001.{each}.msg" for each in parties)} - {own}:
            with pytest.raises(Unreachable, match="own credentials"):
                exchange.replace(RUN, name, b"forged")
        with pytest.raises(ClientError, match="AccessDenied"):
            client.delete_object(Bucket="registry", Key=f"exchange/{RUN}/{own}")
        with pytest.raises(ClientError, match="AccessDenied"):
            client.put_object(Bucket="registry", Key=f"elsewhere/{RUN}/{own}", Body=b"")
    assert exchange.get_many(RUN, exchange.names(RUN)) == [b"mine"] * len(parties)


@pytest.mark.slow
def test_a_run_passes_a_proxy_and_a_private_authority_under_the_policies(s3, tmp_path):
    consortium = s3.consortium
    with behind_tls(s3.store.port, tmp_path) as port, web_proxy() as (proxy, asked):
        network = {
            "AWS_ENDPOINT_URL": f"https://127.0.0.1:{port}",
            "AWS_CA_BUNDLE": str(tmp_path / "ca.pem"),
            "HTTPS_PROXY": proxy,
        }
        processes = [
            consortium.start(name, "--no-prefect", env=os.environ | network | s3.keys[name])
            for name in consortium.homes
        ]
        for process in processes:
            finish(process)
    assert set(asked) == {port} and len(asked) >= len(processes)
    assert consortium.outputs() == consortium.on_one_machine()

    s3.become("coordinator")
    assert "pruning has a policy" in cli("audit", "prune", EXCHANGE, "--older-than", "0", status=1)
    s3.become("audit.prune")
    assert "freed" in cli("audit", "prune", EXCHANGE, "--older-than", "0")
    s3.become("lyon")
    assert "is whole" in cli("audit", "verify", EXCHANGE, "--study", consortium.study)


def test_the_check_passes_under_the_policies_and_warns_without_them(s3):
    for party in ("coordinator", "lyon"):
        s3.become(party)
        output = check(s3.consortium, party)
        assert "refused a message in the name of" in output and "warning" not in output
    s3.keys["anyone"] = s3.store.user("anyone", EVERYTHING)
    s3.become("anyone")
    assert "can write a message of coordinator" in check(s3.consortium)
    assert Exchange.at(EXCHANGE).runs() == []


def test_the_check_names_the_remedy_for_wrong_credentials(s3, monkeypatch):
    s3.become("paris")
    assert "own credentials" in check(s3.consortium, status=1)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "mistyped")
    assert "Set AWS_ACCESS_KEY_ID and" in check(s3.consortium, status=1)


def test_the_check_notices_a_store_without_conditional_writes(s3, monkeypatch):
    monkeypatch.setattr(Bucket, "create", Bucket.replace)
    assert "ignores conditional writes" in check(s3.consortium, status=1)


def test_the_check_notices_a_store_whose_clock_differs(s3, monkeypatch):
    soon = (datetime.now(UTC) + timedelta(minutes=10)).replace(tzinfo=None)
    monkeypatch.setattr("moto.s3.models.utcnow", lambda: soon)
    assert "behind the exchange's. Set both with NTP" in check(s3.consortium, status=1)


@pytest.mark.slow
def test_the_check_names_the_remedy_for_an_unknown_authority_and_a_dead_proxy(s3, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    with behind_tls(s3.store.port, tmp_path) as port, web_proxy() as (proxy, _):
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"https://127.0.0.1:{port}")
        monkeypatch.setenv("HTTPS_PROXY", proxy.replace("://", "://user:hidden@"))
        assert "Set AWS_CA_BUNDLE" in check(s3.consortium, status=1)
        monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "ca.pem"))
        check(s3.consortium)
    output = check(s3.consortium, status=1)
    assert "HTTPS_PROXY" in output and "hidden" not in output


def test_a_password_in_an_address_is_not_repeated():
    assert diagnose(OSError("no answer from http://me:p@ss@proxy:3128/")).text.endswith("http://proxy:3128/")


def test_write_once_adds_a_condition_for_parties_only(tmp_path):
    consortium = Consortium(tmp_path, exchange=f"{EXCHANGE}/")
    cli("study", "policies", consortium.study, "--out", tmp_path, "--write-once")
    lyon, pruning = (json.loads((tmp_path / f"{each}.json").read_text()) for each in ("lyon", "audit.prune"))
    assert lyon["Statement"][-1]["Resource"] == ["arn:aws:s3:::registry/exchange/*/*.lyon.msg"]
    assert lyon["Statement"][-1]["Condition"] == {"Null": {"s3:if-none-match": "false"}}
    assert not any("Condition" in each for each in pruning["Statement"])


@pytest.mark.parametrize(("exchange", "words"), [(None, "exchange on S3"), ("s3://a/*", "cannot name")])
def test_policies_need_a_plain_address_on_s3(exchange, words, tmp_path):
    study = Consortium(tmp_path, exchange=exchange).study
    assert words in cli("study", "policies", study, "--out", tmp_path / "policies", status=2)
    assert not (tmp_path / "policies").exists()


def test_the_check_of_a_shared_folder_names_each_remedy_and_leaves_nothing(tmp_path, monkeypatch):
    consortium = Consortium(tmp_path)
    home, exchange = consortium.homes["lyon"], consortium.exchange
    exchange.chmod(0o2770)
    before = os.umask(0o022)
    try:
        assert "umask 002" in check(consortium, status=1)
        os.umask(0o002)
        assert "lyon is ready" in check(consortium)
    finally:
        os.umask(before)
    assert list(exchange.iterdir()) == []

    exchange.chmod(0o700)
    home.chmod(0o755)
    monkeypatch.setattr(Folder, "written", lambda *_: datetime.now(UTC) - timedelta(minutes=5))
    output = check(consortium, status=1)
    assert "chmod 700" in output and "300 s ahead" in output

    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2e7))
    assert check(consortium, status=1).count("20 MB free. Make room") == 2
    exchange.rmdir()
    assert "Create or mount it" in check(consortium, status=1)
