import random

import pytest

from agent.forwarding.transport.seal import WINDOW, Refused, Seal

OLD, NEW = bytes([1]) * 32, bytes([2]) * 32


def ends(session=b"session"):
    return Seal(session, "a", "b", [OLD]), Seal(session, "b", "a", [OLD])


def test_what_one_end_wraps_the_other_unwraps():
    a, b = ends()
    datagram = a.wrap(1, 300, b"body")
    assert datagram.startswith(b.label)
    assert b.unwrap(datagram) == (1, 300, b"body")


def test_every_changed_bit_and_every_truncation_is_refused():
    a, b = ends()
    datagram = a.wrap(0, 9, b"body")
    flipped = [
        (int.from_bytes(datagram) ^ 1 << bit).to_bytes(len(datagram))
        for bit in range(8 * len(datagram))
    ]
    for bad in flipped + [datagram[:length] for length in range(len(datagram))]:
        with pytest.raises(Refused):
            b.unwrap(bad)
    assert b.unwrap(datagram)[2] == b"body"


@pytest.mark.parametrize(
    "receiver",
    [
        Seal(b"session", "a", "b", [OLD]),
        Seal(b"restarted", "b", "a", [OLD]),
        Seal(b"session", "b", "a", [NEW]),
        Seal(b"session", "b", "a", []),
    ],
    ids=["reflected", "other session", "other key", "no key"],
)
def test_a_datagram_is_good_for_one_receiver_only(receiver):
    with pytest.raises(Refused, match="unauthentic"):
        receiver.unwrap(ends()[0].wrap(0, 1, b""))


def test_reordered_datagrams_pass_once_each():
    a, b = ends()
    rng = random.Random(1)
    datagrams = [a.wrap(0, 1, b"") for _ in range(5 * WINDOW)]
    arrivals = sorted(enumerate(datagrams), key=lambda item: item[0] + rng.uniform(0, WINDOW - 1))
    for _, datagram in arrivals:
        b.unwrap(datagram)
    for datagram in datagrams:
        with pytest.raises(Refused, match="replayed"):
            b.unwrap(datagram)


def test_keys_rotate_without_loss_and_without_forgetting_what_was_seen():
    a, b = ends()
    early = a.wrap(0, 1, b"")
    b.unwrap(early)
    b.rekey([OLD, NEW])
    a.rekey([NEW, OLD])
    assert b.unwrap(a.wrap(0, 1, b"new"))[2] == b"new"
    assert a.unwrap(b.wrap(0, 1, b"old"))[2] == b"old"
    with pytest.raises(Refused, match="replayed"):
        b.unwrap(early)
