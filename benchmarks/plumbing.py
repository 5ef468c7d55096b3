"""What a distant exchange, Prefect and start-up cost."""

import argparse
import logging
import os
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from cipherfill.core.study import COORDINATOR, Member, Study
from cipherfill.crypto.identity import Identity
from cipherfill.flows.plumbing.connection import prefect_api
from cipherfill.flows.plumbing.runner import Runner
from cipherfill.storage.exchange import Exchange
from cipherfill.tasks.coordinator import Coordinator, new_run
from cipherfill.tasks.monitor import Monitor
from cipherfill.tasks.party import Party, Seat
from cipherfill.tasks.site import Site
from cipherfill.tasks.work import OnOneMachine

from .page import publish, table
from .workloads import PAGE, Federation, fastest, row, site_tables

Rows = Iterator[dict[str, str]]
ONE_WAY = 0.05


def run(options: argparse.Namespace) -> None:
    federation = Federation(site_tables(5, 200, 35))
    publish(
        PAGE, "plumbing", table([*distant_exchange(federation), *prefect(federation), *start_up()]), options
    )


def distant_exchange(federation: Federation) -> Rows:
    """Each party in a thread, against moto's S3 server, which is made to answer late."""
    import fsspec
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    s3, requests = DomainDispatcherApplication(create_backend_app), Counter[str]()

    def delayed(environment: dict[str, Any], respond: Any) -> Any:
        requests[environment["REQUEST_METHOD"]] += 1
        time.sleep(ONE_WAY)
        response = s3(environment, respond)
        time.sleep(ONE_WAY)
        return response

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, delayed, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    os.environ.update(
        AWS_ENDPOINT_URL=f"http://127.0.0.1:{server.port}",
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
    )
    fsspec.filesystem("s3").mkdir("benchmark")
    parties = _parties(federation, "s3://benchmark/exchange")
    requests.clear()
    with ThreadPoolExecutor(len(parties)) as pool:
        (seconds,) = fastest(lambda: list(pool.map(_drive, parties)), repeats=1)
    server.shutdown()
    steps, sites = parties[0].chain.step - 1, len(parties) - 1
    each = requests.total() / steps / sites
    measured = (
        f"{seconds:.1f} s for {parties[0].rounds} rounds and 3 other steps; "
        f"{each:.1f} requests a site and step, the coordinator's included"
    )
    yield row("5 × 200 × 35 over S3, 50 ms each way", measured)


def _parties(federation: Federation, location: str) -> list[Party]:
    keys, plan, run = (
        {name: Identity() for name in [COORDINATOR, *federation.cells]},
        federation.plan,
        new_run(),
    )
    sites = tuple(Member(name=name, key=keys[name].public) for name in federation.cells)
    study = Study(
        format=1,
        name="far",
        exchange=location,
        coordinator=keys[COORDINATOR].public,
        sites=sites,
        **dict(plan),
    )
    coordinator, *seats = (
        Seat(study, run, name, key, Exchange.at(location), Monitor()) for name, key in keys.items()
    )
    for seat in (coordinator, *seats):
        seat.exchange.runs()  # Connects.
    work = (OnOneMachine(cells, plan, run) for cells in federation.cells.values())
    return [Coordinator(coordinator), *map(Site, seats, work)]


def _drive(party: Party) -> None:
    while not party.finished:
        party.step()


def prefect(federation: Federation) -> Rows:
    def timed(monitor: Monitor) -> tuple[float, int]:
        return fastest(lambda: federation.encrypted(monitor), repeats=1)[0], monitor.task_runs

    began = time.perf_counter()
    with prefect_api():
        start_up, runs = time.perf_counter() - began, []
        for _ in range(4):
            began = time.perf_counter()
            inside, tasks = Runner(Monitor(), prefect=True).on_one_machine(federation.plan, timed)
            runs.append((inside, time.perf_counter() - began))
    began = time.perf_counter()
    with prefect_api():
        again = time.perf_counter() - began
    (plain,), (inside, whole) = fastest(federation.encrypted), min(runs)
    each = 1000 * (inside - plain) / tasks
    measured = (
        f"{each:.1f} ms for each of {tasks} tasks; {whole - inside:.1f} s more to start and record the flow"
    )
    yield row("Prefect, server running", measured)
    measured = f"{start_up:.0f} s with a new database and the import; {again:.0f} s after that"
    yield row("Prefect, embedded start-up", measured)


def start_up() -> Rows:
    command = [sys.executable, "-P", "-m", "cipherfill.cli", "--help"]
    (seconds,) = fastest(lambda: subprocess.run(command, capture_output=True, check=True))
    yield row("`cipherfill --help`", f"{seconds:.2f} s")
