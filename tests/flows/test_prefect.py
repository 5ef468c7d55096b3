"""Runs against real Prefect servers."""

import os
import re
import socket
import sqlite3
import struct
import sys
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from browser import chromium_page
from consortium import ROOT, SITES, Consortium, cli, contents, finish, hospitals, save, spawn

pytestmark = pytest.mark.slow

NUMBER, TEXT, BAD_CELL = 73.19428, "Marker-Patient-Zq", "<5 marker-cell"
AS_A_WORKER_DOES = "from cipherfill.cli.deployed import join; print(join(return_state=True).message)"


def ask(home, query):
    with closing(sqlite3.connect(home / "prefect.db")) as database:
        return database.execute(query).fetchall()


def address_of(server):
    return next(
        found[0] for line in server.stdout if (found := re.search(r"http://[\d.:]+(?=/v2/runs)", line))
    )


def test_an_embedded_run_is_recorded_whole_and_shows_in_the_ui(tmp_path):
    home, out = tmp_path / "prefect", tmp_path / "out"
    environment = os.environ | {"PREFECT_HOME": str(home)}
    finish(spawn("impute", *save(hospitals(), tmp_path), "--out", out, env=environment))
    steps = len(list(out.glob("exchange/*/*.coordinator.msg")))
    assert ask(home, "select state_type, count(*) from task_run group by 1") == [("COMPLETED", 4 * steps)]
    assert ask(home, "select state_type from flow_run") == [("COMPLETED",)]
    names = {name for (name,) in ask(home, "select name from task_run")}
    assert {"lyon: round 1 (counts)", "coordinator: add up round 6 (svd iteration)"} < names
    assert len(names) == 4 * steps

    ((run,),) = ask(home, "select id from flow_run")
    with spawn("ui", "--port", "0", env=environment) as server:
        try:
            url = address_of(server)
            with chromium_page() as page:
                page.goto(f"{url}/v2/runs/flow-run/{run}")
                page.get_by_text("cipherfill-impute").first.wait_for(timeout=120_000)
        finally:
            server.terminate()
            finish(server)
    with pytest.raises(httpx.ConnectError):
        httpx.get(url, trust_env=False)


def test_markers_reach_no_one_else_in_a_good_run_or_a_failed_one(tmp_path):
    tables, home = hospitals(), tmp_path / "prefect"
    tables["lyon"].loc[3, ["patient", "x1"]] = TEXT, NUMBER
    consortium, environment = Consortium(tmp_path, tables), os.environ | {"PREFECT_HOME": str(home)}

    def run(others, status):
        processes = {name: consortium.start(name, env=environment) for name in ("coordinator", "lyon")}
        processes |= {name: consortium.start(name, "--no-prefect") for name in others}
        return {name: finish(process, status.get(name, 0)) for name, process in processes.items()}

    # Both parties report to the server behind `ui`, rather than start one each.
    with spawn("ui", "--port", "0", env=environment) as server:
        try:
            url = address_of(server)
            good = run(["lille", "paris"], {})
            text = consortium.files["lyon"].read_text()
            consortium.files["lyon"].write_text(text.replace(str(NUMBER), BAD_CELL))
            bad = run([], {"coordinator": 1, "lyon": 2})
            deployed = environment | {
                "PREFECT_API_URL": f"{url}/api",
                "CIPHERFILL_HOME": str(consortium.homes["lyon"]),
            }
            coordinator = consortium.start("coordinator", "--no-prefect")
            worker = finish(spawn(command=[sys.executable, "-P", "-c", AS_A_WORKER_DOES], env=deployed))
            finish(coordinator, status=1)
            alone = spawn(
                "impute",
                consortium.files["lille"],
                "--within",
                "50",
                "--out",
                tmp_path / "out",
                env=environment,
            )
            assert "more than these data allow" in finish(alone, status=2)
        finally:
            server.terminate()
            finish(server)
    assert BAD_CELL in bad["lyon"]
    assert "ended by lyon: its table" in bad["coordinator"]
    assert "ended by lyon: its table" in worker
    states = ask(home, "select state_type, count(*) from flow_run group by 1 order by 1")
    assert states == [("COMPLETED", 2), ("FAILED", 4)]
    assert {kind for (kind,) in ask(home, "select state_type from task_run")} == {"COMPLETED", "FAILED"}
    assert ask(home, "select count(*) from flow_run where tags like '%site:lyon%'") == [(2,)]
    digest = re.search(r"Audit digest: (\w+)", good["coordinator"])[1]
    assert ask(home, f"select count(*) from artifact where data like '%{digest}%'") == [(2,)]

    own_sum = tables["lyon"]["x1"].dropna().to_numpy().sum()
    markers = [TEXT.encode(), BAD_CELL.encode(), str(NUMBER).encode(), f"{own_sum:.4f}".encode()]
    markers += [struct.pack("<d", each) for each in (NUMBER, own_sum)]
    shared = [good["coordinator"].encode(), bad["coordinator"].encode(), worker.encode()]
    shared += [path.read_bytes() for path in home.glob("prefect.db*")]
    for folder in (consortium.exchange, consortium.homes["coordinator"], consortium.homes["lille"]):
        shared += contents(folder).values()
    assert [marker for marker in markers if any(marker in content for content in shared)] == []
    assert any(markers[0] in content for content in contents(consortium.homes["lyon"]).values())
    assert not (home / "storage").exists()


