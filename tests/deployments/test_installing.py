"""The bundle and the image. `make test-install` names them in BUNDLE and BASE."""

import csv
import hashlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import time
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pandas as pd
import pytest
from consortium import ROOT, SITES, Consortium, cli, finish, spawn
from network import strict_store

from cipherfill.storage.home import Home
from deployments.bundle import write_lists

LICENCES = {
    "License-Expression: MIT\nLicense: other": "MIT",
    "License: Dual\nClassifier: License :: OSI Approved :: BSD License": "Dual; BSD License",
    "License: A whole text\n  of several lines": "See LICENSE in the wheel",
}
# What a container engine does for --read-only and --volume. Buildah has no such option.
READ_ONLY = """
root=$1 party=$2 user=$3; shift 3
mount --bind $root $root; mount -o remount,bind,ro $root
mount --bind $party $root/party; mount --rbind /dev $root/dev; mount --rbind /proc $root/proc
exec chroot --userspec $user --groups '' $root env --ignore-environment --chdir /party "$@"
"""


@pytest.fixture
def small_bundle(tmp_path):
    (wheels := tmp_path / "bundle/wheels").mkdir(parents=True)
    for number, fields in enumerate(LICENCES):
        with zipfile.ZipFile(wheels / f"p{number}-1.0-py3-none-any.whl", "w") as wheel:
            wheel.writestr(f"p{number}-1.0.dist-info/METADATA", f"Name: p{number}\nVersion: 1.0\n{fields}\n")
            wheel.writestr("vendored/other-2.0.dist-info/METADATA", "Name: other\n")
            wheel.writestr("LICENSE", "")
    write_lists(wheels.parent)
    return wheels.parent


def test_a_bundle_lists_each_wheel_with_its_hash_and_licence(small_bundle):
    rows = list(csv.DictReader((small_bundle / "components.csv").read_text().splitlines()))
    assert [row["licence"] for row in rows] == list(LICENCES.values())
    for row in rows:
        digest = hashlib.sha256((small_bundle / "wheels" / row["wheel"]).read_bytes()).hexdigest()
        assert row["sha256"] == digest
        assert f"{row['name']}==1.0 --hash=sha256:{digest}" in (small_bundle / "requirements.txt").read_text()


def test_a_bundle_that_is_damaged_or_for_another_python_installs_nothing(small_bundle, tmp_path, monkeypatch):
    def install():
        command, environment = ["sh", small_bundle / "install.sh"], os.environ | {"PYTHON": sys.executable}
        return finish(spawn(tmp_path / "venv", command=command, env=environment), status=2)

    (small_bundle / "SHA256SUMS").unlink()
    monkeypatch.setattr(sysconfig, "get_python_version", lambda: "3.99")
    write_lists(small_bundle)
    assert "is for Python 3.99" in install()
    next(small_bundle.glob("wheels/*")).write_bytes(b"")
    assert "damaged" in install()
    assert not (tmp_path / "venv").exists()


@contextmanager
def running(command, log, **options):
    """Gives a function that waits for a condition, as long as the command runs."""

    def wait(ready):
        deadline = time.monotonic() + 1500
        while time.monotonic() < deadline and process.poll() is None:
            with suppress(httpx.TransportError):
                if ready():
                    return
            time.sleep(1)
        raise AssertionError(log.read_text())

    with log.open("w") as output:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True, **options
        )
    try:
        yield wait
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def serves_the_ui(port):
    url, headers = f"http://127.0.0.1:{port}/v2/runs", {"Accept": "text/html"}
    return "<html" in httpx.get(url, headers=headers, timeout=60, trust_env=False).text


def outcomes(home):
    state = Home(home).state
    return [each for run in state.runs() if (each := state.outcome(run))]


