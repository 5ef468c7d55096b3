"""What a data protection officer is shown."""

import json
import re
import shutil

import pytest
from consortium import Consortium, cli, hospitals


def page(consortium):
    cli("audit", "page", "--home", consortium.homes["lyon"])
    html = (consortium.homes["lyon"] / "out/privacy.html").read_text()
    assert "<b>" not in html
    return " ".join(re.sub(r"<style>.*</style>|<[^>]+>", " ", html, flags=re.DOTALL).split())


@pytest.mark.slow
def test_no_output_states_the_bound_without_the_exact_run_that_voids_it(tmp_path):
    tables = {name: each.rename(columns={"x5": "<b>"}) for name, each in hospitals(rows=300).items()}
    edits = [('method = "auto"', 'method = "svd"'), ("max_iter = 1000", "max_iter = 2")]
    consortium = Consortium(tmp_path, tables, edits=edits, noisy=True)
    home = consortium.homes["lyon"]
    assert "taken part in no run" in page(consortium)
    assert "each other site's own means" in cli("site", "approve", consortium.study, "--home", home)

    assert consortium.run() == {}
    text = page(consortium)
    assert "300 patients have spent some" in text
    assert all(each in text for each in ("paris", "whole noisy", "How columns go together", "erasure"))
    assert "But:" not in text
    assert "All its totals were noisy" in cli("audit", "verify", consortium.exchange)

    noisy = consortium.study.read_text()
    consortium.amend((re.search(r"(?ms)^epsilon = 3.*?(?=^\[)", noisy)[0], "exact = true\n"))
    assert consortium.run() == {}
    assert "There is no privacy bound" in page(consortium)
    consortium.study.write_text(noisy)
    consortium.amend()
    assert consortium.run() == {}

    privacy = json.loads((home / "out/run.json").read_text())["privacy"]
    for ledger in home.glob("runs/*/ledger"):
        if ledger.parent != max(home.glob("runs/*")):
            shutil.rmtree(ledger)
    outputs = [
        page(consortium),
        privacy["promise"],
        privacy["statement"],
        (home / "out/report.html").read_text(),
        cli("status", "--home", home),
        cli("status", "--home", home, "--format", "json"),
        cli("site", "approve", consortium.study, "--home", home),
        cli("audit", "open", consortium.exchange, "--home", home),
    ]
    assert ["has sent exact totals" in each for each in outputs] == [True] * len(outputs)
    assert re.findall(r"whole (noisy|exact)", outputs[0]) == ["noisy", "exact", "noisy"]
    shutil.rmtree(sorted(home.glob("runs/*"))[1])
    assert "forgotten exact" in page(consortium)
