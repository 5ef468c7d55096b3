"""What an operator sees of a run, on a Prefect server that is set up as our systemd unit does it."""

import json
import re
import threading
import time
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import httpx
import pytest
from browser import chromium_page
from consortium import ROOT, SITES, Consortium, finish, spawn
from network import behind_tls, web_proxy

from cipherfill.core.errors import InputError
from cipherfill.crypto.bodies import Abort, Aborted
from cipherfill.crypto.errors import BadMessage, OtherRelease
from cipherfill.storage.deployments import draft_deployments
from cipherfill.tasks.party import TimedOut, at_fault
from deployments.rehearse import Cluster


def eventually(ready):
    deadline = time.monotonic() + 240
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if found := ready():
                return found
        time.sleep(0.5)
    raise AssertionError("It did not happen.")


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A good run that only the coordinator reports, then one with a bad cell that all but paris report."""
    folder, posts = tmp_path_factory.mktemp("watched"), []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"])
            self.send_response(200)
            self.end_headers()

    with ExitStack() as stack:
        hook = stack.enter_context(HTTPServer(("127.0.0.1", 0), Hook))
        threading.Thread(target=hook.serve_forever, daemon=True).start()
        stack.callback(hook.shutdown)
        consortium, cluster = Consortium(folder), Cluster(folder, stack)
        unit = (ROOT / "deployments/prefect-server.service").read_text()
        settings = dict(
            re.findall(r"Environment=(\w+)=(.*)", unit.replace("/var/lib/cipherfill", str(folder)))
        )
        address = ["--host", "127.0.0.1", "--port", str(cluster.port)]
        cluster.start("server", ["server", "start", *address], PREFECT_SERVER_UI_ENABLED="true", **settings)
        eventually(lambda: cluster.ask("/health"))
        url, environment = f"http://127.0.0.1:{hook.server_port}/", cluster.environment
        finish(spawn("study", "notify", consortium.study, "--webhook", url, env=environment))

        coordinator = consortium.start("coordinator", env=environment)
        assert consortium.run(SITES) == {}
        finish(coordinator)

        lille = consortium.start("lille", env=environment)
        coordinator = consortium.start("coordinator", env=environment)
        eventually(lambda: len(list(consortium.exchange.glob("*/00001.lille.msg"))) == 2)
        consortium.tables["lyon"].assign(x1="high").to_csv(consortium.files["lyon"], index=False)
        finish(consortium.start("lyon", env=environment), status=2)
        for process in (coordinator, lille):
            finish(process, status=1)
        good, *bad = cluster.ask("/flow_runs/filter", {"sort": "START_TIME_ASC"})
        bad = {each["name"].split()[0]: each for each in bad}
        yield SimpleNamespace(consortium=consortium, cluster=cluster, posts=posts, good=good, bad=bad)


def sites_of(watched, flow_run):
    query = {"artifacts": {"key": {"any_": ["cipherfill-sites"]}, "flow_run_id": {"any_": [flow_run["id"]]}}}
    (artifact,) = watched.cluster.ask("/artifacts/filter", query)
    return {row["site"]: row for row in json.loads(artifact["data"])}


def check_the_coordinator_shows_sites_that_do_not_report(watched):
    rows, run = sites_of(watched, watched.good), watched.good["name"].split()[-1]
    logs = watched.cluster.ask("/logs/filter", {"logs": {"flow_run_id": {"any_": [watched.good["id"]]}}})
    for site in SITES:
        sent = list(watched.consortium.exchange.glob(f"{run}/*.{site}.msg"))
        assert (rows[site]["outcome"], rows[site]["messages"]) == ("finished", len(sent))
        assert rows[site]["kB sent"] == round(sum(each.stat().st_size for each in sent) / 1e3)
        assert sum(each["message"].startswith(f"{site}: ") for each in logs) == len(sent)


def check_the_party_at_fault_stands_out(watched):
    states = {party: each["state_name"] for party, each in watched.bad.items()}
    assert states == {"coordinator": "Failed", "lyon": "Failed", "lille": "Stopped"}
    assert "fault:lyon" in watched.bad["coordinator"]["tags"]
    outcomes = {site: row["outcome"] for site, row in sites_of(watched, watched.bad["coordinator"]).items()}
    assert outcomes == {"lille": "stopped", "lyon": "AT FAULT", "paris": "stopped"}


def check_one_notification_says_it_all(watched):
    (text,) = eventually(lambda: watched.posts)
    run = watched.bad["coordinator"]
    assert text.startswith(f"Study trial: {run['name']} failed. At fault: lyon. ")
    assert "its table or a setting is wrong" in text and "high" not in text
    assert list((watched.consortium.folder / "prefect/ui").rglob("index.html"))
    with chromium_page() as page:
        password = watched.cluster.environment["PREFECT_API_AUTH_STRING"]
        page.goto(text.split()[-1])
        page.locator("input[type=password]").fill(password, timeout=120_000)
        page.keyboard.press("Enter")
        page.get_by_text("fault:lyon").first.wait_for(timeout=120_000)
        assert run["id"] in page.url and "3.10" not in page.inner_text("body")
    assert watched.posts == [text]


def check_prefect_through_a_proxy_and_a_private_authority(watched):
    folder, cluster = watched.consortium.folder, watched.cluster
    with behind_tls(cluster.port, folder) as port, web_proxy() as (proxy, asked):
        direct = {name: value for name, value in cluster.environment.items() if "_proxy" not in name.lower()}
        untrusting = direct | {"PREFECT_API_URL": f"https://127.0.0.1:{port}/api", "HTTPS_PROXY": proxy}
        trusting = untrusting | {"PREFECT_API_SSL_CERT_FILE": str(folder / "ca.pem")}

        def check(environment, status):
            return finish(spawn("site", "check", "--home", folder / "paris", env=environment), status)

        assert "requests and events" in check(trusting, 0)
        assert set(asked) == {port} and len(asked) > 1
        assert "Set PREFECT_API_SSL_CERT_FILE" in check(untrusting, 1)
        assert "PREFECT_API_AUTH_STRING" in check(trusting | {"PREFECT_API_AUTH_STRING": "mis:typed"}, 1)


@pytest.mark.slow
def test_what_an_operator_sees(watched):
    """One test, so that parallel workers do not each start a server."""
    check_the_coordinator_shows_sites_that_do_not_report(watched)
    check_the_party_at_fault_stands_out(watched)
    check_prefect_through_a_proxy_and_a_private_authority(watched)
    check_one_notification_says_it_all(watched)


@pytest.mark.parametrize(
    ("error", "culprits"),
    [
        (InputError("a bad cell"), ("coordinator",)),
        (TimedOut(["lille", "paris"], 5), ("lille", "paris")),
        (OtherRelease({"paris": "0.1.0"}), ("paris",)),
        (Aborted(Abort(party="lyon", reason="study", absent=("paris",))), ("lyon", "paris")),
        (Aborted(Abort(party="lyon", reason="message")), ()),
        (BadMessage("00003.lyon.msg", "it was altered"), ()),
    ],
)
def test_a_party_that_only_noticed_is_not_blamed(error, culprits):
    assert at_fault("coordinator", error) == culprits


def test_the_example_deployments_are_what_study_init_writes():
    drafted = draft_deployments("registry", ["lyon", "lille", "paris", "nantes"], "0 2 * * 1")
    assert (ROOT / "deployments" / "prefect.yaml").read_text() == drafted
