"""Federations whose ids are renewed, or whose folders are restored from backups."""

import json
import shutil

import pandas as pd
import pytest
from consortium import ROOT, Consortium, cli, hospitals, save

from cipherfill.core.privacy.wording import colluders_in, promise
from cipherfill.storage.home import Home
from cipherfill.storage.patients import read_patients
from cipherfill.storage.privacy import read_account
from cipherfill.tasks.patients import Register, caveats

ROWS = 300


class Registry:
    def __init__(self, folder):
        self.tables = hospitals(rows=3 * ROWS)
        first = {name: table.head(ROWS) for name, table in self.tables.items()}
        edits = [('method = "auto"', 'method = "gaussian"')]
        self.consortium = Consortium(folder, first, edits=edits, noisy=True)
        self.home = self.consortium.homes["lyon"]
        assert self.consortium.run() == {}

    def export(self, rows):
        save({name: table.head(rows) for name, table in self.tables.items()}, self.consortium.folder / "data")

    def run(self, rows):
        """How many of lyon's patients pay for the run, and what lyon is told."""
        self.export(rows)
        before = read_account(self.home)
        assert self.consortium.run() == {}
        after = read_account(self.home)
        paid = after.spent > before.opened_for(after.keys, "").spent
        return paid.sum(), json.loads((self.home / "out/run.json").read_text())

    def patients(self, *options, status=0):
        return cli("site", "patients", "--home", self.home, *options, status=status)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["--map", "--accept", "--write-off"])
def test_renewed_ids_are_not_summed_until_the_operator_has_decided(way, tmp_path):
    registry = Registry(tmp_path)
    lyon = registry.tables["lyon"]
    names = pd.DataFrame({"old": lyon.patient, "new": [f"E{row * 7919}" for row in range(len(lyon))]})
    lyon["patient"] = names.new
    paid, facts = registry.run(2 * ROWS)
    assert paid == 0
    assert "vanished" in facts["guards"][-1]["reason"]
    assert all("vanished" in facts["privacy"][each] for each in ("promise", "statement"))
    assert "--map" in registry.patients(status=1)
    assert "vanished" in cli("study", "check", registry.consortium.study, "--home", registry.home)

    registry.patients(way, *(save({"map": names}, tmp_path) if way == "--map" else ()))
    paid, facts = registry.run(3 * ROWS)
    assert paid == (ROWS if way == "--write-off" else 2 * ROWS)
    assert ("But:" in facts["privacy"]["statement"]) == (way == "--accept")

    registry.export(3 * ROWS - 2)
    for option, remembered in [("--accept", 3 * ROWS), ("--forget", 3 * ROWS - 2)]:
        registry.patients(option)
        assert len(read_patients(registry.home)[1].keys) == remembered


@pytest.mark.slow
@pytest.mark.parametrize("part", [".", "privacy", "privacy/account"])
def test_a_site_that_is_restored_from_an_old_backup_sums_no_one_twice(part, tmp_path):
    registry = Registry(tmp_path)
    shutil.copytree(registry.home, tmp_path / "old")
    assert registry.run(2 * ROWS)[0] == ROWS
    shutil.copytree(registry.home, tmp_path / "latest")
    if (registry.home / part).is_dir():
        shutil.rmtree(registry.home / part)
    shutil.move(tmp_path / "old" / part if part != "." else tmp_path / "old", registry.home / part)
    for _ in range(2):
        paid, facts = registry.run(2 * ROWS)
        assert (paid, "forgotten" in facts["privacy"]["statement"]) == (0, True)
    assert "forgotten" in registry.patients("--accept", status=2)

    if part == ".":
        shutil.copytree(tmp_path / "latest", registry.home, dirs_exist_ok=True)
    else:
        registry.patients("--write-off")
    paid, facts = registry.run(3 * ROWS)
    assert (paid, "But:" in facts["privacy"]["statement"]) == (ROWS, False)
    assert len(Home(registry.home).state.runs()) == 5


@pytest.mark.parametrize("remembered", [False, True], ids=["release 0.2", "release 0.3"])
def test_a_stored_site_knows_its_patients_and_its_runs(remembered, tmp_path):
    stored = shutil.copytree(ROOT / "tests/formats/2", tmp_path / "stored")
    if remembered:
        shutil.copy(ROOT / "tests/formats/3/patients/patients", stored / "lyon/privacy")
        assert read_patients(stored / "lyon")[1].marks.shape[0] == 150
    home = Home(stored / "lyon")
    study = home.approved().model_copy(update={"exchange": str(stored / "exchange")})

    def doubts():
        return Register(home, study, table := home.table(study), table.cells(study)).examine().doubts

    assert (doubts(), caveats(home, study)) == ({}, [])
    for stricter, said in [
        ({"colluders": 2}, "fewer sites"),
        ({"epsilon": 1}, "more than"),
        ({"delta": 1e-9}, "more than"),
    ]:
        later = study.model_copy(update={"privacy": study.privacy.model_copy(update=stricter)})
        assert said in caveats(home, later)[0]
        assert colluders_in(promise(later)) == later.privacy.colluders
    table = pd.read_csv(stored / "lyon/lyon.csv", dtype=str)
    table.assign(patient="0" + table.patient).to_csv(stored / "lyon/lyon.csv", index=False)
    assert doubts() == {"respelt": 150}
    shutil.rmtree(stored / "lyon/runs")
    assert doubts() == {"restored": 150}


def test_a_new_noisy_study_must_say_what_a_patient_is(tmp_path):
    consortium = Consortium(tmp_path, noisy=True)
    consortium.amend(('patient = "patient"', ""), approvers=[])
    for command in (["study", "check"], ["site", "approve"]):
        assert "what a patient is" in cli(*command, consortium.study, "--home", tmp_path / "lyon", status=2)
