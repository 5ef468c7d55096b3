"""Synthetic hospitals, and ways to run cipherfill on them as a user does."""

import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from cipherfill.cli.main import main
from cipherfill.core.simulation import cut, multilevel_normal
from cipherfill.flows import federation
from cipherfill.storage.home import Home
from cipherfill.tasks.discovery import Lookout
from cipherfill.tasks.monitor import Monitor

ROOT = Path(__file__).parents[2]
HEART = ROOT.parent / "shared" / "heart"
HEART_OPTIONS = ["--id", "patient", "--categorical", "sex,cp,fbs,restecg,exang,slope,thal,num"]
SITES = ("lille", "lyon", "paris")
NUMBERS = ["x1", "x2", "x3", "x4", "x5"]
EXACT_SVD = [("epsilon = 3", "exact = true"), ('method = "auto"', 'method = "svd"')]
CIPHERFILL = [sys.executable, "-P", "-m", "cipherfill.cli"]


def hospitals(names=SITES, rows=60, seed=0):
    random = np.random.default_rng(seed)
    values, sites = multilevel_normal([rows] * len(names), 7, 0.7, random)
    frame = pd.DataFrame(np.round(50 + 5 * values[:, :5], 2), columns=NUMBERS)
    frame["sex"] = cut(values[:, 5], {"female": 0.5, "male": 0.5})
    frame["stage"] = cut(values[:, 6], {"early": 0.4, "middle": 0.3, "late": 0.3})
    frame = frame.mask(random.random(frame.shape) < 0.12)
    frame.insert(0, "patient", [f"P{row:04d}" for row in range(len(frame))])
    return {name: frame[sites == k].reset_index(drop=True) for k, name in enumerate(names)}


def save(tables, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return [folder / f"{name}.csv" for name in tables]


def cli(*arguments, status=0):
    """The command, in this process. Returns its standard output, or all its output if it is to fail."""
    out, err = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True), io.StringIO()
    with (
        mock.patch("sys.argv", ["cipherfill", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code
    text = out.buffer.getvalue().decode()
    assert code == status, text + err.getvalue()
    return text if "--format" in arguments else text + err.getvalue()


def spawn(*arguments, command=CIPHERFILL, **options):
    return subprocess.Popen(
        [*command, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def finish(process, status=0):
    try:
        output, _ = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == status, output
    assert "Traceback" not in output
    return output


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class Before(Monitor):
    """Does something just before a party's given step, and keeps its warnings and waits."""

    def __init__(self, step=None, action=None):
        self._step, self._action, self._count, self.lines = step, action, 0, []

    def run(self, party):
        self._count += 1
        if self._count == self._step:
            self._action(party)
        party.step()

    def say(self, text):
        self.lines.append(text)

    warn = say


def stop(party):
    raise KeyboardInterrupt


class Consortium:
    """Set up through the commands, each party in its own folder."""

    def __init__(self, folder, tables=None, exchange=None, edits=(), noisy=False):
        self.folder, self.tables = folder, tables or hospitals()
        self.files = dict(zip(self.tables, save(self.tables, folder / "data"), strict=True))
        self.exchange, self.study = exchange or folder / "exchange", folder / "study.toml"
        self.homes = {name: folder / name for name in ["coordinator", *self.tables]}
        if not exchange:
            self.exchange.mkdir()
        for name, home in self.homes.items():
            cli(
                "site",
                "init",
                name,
                "--home",
                home,
                *(["--table", self.files[name]] if name in self.files else []),
            )
        cards = [home / f"{name}.pub" for name, home in self.homes.items()]
        samples = [word for path in self.files.values() for word in ("--sample", path)]
        cli(
            "study",
            "init",
            "trial",
            *cards,
            "--exchange",
            self.exchange,
            *samples,
            "--id",
            "patient",
            "--out",
            folder,
        )
        self.amend(("timeout = 3600", "timeout = 120"), *([] if noisy else EXACT_SVD), *edits)

    def amend(self, *edits, approvers=None):
        text = self.study.read_text()
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        self.study.write_text(text)
        for name in self.homes if approvers is None else approvers:
            cli("site", "approve", self.study, "--home", self.homes[name])

    def act(self, name, monitor=None, trial=False):
        home, monitor = Home(self.homes[name]), monitor or Monitor()
        if name == "coordinator":
            return federation.coordinate(home, home.study(), monitor, trial=trial)
        return federation.join(home, home.study(), Lookout(home, monitor).wait(), monitor)

    def run(self, parties=None, monitors=None, resume=False, trial=False):
        """Each party in a thread. Returns the errors of those that failed."""

        def act(name, monitor):
            with suppress(*[KeyboardInterrupt] * resume):
                return self.act(name, monitor, trial)
            return self.act(name, trial=trial)

        parties = parties or list(self.homes)
        with ThreadPoolExecutor(len(parties)) as pool:
            futures = {name: pool.submit(act, name, (monitors or {}).get(name)) for name in parties}
        return {name: each.exception() for name, each in futures.items() if each.exception()}

    def start(self, name, *options, **keywords):
        command = ["coordinate"] if name == "coordinator" else ["site", "join"]
        return spawn(*command, "--home", self.homes[name], *options, **keywords)

    def outputs(self):
        return {name: (self.homes[name] / "out" / f"{name}.csv").read_bytes() for name in self.tables}

    def on_one_machine(self):
        out = self.folder / "one-machine"
        cli("impute", *self.files.values(), "--study", self.study, "--out", out, "--no-prefect")
        return {name: (out / f"{name}.csv").read_bytes() for name in self.tables}

    def secrets_left(self):
        return list(self.folder.glob("*/runs/*/journal"))
