"""A federation of real processes: killed, on S3, on unlike machines, and waiting for runs."""

import io
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pandas as pd
import pytest
from consortium import NUMBERS, ROOT, SITES, Consortium, cli, finish, hospitals, save
from moto.server import ThreadedMotoServer

from cipherfill.core.privacy.budget import rho_of
from cipherfill.crypto.errors import BadMessage
from cipherfill.storage.exchange import Exchange
from cipherfill.storage.home import Home
from cipherfill.storage.privacy import read_account, read_spent

KILL_SEEDS = int(os.environ.get("KILL_SEEDS", "1"))


def run_apart(consortium, environments=None):
    processes = [
        consortium.start(name, "--no-prefect", env=os.environ | (environments or {}).get(name, {}))
        for name in consortium.homes
    ]
    for process in processes:
        finish(process)


def kill_and_resume(consortium, fuses, log):
    def supervise(name):
        def start(fuse):
            return consortium.start(
                name,
                "--no-prefect",
                command=[sys.executable, ROOT / "tests/helpers/doomed.py", str(fuse), log],
            )

        finish(start(fuses[name]), status=-signal.SIGKILL)
        assert Home(consortium.homes[name]).state.unfinished()
        finish(start(0))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(supervise, consortium.homes))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(KILL_SEEDS))
def test_a_killed_noisy_run_resumes_with_no_noise_drawn_or_charged_twice(seed, tmp_path):
    consortium, log = Consortium(tmp_path, hospitals(rows=400), noisy=True), tmp_path / "posts"
    random = np.random.default_rng(seed)
    fuses = {
        name: int(random.integers(10, 35 if name == "coordinator" else 100)) for name in consortium.homes
    }
    kill_and_resume(consortium, fuses, log)
    assert cli("audit", "verify", consortium.exchange, "--study", consortium.study).count("is whole") == 1
    posts = {tuple(line.split()) for line in log.read_text().splitlines()}
    assert len(posts) == len(dict(posts))
    draws, home = log.with_suffix(".noise").read_text().splitlines(), consortium.homes["lyon"]
    expenses = read_spent(home, *Home(home).state.runs()).expenses
    assert len(draws) == len(set(draws)) == len(SITES) * len(expenses)
    assert read_account(home).spent == pytest.approx(rho_of(3, 1e-6) * sum(each.share for each in expenses))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(KILL_SEEDS))
def test_killed_parties_resume_the_same_run(seed, tmp_path):
    consortium, random, log = Consortium(tmp_path), np.random.default_rng(seed), tmp_path / "posts"
    expected = consortium.on_one_machine()
    steps = len(list(tmp_path.glob("one-machine/exchange/*/*.lyon.msg")))
    # A site changes the file system at least eight times a step, and the coordinator four times.
    fuses = {
        name: int(random.integers(1, steps * (4 if name == "coordinator" else 8)))
        for name in consortium.homes
    }
    fuses[SITES[seed % 3]] = 8 * steps + int(random.integers(-8, 10))  # While it writes its outputs.

    kill_and_resume(consortium, fuses, log)
    assert consortium.outputs() == expected
    assert cli("audit", "verify", consortium.exchange, "--study", consortium.study).count("is whole") == 1
    posts = {tuple(line.split()) for line in log.read_text().splitlines()}
    assert len(posts) == len(dict(posts)) == 4 * steps + 1
    assert consortium.secrets_left() == list(tmp_path.glob("*/out/.staging*")) == []


@pytest.fixture
def bucket(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
    store = fsspec.filesystem("s3", skip_instance_cache=True)
    store.mkdir("trial")
    yield "s3://trial/exchange"
    store.rm("trial", recursive=True)
    server.stop()


@pytest.mark.slow
def test_a_run_over_s3_gives_the_same_tables(bucket, tmp_path):
    consortium = Consortium(tmp_path, exchange=bucket)
    run_apart(consortium)
    assert consortium.outputs() == consortium.on_one_machine()
    assert "freed" in cli("audit", "prune", bucket, "--older-than", "0")
    assert "is whole" in cli("audit", "verify", bucket, "--study", consortium.study)


def test_study_check_notices_a_bucket_that_does_not_exist(bucket, tmp_path):
    consortium = Consortium(tmp_path, exchange=bucket)
    cli("study", "check", consortium.study)
    consortium.amend(("s3://trial/", "s3://trail/"))
    for options in ([], ["--home", consortium.homes["lyon"]]):
        assert "trail does not exist" in cli("study", "check", consortium.study, *options, status=2)


def test_a_message_on_s3_is_written_once(bucket):
    exchange = Exchange.at(bucket)
    for _ in range(2):
        exchange.put("run", "name", b"first")
    with pytest.raises(BadMessage):
        exchange.put("run", "name", b"second")
    exchange.put("run", "empty", b"")
    assert exchange.get_many("run", ["name", "empty", "absent"]) == [b"first", b"", None]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["svd", "auto"])
def test_sites_with_different_blas_kernels_and_threads_agree(method, tmp_path):
    edits = [("raw = false", "raw = true"), ('method = "svd"', f'method = "{method}"')]
    consortium = Consortium(tmp_path, hospitals(rows=300), edits=edits)
    environments = {
        "lyon": {"OPENBLAS_CORETYPE": "Nehalem" if os.uname().machine == "x86_64" else "ARMV8"},
        "paris": {"OPENBLAS_NUM_THREADS": "2"},
    }
    run_apart(consortium, environments)
    apart, together = (
        pd.concat(pd.read_csv(io.BytesIO(each)) for each in tables.values())
        for tables in (consortium.outputs(), consortium.on_one_machine())
    )
    assert ((apart[NUMBERS] - together[NUMBERS]) / together[NUMBERS].std()).abs().max(axis=None) < 1e-6
    assert apart.drop(columns=NUMBERS).equals(together.drop(columns=NUMBERS))


@pytest.mark.slow
def test_a_waiting_site_takes_part_in_each_run_with_its_latest_data(tmp_path):
    consortium = Consortium(tmp_path)
    with consortium.start("lyon", "--wait", "--no-prefect") as waiter:
        try:
            for rows in (60, 40):
                save({"lyon": consortium.tables["lyon"].head(rows)}, tmp_path / "data")
                assert consortium.run(["coordinator", "lille", "paris"]) == {}
                assert any("Filled" in line for line in waiter.stdout)
                assert consortium.outputs() == consortium.on_one_machine()
        finally:
            waiter.kill()
