"""What two nodes accept from each other, and what they drop."""

import random
from unittest.mock import patch

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.protocol.link import (
    FIELDS,
    MAX_HOPS,
    MAX_PRICE,
    MAX_TRAIL_TAGS,
    NO_ROUTE,
    PART_OF,
    TAG_BYTES,
    Probe,
    mask_of,
)
from agent.protocol.node import Node
from agent.protocol.optimiser.prices import extend_trail
from agent.protocol.plc.costs import UNDELIVERED, UNLIMITED
from agent.protocol.plc.message import MAX_UNITS, well_formed
from agent.protocol.session import wire
from agent.protocol.session.auth import Keys, direction, sender_number
from agent.protocol.tuning import Tuning
from tests.networks import network, settled

KEY, OTHER_KEY = bytes(range(32)), bytes(32)
TABLES = network("a-gw", a={"rate": 3}).tables()


class Pair:
    """Node `a` and its sink, joined by a wire that records everything."""

    def __init__(self, a_keys=(KEY,), gw_keys=(KEY,)):
        self.now, self.rng, self.sent = 0.0, random.Random(0), {"a": [], "gw": []}
        self.nodes = {}
        self.start("a", a_keys)
        self.start("gw", gw_keys)
        self.run(1)

    def start(self, name, keys=(KEY,), at=None):
        node = Node(TABLES[name], keys=keys, tuning=Tuning(), rng=self.rng, now=self.now)
        other = "gw" if name == "a" else "a"
        node.locate(other, other)
        self.nodes = {k: n for k, n in self.nodes.items() if n.table.id != name}
        self.nodes[at or name] = node

    def run(self, seconds):
        for _ in range(round(seconds / 0.002)):
            self.now += 0.002
            for source, node in self.nodes.items():
                for address, data in node.poll(self.now):
                    self.sent[node.table.id].append(data)
                    if address in self.nodes:
                        self.nodes[address].receive(data, source, self.now)

    def signed(self, mask, *values):
        """A fresh datagram from `a`, as only a holder of the key could make it."""
        named = [wire.decode(data).session for data in self.sent["a"]]
        nonces = [session for session in named if isinstance(session, bytes)][-1]
        packet = wire.Packet(wire.Kind.DATA, sender_number("a"), nonces, 10**6, 0, 0, mask, values)
        return Keys([KEY]).seal(direction("a", "gw") + nonces, wire.encode(packet))


def edited(data, index, value):
    items = msgpack.unpackb(data)
    items[index] = value
    return msgpack.packb(items)


@pytest.mark.parametrize(
    ("reason", "make"),
    [
        ("malformed", lambda pair, last: b""),
        ("malformed", lambda pair, last: last[:-1]),
        ("malformed", lambda pair, last: edited(last, 4, float("nan"))),
        ("malformed", lambda pair, last: edited(last, 4, -1)),
        ("malformed", lambda pair, last: edited(last, 7, 1)),
        ("malformed", lambda pair, last: pair.signed(mask_of("rank"), "high")),
        ("malformed", lambda pair, last: pair.signed(mask_of("offer"), (1, 1, 0, 5))),
        ("non-convex", lambda pair, last: pair.signed(mask_of("offer"), (1, 1, 0, 5, -1))),
        ("oversized", lambda pair, last: last + bytes(1200)),
        ("wrong-version", lambda pair, last: edited(last, 0, 2)),
        ("unknown-sender", lambda pair, last: edited(last, 2, 7)),
        ("unknown-sender", lambda pair, last: pair.sent["gw"][-1]),
        ("bad-mac", lambda pair, last: edited(last, 4, 99)),
        ("bad-mac", lambda pair, last: edited(pair.sent["gw"][-1], 2, sender_number("a"))),
        ("no-session", lambda pair, last: edited(last, 3, 200)),
        ("replayed", lambda pair, last: last),
    ],
)
def test_a_bad_datagram_is_counted_and_changes_nothing(reason, make):
    pair = Pair()
    gw = pair.nodes["gw"]
    before = gw.report().model_dump(exclude={"counters"})
    gw.receive(make(pair, pair.sent["a"][-1]), "stranger", pair.now)
    assert gw.dropped == {reason: 1}
    assert gw.report().model_dump(exclude={"counters"}) == before


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.data())
def test_no_change_to_a_datagram_goes_unnoticed(data):
    original = data.draw(st.sampled_from(RECORDED.sent["a"]))
    at = data.draw(st.integers(0, len(original) - 1))
    inserted = data.draw(st.binary(max_size=3))
    forged = original[:at] + inserted + original[at + data.draw(st.integers(0, 3)) :]
    gw = RECORDED.nodes["gw"]
    accepted = gw.counters().received
    if forged not in RECORDED.sent["a"]:
        gw.receive(forged, "stranger", RECORDED.now)
    assert gw.counters().received == accepted