def test_the_rehearsal_gives_the_tables_of_impute(tmp_path):
    files = save(hospitals(), tmp_path)
    command = [sys.executable, ROOT / "deployments" / "rehearse.py"]
    output = finish(spawn(*files, "--id", "patient", "--out", tmp_path / "rehearsed", command=command))
    assert sorted(re.findall(r"site:(\w+).*Completed", output)) == list(SITES)
    cli("impute", *files, "--out", tmp_path / "out", "--no-prefect")
    for path in files:
        assert (tmp_path / "rehearsed" / path.name).read_bytes() == (
            tmp_path / "out" / path.name
        ).read_bytes()
    cli("audit", "verify", tmp_path / "rehearsed/exchange", "--study", tmp_path / "rehearsed/study.toml")


def test_a_server_that_does_not_answer_gets_one_message(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        environment = os.environ | {"PREFECT_API_URL": f"http://127.0.0.1:{closed.getsockname()[1]}/api"}
        run = spawn("impute", *save(hospitals(), tmp_path), "--out", tmp_path / "out", env=environment)
        assert "--no-prefect" in finish(run, status=1)
    assert not (tmp_path / "out").exists()


def test_a_party_goes_on_without_a_server_that_is_down(tmp_path):
    consortium = Consortium(tmp_path)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        environment = os.environ | {"PREFECT_API_URL": f"http://127.0.0.1:{closed.getsockname()[1]}/api"}
        lyon = consortium.start("lyon", env=environment)
        assert consortium.run(["coordinator", "lille", "paris"]) == {}
        assert "Going on without it" in finish(lyon)


def test_a_proxy_without_websockets_is_warned_of(tmp_path):
    class Proxy(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def forward(self):
            body = self.rfile.read(int(self.headers["Content-Length"] or 0))
            headers = {"Content-Type": "application/json"}
            answer = httpx.request(
                self.command, url + self.path, content=body, headers=headers, trust_env=False
            )
            self.send_response(answer.status_code)
            self.send_header("Content-Length", str(len(answer.content)))
            self.end_headers()
            self.wfile.write(answer.content)

        do_GET = do_POST = do_PATCH = do_PUT = forward

    consortium, environment = Consortium(tmp_path), os.environ | {"PREFECT_HOME": str(tmp_path / "prefect")}
    with (
        spawn("ui", "--port", "0", env=environment) as server,
        ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy,
    ):
        try:
            url = address_of(server)
            threading.Thread(target=proxy.serve_forever, daemon=True).start()
            lyon = consortium.start(
                "lyon", env=environment | {"PREFECT_API_URL": f"http://127.0.0.1:{proxy.server_port}/api"}
            )
            assert consortium.run(["coordinator", "lille", "paris"]) == {}
            assert "pass WebSockets" in finish(lyon)
        finally:
            proxy.shutdown()
            server.terminate()
            finish(server)
