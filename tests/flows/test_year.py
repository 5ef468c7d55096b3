"""A year of monthly runs under a real Prefect server, with the events of docs/upkeep.md and its recipes.

The coordinator and lyon have workers. The other sites use `site join --wait`.
"""

import json
import os
import signal
import subprocess
import threading
import time
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pandas as pd
import pytest
from consortium import CIPHERFILL, SITES, Consortium, cli, finish, hospitals, save, spawn

from cipherfill.core.privacy.budget import rho_of
from cipherfill.core.study import RESERVE
from cipherfill.storage.home import Home
from cipherfill.storage.privacy import read_account
from deployments.rehearse import FINAL, Cluster


class Year:
    def __init__(self, folder, stack):
        self.folder, self.stack, self.everyone = folder, stack, hospitals([*SITES, "nice", "brest"], rows=700)
        tables = {name: self.everyone[name].head(300) for name in (*SITES, "nice")}
        edits = [
            ("# quorum = 3\n# roll_call = 600", "quorum = 3\nroll_call = 60"),
            ("timeout = 120", "timeout = 300"),
            ('method = "auto"', 'method = "gaussian"'),
        ]
        self.consortium = Consortium(folder, tables, noisy=True, edits=edits)
        self.cluster, self.processes, self.homes = Cluster(folder, stack), {}, self.consortium.homes
        self.start_server()
        for name in self.homes:
            self.start(name)
        self.wait(lambda: len(self.cluster.ask("/work_pools/filter", {})) == 2)
        names = ["-n", "trial-coordinator", "-n", "trial-lyon", "-n", "trial-coordinator-prune"]
        assert self.cluster.start("deploy", ["--no-prompt", "deploy", *names]).wait() == 0

    def start_server(self):
        port = str(self.cluster.port)
        self.processes["server"] = self.cluster.start(
            "server", ["server", "start", "--host", "127.0.0.1", "--port", port]
        )
        self.wait(lambda: self.cluster.ask("/health"))

    def start(self, name):
        if name in ("coordinator", "lyon"):
            arguments = ["worker", "start", "--pool", f"trial-{name}", "--type", "process"]
            self.processes[name] = self.cluster.start(name, arguments, CIPHERFILL_HOME=str(self.homes[name]))
            return
        log = self.stack.enter_context((self.folder / f"{name}.log").open("a"))
        command = [*CIPHERFILL, "site", "join", "--wait", "--no-prefect", "--home", self.homes[name]]
        self.processes[name] = process = subprocess.Popen(
            command, stdout=log, stderr=log, start_new_session=True
        )
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)

    def cut_power(self, name):
        """Of the process and all that it started."""
        process = self.processes[name]
        children = subprocess.run(
            ["pgrep", "-P", str(process.pid)], capture_output=True, text=True
        ).stdout.split()
        os.killpg(process.pid, signal.SIGKILL)
        for child in children:
            with suppress(ProcessLookupError):
                os.kill(int(child), signal.SIGKILL)
        process.wait()

    def wait(self, ready):
        deadline = time.monotonic() + 280
        while time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if ready():
                    return
            time.sleep(0.5)
        raise AssertionError(cli("status", "--home", self.homes["coordinator"]))

    def status(self):
        return json.loads(cli("status", "--home", self.homes["coordinator"], "--format", "json"))

    def schedule(self, deployment="cipherfill-coordinate/trial-coordinator", **parameters):
        state = {"type": "SCHEDULED", "state_details": {"scheduled_time": datetime.now(UTC).isoformat()}}
        found = self.cluster.ask(f"/deployments/name/{deployment}")
        return self.cluster.ask(
            f"/deployments/{found['id']}/create_flow_run", {"state": state, "parameters": parameters}
        )["id"]

    def state(self, flow_run):
        return self.cluster.ask(f"/flow_runs/{flow_run}")["state_type"]

    def runs(self, name="coordinator"):
        return Home(self.homes[name]).state.runs()

    def month(self, meanwhile=lambda: None, absent=()):
        before = self.runs()
        self.schedule()
        self.wait(lambda: self.runs() != before)
        meanwhile()
        self.expect_whole(absent)

    def expect_whole(self, absent=()):
        for name in self.homes.keys() - set(absent):
            state = Home(self.homes[name]).state
            self.wait(lambda state=state: state.outcome(self.runs()[-1]))
            assert state.outcome(self.runs()[-1]).error is None, name

    def grow(self, rows):
        save({name: self.everyone[name].head(rows) for name in self.consortium.tables}, self.folder / "data")

    def held_up(self, action):
        """Does something while the run is sure to be open: lyon has said hello, and paris is frozen."""
        self.processes["paris"].send_signal(signal.SIGSTOP)

        def meanwhile():
            self.wait(lambda: (self.consortium.exchange / self.runs()[-1] / "00001.lyon.msg").exists())
            action()
            self.processes["paris"].send_signal(signal.SIGCONT)

        return meanwhile