RECORDED = Pair()


@pytest.mark.parametrize("restarted", [[], ["a"], ["gw"], ["a", "gw"]])
def test_replaying_a_whole_session_does_nothing(restarted):
    pair = Pair()
    recorded = {name: list(sent) for name, sent in pair.sent.items()}
    for name in restarted:
        pair.start(name)
    pair.run(1)
    session = pair.nodes["a"].session("gw")
    for name, other in ("a", "gw"), ("gw", "a"):
        for data in recorded[name]:
            pair.nodes[other].receive(data, name, pair.now)
            pair.run(0.004)
    assert session is not None
    assert pair.nodes["a"].session("gw") == pair.nodes["gw"].session("a") == session
    assert pair.nodes["gw"].report().load == 3


def test_a_recording_cannot_stand_in_for_a_dead_node():
    pair = Pair()
    del pair.nodes["a"]
    pair.start("gw")
    for data in pair.sent["a"]:
        pair.nodes["gw"].receive(data, "a", pair.now)
        pair.run(0.004)
    assert pair.nodes["gw"].session("a") is None


def test_a_late_datagram_is_taken_once_and_does_not_undo_newer_state():
    pair = Pair()
    gw, late = pair.nodes["gw"], pair.signed(mask_of("sent"), 1)
    newer = wire.decode(late)._replace(counter=10**6 + 5, values=(2,))
    gw.receive(Keys([KEY]).seal(direction("a", "gw") + newer.session, wire.encode(newer)), "a", 1)
    gw.receive(late, "a", 1)
    assert (gw.dropped, gw.report().neighbours["a"].flow_in) == ({}, 2)
    gw.receive(late, "a", 1)
    assert gw.dropped == {"replayed": 1}


def test_a_node_that_restarts_elsewhere_is_found_there():
    pair = Pair()
    pair.start("a", at="elsewhere")
    pair.run(0.5)
    assert pair.nodes["gw"].address("a") == "elsewhere"
    assert pair.nodes["elsewhere"].routes == {"gw": 3}


@pytest.mark.parametrize("keys", [(OTHER_KEY,), ()])
def test_without_the_key_there_is_no_session(keys):
    pair = Pair(a_keys=keys)
    assert pair.nodes["gw"].session("a") is None
    assert set(pair.nodes["gw"].dropped) == {"bad-mac"}


