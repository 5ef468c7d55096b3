"""Rehearse a real federation on loopback: a Prefect server, a worker for each party, the deployed flows.

python deployments/rehearse.py FILE... --out DIR [column options]
"""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import httpx
import tomlkit
import typer

from cipherfill.cli import options as o
from cipherfill.cli.console import say
from cipherfill.cli.jobs import make_plan, overridden
from cipherfill.cli.main import run
from cipherfill.core.errors import InputError
from cipherfill.core.study import COORDINATOR, Member, Plan, Study
from cipherfill.crypto.errors import ProtocolError
from cipherfill.flows.plumbing.connection import NO_TELEMETRY
from cipherfill.storage.deployments import COORDINATOR_FLOW, deployment_of, draft_deployments
from cipherfill.storage.home import Home
from cipherfill.storage.outputs import Stage, staged
from cipherfill.storage.tables import read_table
from cipherfill.tasks import guards
from cipherfill.tasks.sources import Source, check_paths, one_site_each

STUDY, TIMEOUT = "rehearsal", 600
FINAL = {"COMPLETED", "FAILED", "CRASHED", "CANCELLED"}


class Cluster:
    """Prefect's processes. None of the user's own Prefect settings reach them."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self._folder, self._stack, password = folder, stack, secrets.token_hex()
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        url = f"http://127.0.0.1:{self.port}/api"
        self.environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")},
            **NO_TELEMETRY,
            "PREFECT_HOME": str(folder / "prefect"),
            "PREFECT_API_URL": url,
            "PREFECT_API_AUTH_STRING": f"rehearsal:{password}",
            "PREFECT_SERVER_API_AUTH_STRING": f"rehearsal:{password}",
            "PREFECT_SERVER_UI_ENABLED": "false",
            "PREFECT_WORKER_QUERY_SECONDS": "1",
        }
        client = httpx.Client(base_url=url, auth=("rehearsal", password), timeout=60, trust_env=False)
        self._api = stack.enter_context(client)

    def start(self, name: str, arguments: Sequence[str], **environment: str) -> subprocess.Popen[bytes]:
        with (self._folder / f"{name}.log").open("wb") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", "prefect", *arguments],
                cwd=self._folder,
                env=self.environment | environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._processes[name] = self._stack.enter_context(_stopped_afterwards(process))
        return process

    def ask(self, path: str, body: object = None) -> Any:
        for _ in range(60):
            response = self._api.request("GET" if body is None else "POST", path, json=body)
            if response.status_code != httpx.codes.SERVICE_UNAVAILABLE:  # Its SQLite database is busy.
                break
            time.sleep(0.5)
        return response.raise_for_status().json()

    def wait(self, ready: Callable[[], object]) -> None:
        while True:
            with suppress(httpx.TransportError):
                if ready():
                    return
            for name, process in self._processes.items():
                if process.poll():
                    log = (self._folder / f"{name}.log").read_text(errors="replace")
                    raise ProtocolError(f"The {name} process stopped:\n{log[-2000:]}")
            time.sleep(0.5)


@contextmanager
def _stopped_afterwards(process: subprocess.Popen[bytes]) -> Iterator[subprocess.Popen[bytes]]:
    """With its children. Their state is thrown away, so there is nothing for them to tidy."""
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def set_up(folder: Path, tables: Mapping[str, Path], plan: Plan, stage: Stage) -> dict[str, Home]:
    """What `site init`, `study init` and `site approve` do."""
    homes = {COORDINATOR: Home.create(folder / COORDINATOR, name=COORDINATOR)}
    homes |= {name: Home.create(folder / name, name=name, table=str(path)) for name, path in tables.items()}
    (stage.folder / "exchange").mkdir()
    study = Study(
        format=1,
        name=STUDY,
        exchange=str(stage.folder.absolute() / "exchange"),
        timeout=TIMEOUT,
        coordinator=homes[COORDINATOR].identity().public,
        sites=tuple(Member(name=name, key=homes[name].identity().public) for name in tables),
        **dict(plan),
    )
    stage.write("study.toml", tomlkit.dumps(study.model_dump(mode="json", exclude_none=True)).encode())
    for home in homes.values():
        home.approve(study, stage.folder / "study.toml")
    return homes


def run_deployed(folder: Path, homes: Mapping[str, Home]) -> None:
    with ExitStack() as stack:
        cluster = Cluster(folder, stack)
        say("Starting a Prefect server")
        cluster.start("server", ["server", "start", "--host", "127.0.0.1", "--port", str(cluster.port)])
        cluster.wait(lambda: cluster.ask("/health"))

        say(f"Starting {len(homes)} workers")
        for name, home in homes.items():
            pool = deployment_of(STUDY, name)
            arguments = ["worker", "start", "--pool", pool, "--type", "process"]
            cluster.start(pool, arguments, CIPHERFILL_HOME=str(home.folder))
        cluster.wait(lambda: len(cluster.ask("/work_pools/filter", {})) == len(homes))

        say("Deploying the flows")
        (folder / "prefect.yaml").write_text(draft_deployments(STUDY, list(homes)[1:], cron=None))
        deploy = cluster.start("deploy", ["--no-prompt", "deploy", "--all"])
        cluster.wait(lambda: deploy.poll() == 0)

        say("Running the coordinator's deployment")
        deployment = cluster.ask(f"/deployments/name/{COORDINATOR_FLOW}/{deployment_of(STUDY, COORDINATOR)}")
        cluster.ask(f"/deployments/{deployment['id']}/create_flow_run", {"idempotency_key": STUDY})
        cluster.wait(
            lambda: all(each["state_type"] in FINAL for each in cluster.ask("/flow_runs/filter", {}))
        )
        for flow_run in cluster.ask("/flow_runs/filter", {"sort": "START_TIME_ASC"}):
            say(f"  {', '.join(flow_run['tags'])}: {flow_run['state_name']}")
    for name, home in homes.items():
        outcome = next((home.state.outcome(each) for each in home.state.runs()), None)
        if not outcome or outcome.error:
            log = (folder / f"{deployment_of(STUDY, name)}.log").read_text(errors="replace")
            raise ProtocolError(f"The run failed at {name}. {outcome.error if outcome else log[-2000:]}")


def collect(stage: Stage, homes: Mapping[str, Home], sources: Sequence[Source]) -> None:
    """Lay the sites' own outputs out as `cipherfill impute` does."""
    facts = []
    for source in sources:
        home = homes[source.destination.label]
        facts.append(json.loads((home.out / "run.json").read_text()))
        shutil.move(home.out / source.destination.table.output_name, stage.folder / source.destination.name)
        for folder in filter(Path.is_dir, home.out.iterdir()):
            shutil.copytree(folder, stage.folder / folder.name, dirs_exist_ok=True)
        shutil.copytree(home.folder / "runs", stage.folder / "sites" / home.name / "runs")
    joint = facts[0] | {
        "sites": [each["sites"][0] for each in facts],
        "bytes_per_site": round(sum(each["bytes_per_site"] for each in facts) / len(facts)),
        "evaluation": {site: errors for each in facts for site, errors in each["evaluation"].items()},
    }
    stage.write("run.json", json.dumps(joint, indent=2).encode() + b"\n")
    say(f"{joint['rounds']} rounds. Converged: {joint['converged']}. Audit digest: {joint['digest']}")


