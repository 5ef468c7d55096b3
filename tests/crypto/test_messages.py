import pytest
from fuzz_messages import make_target
from hypothesis import given, settings
from hypothesis import strategies as st

from cipherfill.crypto.errors import BadMessage
from cipherfill.crypto.identity import Identity
from cipherfill.crypto.messages import Message
from cipherfill.tasks.coordinator import new_run

survives = make_target()


def test_the_fuzzers_run_is_whole_until_it_is_edited():
    assert survives(b"")


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.integers(0, 12),
    st.integers(0, 3),
    st.integers(0, 2**16 - 1),
    st.sampled_from([1, 4]),
    st.binary(min_size=1, max_size=1),
)
def test_a_lengthened_message_ends_the_run_with_a_clean_error(message, part, at, action, byte):
    assert not survives(bytes([message, part, *at.to_bytes(2), action]) + byte)


@settings(derandomize=True, deadline=None)
@given(st.binary(max_size=200))
def test_a_message_reads_back_as_written(payload):
    identity = Identity()
    message = Message.read("name", bytes(Message.write(identity, new_run(), 3, "lyon", "upload", payload)))
    assert (message.payload, message.header.step) == (payload, 3)
    assert message.is_signed_by(identity.public)
    assert not message.is_signed_by(Identity().public)


def test_a_later_format_is_refused_by_name():
    with pytest.raises(BadMessage, match="format"):
        Message.read("name", b"cipherfill message 3\n")


def test_runs_sort_by_time():
    runs = [new_run() for _ in range(100)]
    assert new_run(after="29990101-000000-00000000000f") == "29990101-000000-000000000010"
    assert [run[:21] for run in runs] == [run[:21] for run in sorted(set(runs))]