def test_keys_rotate_without_losing_the_session():
    pair = Pair()
    session = pair.nodes["a"].session("gw")
    for keys in [KEY, OTHER_KEY], [OTHER_KEY, KEY], [OTHER_KEY]:
        for node in pair.nodes.values():
            node.rekey(keys)
            pair.run(3)
    assert pair.nodes["a"].session("gw") == session
    assert not any(node.dropped for node in pair.nodes.values())


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("ahead", (0, 2**62, b"tag!")),
        ("ahead", (-4 * MAX_PRICE, 1, b"tag!")),
        ("probe_back", Probe(99, 1, 1, True, -4 * MAX_PRICE, 4 * MAX_PRICE, 1)),
        ("rank", NO_ROUTE - 1),
        ("need", -4 * MAX_PRICE),
    ],
)
def test_extreme_values_from_one_neighbour_do_not_break_the_link_to_another(field, value):
    sim = settled(network("far-a a-gw", far={"rate": 2}))
    said = sim.nodes["gw"]._adjacencies["a"].channel.link.said
    setattr(getattr(said, PART_OF[field]), field, value)
    sim.audit = False
    with patch.object(sim.nodes["gw"], "_compute"):  # it would correct itself
        sim.advance(5)
    assert not sim.nodes["far"].dropped
    assert not sim.nodes["a"].dropped


def test_the_largest_state_fits_a_datagram():
    def longest(units):
        return max(n for n in range(64) if well_formed((units, units, 0, *[1] * n)))

    slopes = max(longest(units) for units in (2**13 - 1, MAX_UNITS))
    message = (MAX_UNITS, MAX_UNITS, -200, *[2**31] * slopes)
    price, count = -4 * MAX_PRICE, 2**32 - 1
    label = (price, MAX_HOPS, bytes(MAX_TRAIL_TAGS * TAG_BYTES))
    probe = Probe(count, count, price, True, price, price, UNLIMITED)
    values = dict(
        **dict.fromkeys(["scale", "quality", "fields", "veto"], 255),
        **dict.fromkeys(["round", "calm", "changes"], count),
        **dict.fromkeys(["sent", "taken", "rank"], NO_ROUTE),
        **dict.fromkeys(["raises", "accepted"], count),
        **dict.fromkeys(["closed", "released", "duplicate"], True),
        **dict.fromkeys(["hello_ms", "w", "away_ms"], count),
        presumed=NO_ROUTE,
        resuming=2,
        need=price,
        beacon=(bytes(8), wire.MAX_SLOTS, count),
        **dict.fromkeys(["offer", "bid"], message),
        **dict.fromkeys(["ahead", "back"], label),
        **dict.fromkeys(["probe_ahead", "probe_back"], probe),
        **dict.fromkeys(["verdict_ahead", "verdict_back"], (count, UNLIMITED)),
    )
    header = wire.Kind.DATA, count, bytes(16), count, count, count, 2 ** len(FIELDS) - 1
    encoded = wire.encode(wire.Packet(*header, [values[field] for field in FIELDS]))
    assert len(encoded) + wire.MAC_BYTES <= wire.MAX_DATAGRAM


@pytest.mark.parametrize("length", [3, 24, 41, 64, 500, 4096])
def test_a_loop_of_any_length_shows_in_a_trail_within_three_laps(length):
    tags = [b"\xff" + k.to_bytes(3) for k in range(length)]
    trail, hops = b"\xfe" * TAG_BYTES * MAX_TRAIL_TAGS, 1000
    for tag in tags * 3:
        if tag in trail:
            return
        hops += 1
        trail = extend_trail(trail, tag, hops)
        assert len(trail) == MAX_TRAIL_TAGS * TAG_BYTES
    pytest.fail("no vertex saw its own tag")


def test_the_wire_format_is_version_1():
    """These bytes were released. If this fails, VERSION must rise."""
    nonces = bytes(range(16))
    values = (2, 1, -6, 64, 0, 64), (UNDELIVERED, 1, b"tag!"), 16
    mask = mask_of("offer", "ahead", "rank")
    packet = wire.Packet(wire.Kind.DATA, sender_number("a"), 5, 9, 8, 12, mask, values)
    data = Keys([KEY]).seal(direction("a", "gw") + nonces, wire.encode(packet))
    assert data.hex() == (
        "9c0102ce170ea7d90509080ccd2022960201fa40004093c71801010000000000000000000000"
        "00000000000000000000000001c4047461672110c4107e6f319803d837c0669415ba16d5d083"
    )
    assert wire.decode(data) == packet
