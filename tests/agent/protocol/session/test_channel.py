"""Two channels joined by a link that the test loses, delays and reorders at will."""

import random
from copy import deepcopy

import pytest

from agent.protocol.link import PART_OF, Link, Verdict
from agent.protocol.plc.costs import link_cost
from agent.protocol.session import wire
from agent.protocol.session.channel import Channel

RTT_S = 0.02


def channel():
    return Channel(Link("other", link_cost((), 1)), RTT_S)


def write(end, now):
    end.stage()
    return end.write(wire.Kind.DATA, 0, 0, now)


def read(end, packet, now):
    end.read(packet, wire.check_values(packet), now)


@pytest.mark.parametrize("lag", [1, 5, 40], ids=lambda lag: f"{lag} in flight")
@pytest.mark.parametrize("seed", range(5))
def test_the_copy_is_always_a_whole_past_state_and_ends_as_the_newest(seed, lag):
    rng, a, b = random.Random(seed), channel(), channel()
    past, flying = [deepcopy(a.link.said)], []
    for tick in range(400):
        if tick < 250:
            field = rng.choice(["sent", "taken", "rank", "raises"])
            setattr(getattr(a.link.said, PART_OF[field]), field, rng.randrange(4))
            past.append(deepcopy(a.link.said))
        for sender, receiver in (a, b), (b, a):
            packet = write(sender, tick)
            if rng.random() > 0.3:
                flying.append((tick + lag + rng.randrange(4), receiver, packet))
        for _, receiver, packet in [flight for flight in flying if flight[0] == tick]:
            read(receiver, packet, tick)
            assert b.link.heard in past
    assert b.link.heard == a.link.said
    assert write(a, 400).values == ()


def test_a_link_that_has_lost_a_datagram_acknowledges_and_repeats_sooner():
    def waits(lost):
        a, b = channel(), channel()
        for _ in range(lost):
            write(a, 0)
        a.link.said.routes.rank = b.link.said.routes.rank = 1
        read(b, write(a, 0), 0)
        ack_at = b.ack_at
        write(b, 0)
        return ack_at, b.repeat_at

    (lossy_ack, lossy_repeat), (ack, repeat) = waits(lost=1), waits(lost=0)
    assert lossy_ack < ack / 2
    assert lossy_ack + RTT_S < lossy_repeat < repeat
    assert ack + RTT_S < repeat


def having_heard(one_in):
    """A channel that has lost one datagram in so many."""
    a, b = channel(), channel()
    for counter in range(1, 101):
        packet = write(a, 0)
        if counter % one_in:
            read(b, packet, 0)
    return b


def test_the_lag_grows_with_the_loss_and_ignores_a_rare_gap():
    clean, rare, third, half = (having_heard(one_in).lag_s for one_in in (1000, 30, 3, 2))
    assert clean == rare == 0
    assert RTT_S < third < half


@pytest.mark.parametrize(("one_in", "copies"), [(1000, 1), (30, 1), (3, 3)])
def test_only_news_of_a_push_goes_in_copies_and_only_on_a_lossy_link(one_in, copies):
    end = having_heard(one_in)
    end.link.said.routes.rank = 1
    end.stage()
    assert end.copies == 1
    end.link.said.pushes.verdict_ahead = Verdict(1, 1)
    end.stage()
    assert end.copies == copies
    write(end, 0)
    assert end.copies == 1