@pytest.fixture
def webhook():
    posts = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"])
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/", posts
        server.shutdown()


def notify(year, url):
    finish(spawn("study", "notify", year.consortium.study, "--webhook", url, env=year.cluster.environment))


def lose_power(year, posts):
    def restart():
        year.cut_power("lyon")
        year.start("lyon")

    year.month(year.held_up(restart))
    year.wait(lambda: any(f"lyon in {year.runs()[-1]} crashed" in each for each in posts))


def cancel_a_run(year):
    before, flow_run = year.runs(), year.schedule()
    cancel = {"state": {"type": "CANCELLING"}}
    meanwhile = year.held_up(lambda: year.cluster.ask(f"/flow_runs/{flow_run}/set_state", cancel))
    year.wait(lambda: year.runs() != before)
    year.processes["lille"].send_signal(signal.SIGSTOP)
    meanwhile()
    year.wait(lambda: year.state(flow_run) in FINAL and not year.status()["current"])
    year.processes["lille"].send_signal(signal.SIGCONT)
    assert "stopped" in year.status()["recent"][0]["error"]


@pytest.mark.slow
def test_runs_outlive_a_power_loss_a_cancellation_and_the_server(tmp_path, webhook):
    with ExitStack() as stack:
        year, (url, posts) = Year(tmp_path, stack), webhook
        notify(year, url)
        lose_power(year, posts)
        cancel_a_run(year)
        year.month(year.held_up(lambda: year.cut_power("server")))
        audit = cli("audit", "verify", year.consortium.exchange, "--study", year.consortium.study)
        assert audit.count("is whole") == 2


@pytest.mark.long
def test_twelve_runs_end_with_every_table_filled_the_audit_whole_and_the_bound_kept(tmp_path, webhook):
    with ExitStack() as stack:
        year, (url, posts) = Year(tmp_path, stack), webhook
        consortium, homes, environment = year.consortium, year.homes, year.cluster.environment
        for _ in range(2):
            notify(year, url)
        year.month()

        year.grow(302)
        year.month()

        lose_power(year, posts)
        cancel_a_run(year)  # It is not one of the twelve.

        year.grow(450)
        year.cut_power("nice")
        year.month(absent=["nice"])
        year.wait(lambda: any(f"nice in {year.runs()[-1]} is late" in each for each in posts))
        year.start("nice")
        year.month()

        # The server dies in the middle of one run, and is still down for the next.
        year.month(year.held_up(lambda: year.cut_power("server")))
        by_hand = [consortium.start(name, env=environment) for name in ("coordinator", "lyon")]
        assert all("Going on without it" in finish(each) for each in by_hand)
        year.expect_whole()
        for name in ("coordinator", "lyon"):
            year.cut_power(name)
        year.start_server()
        for name in ("coordinator", "lyon"):
            year.start(name)

        (table,) = save({"brest": year.everyone["brest"].head(450)}, tmp_path / "data")
        homes["brest"], consortium.tables["brest"] = tmp_path / "brest", None
        cli("site", "init", "brest", "--home", homes["brest"], "--table", table)
        cli("study", "add", consortium.study, homes["brest"] / "brest.pub")
        consortium.amend()
        year.start("brest")
        year.month()

        year.cut_power("lille")
        cli("site", "rekey", "--home", homes["lille"])
        cli("study", "rekey", consortium.study, homes["lille"] / "lille.pub")
        consortium.amend()
        year.start("lille")
        year.month()

        for rows in (600, 699, 700):
            year.grow(rows)
            year.month()

        audit = cli("audit", "verify", consortium.exchange, "--study", consortium.study)
        assert audit.count("is whole") == audit.count("added again, and is right") == 12
        pruning = year.schedule("cipherfill-prune/trial-coordinator-prune", older_than=0)
        year.wait(lambda: year.state(pruning) in FINAL)
        assert cli("audit", "verify", consortium.exchange, "--study", consortium.study).count("pruned") == 12
        year.wait(
            lambda: (
                not year.cluster.ask(
                    "/flow_runs/filter", {"flow_runs": {"state": {"type": {"any_": ["RUNNING"]}}}}
                )
            )
        )

    for name in consortium.tables:
        filled = pd.read_csv(homes[name] / "out" / f"{name}.csv")
        assert len(filled) == 700 and filled.notna().all(axis=None)
        spent = read_account(homes[name]).spent
        assert len(spent) == 700 and 0.9 < spent.max() / rho_of(3, 1e-6) / (1 - RESERVE) <= 1
