import io
import json
import math
import re
import shutil
from collections import Counter
from dataclasses import replace

import pandas as pd
import pytest
from consortium import SITES, Consortium, cli, contents, hospitals
from hypothesis import given, settings
from hypothesis import strategies as st

from cipherfill.crypto import messages as wire_format
from cipherfill.crypto import secure_sum
from cipherfill.crypto.bodies import Abort
from cipherfill.crypto.errors import BadTotal, ProtocolError
from cipherfill.crypto.messages import Message
from cipherfill.storage.exchange import Exchange, Memory
from cipherfill.storage.home import Home
from cipherfill.tasks.audit import PRUNED, PRUNED_NOTE, Archive


@pytest.fixture(scope="module")
def consortium(tmp_path_factory):
    tables = {name: each.rename(columns={"x5": "=1+1"}) for name, each in hospitals().items()}
    consortium = Consortium(
        tmp_path_factory.mktemp("audit"), tables, edits=[("max_iter = 1000", "max_iter = 1")]
    )
    assert consortium.run() == {}
    return consortium


@pytest.fixture(scope="module")
def messages(consortium):
    return {str(path): content for path, content in sorted(contents(consortium.exchange).items())}


@pytest.fixture
def copy(consortium, tmp_path):
    return shutil.copytree(consortium.exchange, tmp_path / "copy")


def verify(files):
    store = Memory()
    store.files.update(files)
    return Archive(Exchange(store), next(iter(files)).split("/")[0]).verify()


def test_an_untouched_run_is_whole(messages):
    verdict = verify(messages)
    assert verdict.added_again == verdict.rounds == (len(messages) - 13) / 4


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.data())
def test_any_damage_to_one_message_fails_and_is_named(messages, data):
    files, name = dict(messages), data.draw(st.sampled_from(list(messages)))
    content, blamed = files[name], [name]
    # Half of the positions fall in the header and signature, which are a small part of an upload.
    at = data.draw(st.integers(0, min(len(content), 700) - 1) | st.integers(0, len(content) - 1))
    match data.draw(st.sampled_from(["flip", "truncate", "extend", "swap"])):
        case "flip":
            files[name] = (
                content[:at] + bytes([content[at] ^ data.draw(st.integers(1, 255))]) + content[at + 1 :]
            )
        case "truncate":
            files[name] = content[:at]
        case "extend":
            files[name] = content + b"\0"
        case "swap":
            other = data.draw(st.sampled_from([each for each in files if each != name]))
            files[name], files[other] = files[other], content
            blamed.append(other)
    with pytest.raises(ProtocolError) as error:
        verify(files)
    assert any(each in str(error.value) for each in blamed)


def test_deleting_any_message_or_only_its_ciphertexts_fails(messages):
    for name, content in messages.items():
        with pytest.raises(ProtocolError, match=f"{name} is missing"):
            verify({key: value for key, value in messages.items() if key != name})
        if (message := Message.read(name, content)).payload:
            with pytest.raises(ProtocolError, match=f"{name} is rejected: it is truncated"):
                verify(messages | {name: bytes(message.pruned())})


def test_a_run_cut_short_is_never_whole(copy):
    for path in sorted(copy.glob("*/*.msg"))[-8:]:
        path.unlink()
    output = cli("audit", "verify", copy, status=1)
    assert "unfinished" in output
    assert "whole" not in output


def test_a_strangers_message_is_named(copy):
    (next(copy.iterdir()) / "00004.mallory.msg").write_bytes(b"")
    assert "00004.mallory.msg" in cli("audit", "verify", copy, status=1)
    assert re.search("00004.mallory.msg +unreadable", cli("audit", "show", copy))


@pytest.mark.parametrize("listed", [SITES, SITES[:2]], ids=["claiming all", "admitting it"])
def test_a_correctly_signed_total_that_leaves_a_site_out_fails(listed, consortium, copy):
    (path,) = copy.glob("*/00004.coordinator.msg")
    uploads = {site: Message.read(site, path.with_name(f"00004.{site}.msg").read_bytes()) for site in SITES}
    header = Message.read("total", path.read_bytes()).header
    partial = secure_sum.add({site: uploads[site].payload for site in SITES[:2]})
    identity, inputs = (
        Home(consortium.homes["coordinator"]).identity(),
        tuple(uploads[site].digest for site in listed),
    )
    place = identity, header.run, 4, "coordinator", "total"
    path.write_bytes(
        bytes(Message.write(*place, partial, summary=header.summary, previous=header.previous, inputs=inputs))
    )
    output = cli("audit", "verify", copy, "--study", consortium.study, status=1)
    assert "00004.coordinator.msg is rejected" in output
    assert "exactly the roster's" in output


def test_sites_cannot_decrypt_a_total_that_leaves_one_out(tmp_path, monkeypatch):
    honest = secure_sum.add
    monkeypatch.setattr(secure_sum, "add", lambda uploads: honest(dict(list(uploads.items())[:2])))
    errors = Consortium(tmp_path).run()
    assert [type(errors[site]) for site in SITES] == [BadTotal] * 3


def test_a_run_by_another_roster_fails_against_the_trusted_study_or_digest(consortium, tmp_path):
    other = Consortium(tmp_path)
    assert "not the one that you trust" in cli(
        "audit", "verify", consortium.exchange, "--study", other.study, status=1
    )
    assert "No whole run has that digest" in cli(
        "audit", "verify", consortium.exchange, "--digest", "0" * 64, status=1
    )
    assert "holds no run" in cli("audit", "verify", other.exchange, status=1)