@pytest.mark.installing
def test_the_guide_leads_from_a_bundle_to_a_scheduled_run(tmp_path):
    """Needs the `aws` command, curl and port 4200."""
    socket.create_server(("127.0.0.1", 4200)).close()
    *steps, last = re.findall(r"```bash\n(.*?)```", (ROOT / "docs/operating.md").read_text(), re.DOTALL)
    script = [*steps, "touch deployed; until [ -e completed ]; do sleep 1; done", last, "touch ended; wait"]
    (tmp_path / "bundle").symlink_to(Path(os.environ["BUNDLE"]).absolute())
    log = tmp_path / "guide.log"
    with strict_store() as store:
        environment = os.environ | store.admin | {"AWS_ENDPOINT_URL": store.url}
        with running(["bash", "-ec", "\n".join(script)], log, cwd=tmp_path, env=environment) as wait:
            wait((tmp_path / "deployed").exists)
            api, completed = "http://127.0.0.1:4200/api", {"state": {"type": {"any_": ["COMPLETED"]}}}
            with httpx.Client(base_url=api, auth=("cipherfill", "change-me"), trust_env=False) as client:

                def runs():
                    response = client.post("/flow_runs/filter", json={"flow_runs": completed}, timeout=60)
                    return response.json() if response.is_success else []

                wait(lambda: any(each["auto_scheduled"] for each in runs()))
            assert serves_the_ui(4200)
            wait(lambda: all(len(outcomes(tmp_path / site)) > 1 for site in SITES))
            (tmp_path / "completed").touch()
            wait((tmp_path / "ended").exists)
    assert log.read_text().count("The store refused a message in the name of") == 4
    assert log.read_text().count("is whole") >= 2
    for number, site in enumerate(["lyon", "lille", "paris"], start=1):
        assert not any(each.error for each in outcomes(tmp_path / site))
        given = pd.read_csv(tmp_path / f"demo/input/hospital-{number}.csv")
        filled = pd.read_csv(tmp_path / site / f"out/hospital-{number}.csv")
        assert given.isna().any(axis=None) and filled.notna().all(axis=None) and len(filled) == len(given)


@pytest.fixture
def image(tmp_path):
    """Its root folder and its configuration. BASE is a folder that debootstrap has filled."""
    if not Path(base := os.environ["BASE"]).is_dir():
        pytest.skip(
            "As root, run `debootstrap --include=python3-venv,ca-certificates` and set BASE to its folder"
        )
    store = ["--storage-driver", "vfs", "--root", tmp_path / "images", "--runroot", tmp_path / "running"]

    def buildah(*arguments):
        return subprocess.check_output(["buildah", *store, *arguments], text=True).strip()

    empty = buildah("from", "scratch")
    buildah("add", empty, base, "/")
    buildah("commit", "--rm", empty, "base")
    options = ["--isolation", "chroot", "--pull-never", "--build-arg", "BASE=localhost/base"]
    buildah("build", *options, "--tag", "cipherfill", os.environ["BUNDLE"])
    container = buildah("from", "--pull-never", "localhost/cipherfill")
    assert buildah("run", "--isolation", "chroot", container, "id", "-u") == "10001"
    yield buildah("mount", container), json.loads(buildah("inspect", container))["OCIv1"]["config"]
    shutil.rmtree(tmp_path / "images")


@pytest.mark.installing
def test_the_image_takes_part_by_default_with_a_read_only_root(image, tmp_path):
    (root, config), consortium = image, Consortium(tmp_path)
    party, (user, group) = consortium.homes["lyon"], config["User"].split(":")
    assert list(config["Volumes"]) == [config["WorkingDir"]] == ["/party"]

    def contained(*command):
        mounts = ["unshare", "--mount", "sh", "-ec", READ_ONLY, "sh", root, party, config["User"]]
        return [*mounts, *config["Env"], *command]

    # The site's table and its exchange must be in its one volume.
    shutil.copy(consortium.files["lyon"], party)
    settings = (party / "site.toml").read_text().replace(str(consortium.files["lyon"]), "lyon.csv")
    (party / "site.toml").write_text(f'exchange = "exchange"\n{settings}')
    consortium.exchange.rename(party / "exchange")
    consortium.exchange.symlink_to(party / "exchange")
    subprocess.run(["chown", "-R", f"{user}:{group}", party], check=True)

    assert "Read-only" in finish(spawn(command=contained("touch", "/tmp/file")), status=1)
    assert "lyon is ready" in finish(spawn(command=contained(*config["Entrypoint"], "site", "check")))
    with running(contained(*config["Entrypoint"], *config["Cmd"]), log := tmp_path / "lyon.log") as wait:
        wait(lambda: "Waiting for a run" in log.read_text())
        before = os.umask(0)
        try:
            assert consortium.run(["coordinator", "lille", "paris"]) == {}
        finally:
            os.umask(before)
        wait(lambda: "Filled" in log.read_text())
    assert pd.read_csv(party / "out/lyon.csv").notna().all(axis=None)
    assert "is whole" in cli("audit", "verify", consortium.exchange, "--study", consortium.study)

    # As under the systemd unit, the server cannot write to its own installation.
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with running(
        contained("prefect", "server", "start", "--port", str(port)), tmp_path / "server.log"
    ) as wait:
        wait(lambda: httpx.get(f"http://127.0.0.1:{port}/api/health", trust_env=False).is_success)
        assert serves_the_ui(port)
