"""Fuzz all that parses another party's bytes. Anything but a ProtocolError is a finding.

    pip install atheris
    python tests/helpers/fuzz_messages.py -max_total_time=300 -timeout=5 -rss_limit_mb=2048 -max_len=256

An input is a list of edits to one message of a real run. The edited message may be signed again, as
by a dishonest party of the roster, so that the parsers behind the signature check are reached too.
"""

import hashlib
import json
import sys
from contextlib import suppress


def make_target():
    import numpy as np

    from cipherfill.core.schema import Column, Schema
    from cipherfill.core.study import Member, Study
    from cipherfill.core.summary import Part, Summary
    from cipherfill.crypto.errors import ProtocolError
    from cipherfill.crypto.identity import Identity
    from cipherfill.crypto.messages import MAGIC, Message
    from cipherfill.storage.exchange import Exchange, Memory
    from cipherfill.tasks.audit import Archive
    from cipherfill.tasks.coordinator import Coordinator, new_run
    from cipherfill.tasks.monitor import Monitor
    from cipherfill.tasks.party import Seat
    from cipherfill.tasks.site import Site, Work

    run, identities = new_run(), {name: Identity() for name in ("coordinator", "a", "b")}
    study = Study(
        format=1,
        name="fuzz",
        exchange="memory",
        timeout=1e-9,
        coordinator=identities["coordinator"].public,
        sites=[Member(name=name, key=identities[name].public) for name in "ab"],
        table=Schema(columns=[Column(name="x", type="numeric")]),
    )

    class OneRound(Work):
        def steps(self, sites):
            yield Summary("counts", {"rows": Part(np.ones(3))})
            return list

    def play(store):
        seats = [Seat(study, run, name, key, Exchange(store), Monitor()) for name, key in identities.items()]
        parties = [Coordinator(seats[0]), *(Site(seat, OneRound()) for seat in seats[1:])]
        while not parties[-1].finished:
            for party in parties:
                party.step()

    def edit(content, edits):
        for start in range(0, len(edits) - 3, 4):
            at, action, byte = (
                int.from_bytes(edits[start : start + 2]),
                edits[start + 2],
                edits[start + 3 :][:1],
            )
            at %= len(content) + 1
            tails = [
                byte + content[at + 1 :],
                byte + content[at:],
                content[at + 1 :],
                b"",
                byte * 300 + content[at:],
            ]
            content = content[:at] + tails[action % len(tails)]
        return content

    def forge(content, part, edits):
        if part == 0:
            return edit(content, edits)
        message = Message.read("", content)
        header, payload = message.header.model_dump(mode="json"), message.payload
        if part in (1, 2):
            payload = edit(
                b'{"party":"a","reason":"timeout","absent":["b"]}' if part == 2 else payload, edits
            )
            header |= {"size": len(payload), "sha256": hashlib.sha256(payload).hexdigest()}
            header |= {"kind": "abort"} if part == 2 else {}
        text = edit(json.dumps(header).encode(), edits if part == 3 else b"")
        signed = MAGIC + len(text).to_bytes(4) + text
        return signed + identities[message.header.sender].sign(signed) + payload

    class Forging(Memory):
        def __init__(self, data):
            super().__init__()
            self.data = data

        def create(self, path, content):
            if len(self.files) == self.data[0] % 13:
                content = forge(content, self.data[1] % 4, self.data[2:])
            super().create(path, content)

    def target(data):
        """Returns whether the run and its audit went through."""
        store, passed = Forging(data.ljust(2, b"\0")), 0
        with suppress(ProtocolError):
            play(store)
            passed += 1
        with suppress(ProtocolError):
            list(Archive(Exchange(store), run).listing())
        with suppress(ProtocolError):
            Archive(Exchange(store), run).verify()
            passed += 1
        with suppress(ProtocolError):
            Message.read("", MAGIC + data)
        return passed == 2

    return target


if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["cipherfill"]):
        fuzz = make_target()
    atheris.Setup(sys.argv, lambda data: fuzz(data) and None)
    atheris.Fuzz()