def test_show_lists_every_message_in_each_form(consortium, messages):
    rows = json.loads(cli("audit", "show", consortium.exchange, "--format", "json"))
    sizes = {f"{row['run']}/{row['step']:05d}.{row['sender']}.msg": row["bytes"] for row in rows}
    assert sizes == {name: len(content) for name, content in messages.items()}
    assert Counter(row["summary"] for row in rows if row["round"] == 1) == {"counts": 4}
    table = pd.read_csv(io.StringIO(cli("audit", "show", consortium.exchange, "--format", "csv")))
    assert table["bytes"].tolist() == [row["bytes"] for row in rows]
    assert len(cli("audit", "show", consortium.exchange).splitlines()) == len(rows) + 1


def opened(consortium, site, exchange=None, form="json", status=0):
    home = consortium.homes[site]
    return cli(
        "audit", "open", exchange or consortium.exchange, "--home", home, "--format", form, status=status
    )


def test_open_shows_what_each_site_sent_and_the_totals_are_their_sum(consortium):
    key = ["round", "statistic", "row", "column"]
    ledgers = {site: pd.DataFrame(json.loads(opened(consortium, site))) for site in SITES}
    sent = {site: each[each["direction"] == "sent"].set_index(key)["value"] for site, each in ledgers.items()}
    received = ledgers["lyon"].query("direction == 'received'")["value"]
    lyon = consortium.tables["lyon"]
    assert sent["lyon"][1, "cells", "sex=male", ""] == (lyon["sex"] == "male").sum()
    assert sent["lyon"][2, "sum", "x1", ""] == pytest.approx(lyon["x1"].sum())
    exact = [math.fsum(terms) for terms in zip(*sent.values(), strict=True)]
    assert exact == pytest.approx(received.tolist(), rel=1e-15, abs=1e-18)


def test_verify_and_open_say_that_a_run_was_exact_and_open_is_short(consortium):
    assert "totals were exact" in cli("audit", "verify", consortium.exchange)
    command = "audit", "open", consortium.exchange, "--home", consortium.homes["lyon"]
    summary, whole = cli(*command), cli(*command, "--all")
    assert "totals were exact" in summary.splitlines()[1]
    assert len(summary.splitlines()) < 20 < len(cli(*command, "--round", "1").splitlines())
    assert "sex=male" in whole


@pytest.mark.parametrize("forged", [False, True])
def test_an_attempt_with_mixed_releases_spoils_no_later_audit(forged, consortium, copy, monkeypatch):
    """A site of the first release cannot read the opening, and says so in a format of its own."""
    opening = Message.read("open", next(copy.glob("*/00000.coordinator.msg")).read_bytes()).payload
    (attempt := copy / "20200101-000000-000000000000").mkdir()

    def send(step, sender, signer, kind, payload):
        message = Message.write(
            Home(consortium.homes[signer]).identity(), attempt.name, step, sender, kind, payload
        )
        (attempt / message.name).write_bytes(bytes(message))

    send(0, "coordinator", "coordinator", "open", opening)
    send(1, "coordinator", "coordinator", "abort", Abort(party="coordinator", reason="release").encode())
    monkeypatch.setattr(wire_format, "MAGIC", b"cipherfill message 1\n")
    send(1, "lyon", "paris" if forged else "lyon", "abort", Abort(party="lyon", reason="message").encode())
    output = cli("audit", "verify", copy, "--study", consortium.study, status=int(forged))
    assert ("another release of cipherfill than lyon" in output) != forged
    cli("audit", "prune", copy, "--older-than", "0", status=int(forged))


def test_names_stay_text_in_an_exported_ledger(consortium):
    assert ",=1+1" not in (text := opened(consortium, "lyon", form="csv"))
    assert ",'=1+1" in text


def test_open_notices_a_ledger_that_does_not_match_the_exchange(consortium, copy, tmp_path):
    (path,) = copy.glob("*/00004.lyon.msg")
    home = shutil.copytree(consortium.homes["lyon"], tmp_path / "home")
    for pattern, named in [("00005.received.json", "00005.coordinator"), ("*", "00003.coordinator")]:
        for entry in home.glob(f"runs/*/ledger/{pattern}"):
            entry.unlink()
        assert f"{named}.msg. Restore" in cli("audit", "open", copy, "--home", home, status=1)
    path.write_bytes(path.with_name("00004.lille.msg").read_bytes())
    assert "00004.lyon.msg" in cli("audit", "open", copy, "--home", consortium.homes["lyon"], status=1)


def test_pruning_frees_the_ciphertexts_and_keeps_the_chain(consortium, copy, messages):
    assert cli("audit", "prune", copy, "--older-than", "1") == ""
    cli("audit", "prune", copy, "--older-than", "0")
    pruned = {str(path): content for path, content in contents(copy).items()}
    assert sum(map(len, pruned.values())) < sum(map(len, messages.values())) / 10
    assert verify(pruned) == replace(verify(messages), added_again=0)
    assert "were pruned" in cli("audit", "verify", copy)
    assert opened(consortium, "lyon", copy) == opened(consortium, "lyon")
    next(copy.glob("*/00004.lyon.msg")).unlink()
    cli("audit", "verify", copy, status=1)


def test_the_pruning_note_cannot_excuse_one_truncated_total(messages):
    (name,) = (each for each in messages if each.endswith("00004.coordinator.msg"))
    note = {f"{name.split('/')[0]}/{PRUNED}": PRUNED_NOTE}
    with pytest.raises(ProtocolError, match="Only some"):
        verify(messages | note | {name: bytes(Message.read(name, messages[name]).pruned())})


def test_pruning_spares_the_evidence_of_a_bad_run(copy):
    (path,) = copy.glob("*/00004.lyon.msg")
    path.write_bytes(path.read_bytes()[:-1])
    before = contents(copy)
    assert "left as it is" in cli("audit", "prune", copy, "--older-than", "0", status=1)
    assert contents(copy) == before
