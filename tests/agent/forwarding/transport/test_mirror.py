import random
from math import inf

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.forwarding.transport.mirror import MAX_DATAGRAM, MAX_FACTS, MAX_TEXT, Mirror
from agent.forwarding.transport.seal import OVERHEAD, Refused


def copy(sender, receiver):
    """Run a perfect link until it is quiet, and return the chunks that crossed it."""
    chunks = []
    while chunk := sender.poll(0):
        chunks.append(chunk)
        sender.acknowledge(receiver.receive(chunk))
    return chunks


@pytest.mark.parametrize("seed", range(20))
def test_copies_agree_despite_loss_duplication_and_reordering(seed):
    rng = random.Random(seed)
    sender, receiver, in_flight = Mirror(), Mirror(), []
    for now in range(3000):
        if now < 200 and now % 10 == 0:
            facts = {f"10.0.{n}.0/24": rng.randrange(3) for n in rng.sample(range(250), 150)}
            sender.tell(facts)
        if chunk := sender.poll(now):
            in_flight += [("chunk", chunk)] * rng.choice([0, 1, 2])
        if in_flight:
            kind, message = in_flight.pop(rng.randrange(len(in_flight)))
            if kind == "chunk":
                in_flight += [("ack", receiver.receive(message))] * rng.choice([0, 1, 2])
            else:
                sender.acknowledge(message)
    assert receiver.heard == facts
    assert sender.deadline == inf


def test_only_differences_travel():
    sender, receiver = Mirror(), Mirror()
    sender.tell({"kept": 1, "changed": 1, "dropped": 1})
    copy(sender, receiver)
    sender.tell({"kept": 1, "changed": 2})
    [chunk] = copy(sender, receiver)
    assert msgpack.unpackb(chunk)[1] == {"changed": 2, "dropped": None}
    sender.tell({"kept": 1, "changed": 2})
    assert copy(sender, receiver) == []


def test_a_full_set_is_replaced_in_small_datagrams_and_cannot_grow():
    sender, receiver = Mirror(), Mirror()
    for fill in "ab":
        facts = {str(n).rjust(MAX_TEXT, fill): fill * (n % MAX_TEXT) for n in range(MAX_FACTS)}
        sender.tell(facts)
        assert max(map(len, copy(sender, receiver))) + OVERHEAD <= MAX_DATAGRAM
        assert receiver.heard == facts
    sender.tell(facts | {"one more": 1})
    with pytest.raises(Refused, match="too-many-addresses"):
        copy(sender, receiver)
    assert receiver.heard == facts


def test_a_silent_neighbour_is_asked_less_and_less_often():
    sender = Mirror()
    sender.tell({"fact": 1})
    assert not sender.unanswered
    assert 10 < sum(sender.poll(tick / 100) is not None for tick in range(6000)) < 30
    assert sender.unanswered


scalars = st.none() | st.booleans() | st.floats() | st.integers(-9, 9) | st.text() | st.binary()
chunks = st.tuples(st.just(1) | scalars, st.dictionaries(scalars, scalars) | scalars)


@settings(derandomize=True, deadline=None)
@given(st.binary() | chunks.map(msgpack.packb))
def test_any_bytes_are_refused_whole_or_give_plain_facts(chunk):
    mirror = Mirror()
    try:
        mirror.receive(chunk)
    except Refused:
        assert mirror.heard == {}
    assert all(type(key) is str and type(fact) in (int, str) for key, fact in mirror.heard.items())