def rehearse(
    files: o.Files,
    out: o.Out,
    group: o.Group = None,
    ids: o.Ids = None,
    categorical: o.Categorical = None,
    numeric: o.Numeric = None,
    missing: o.Missing = None,
    study: Annotated[Path | None, typer.Option(help="Take columns and settings from a study.")] = None,
    raw: Annotated[bool, typer.Option("--raw", help="As for impute.")] = False,
    min_count: Annotated[int | None, typer.Option(help="As for impute.")] = None,
) -> None:
    """Run the deployed flows on this machine, with one worker and one process for each site."""
    check_paths(files, None)
    tables = [read_table(path) for path in files]
    plan, _ = make_plan(tables, study, o.column_choices(ids, categorical, numeric, missing, group, None))
    plan = overridden(plan, {"model": {"raw": raw or None}, "guards": {"min_count": min_count}})
    sources = one_site_each(files, tables, plan)
    for objection in guards.objections_to_roster(plan.guards, len(files)):
        raise InputError(objection)
    paths = {each.destination.label: path.absolute() for each, path in zip(sources, files, strict=True)}
    with staged(out, [*files, study] if study else files) as stage, tempfile.TemporaryDirectory() as scratch:
        stage.claim("study.toml")
        for source in sources:
            source.destination.claim(stage)
        homes = set_up(Path(scratch, "parties"), paths, plan, stage)
        run_deployed(Path(scratch), homes)
        collect(stage, homes, sources)
    say(f"The tables and the exchange are in {out}.", "bold green")


if __name__ == "__main__":
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command()(rehearse)
    run(app)
