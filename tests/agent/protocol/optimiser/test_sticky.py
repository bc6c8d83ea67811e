"""The agents' min-sum update against brute force."""

import math
from itertools import accumulate, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.model.table import Lane, Settings
from agent.protocol.optimiser import sticky
from agent.protocol.optimiser.sticky import Side
from agent.protocol.plc.costs import link_cost, penalty
from agent.protocol.plc.message import convex, well_formed

quick = settings(max_examples=200, derandomize=True, deadline=None)
PULL = 0.25


def message(slopes):
    """Up to three slopes from a centre of 0: all of one unit."""
    return (0, len(slopes), 0, *(b - a for a, b in zip([0, *slopes], slopes, strict=False)))


def slopes_of(message):
    return [quanta * 2.0 ** message[2] for quanta in accumulate(message[3:])]


links = st.tuples(st.lists(st.integers(-9, 9), max_size=3).map(sorted), st.integers(0, 2))


@quick
@given(st.lists(links, max_size=2), st.lists(links, min_size=1, max_size=2), st.integers(0, 1))
def test_choices_and_messages_are_the_true_minima(ins, outs, rate):
    ins = [(slopes[: 3 - len(ins)], anchor) for slopes, anchor in ins]  # so that loads stay exact
    cost = link_cost([Lane(cost=2)], 1)
    update = sticky.update(
        [Side(message(slopes), anchor, PULL, 0, 0) for slopes, anchor in ins],
        [Side(message(slopes), anchor, PULL, 0, 0, cost) for slopes, anchor in outs],
        rate=rate,
        penalty=penalty(Settings(w=1, alpha=2)),
        spare=3,
        resolution=1 / 64,
    )
    sides, messages = ins + outs, update.inward + update.outward
    undelivered = 2**30 / 64

    def least(fixed=None, units=None):
        """The node's best total, with one link's flow fixed and what it heard there left out."""
        ranges = [[units] if k == fixed else range(len(s) + 1) for k, (s, _) in enumerate(sides)]
        return min(total(flows, fixed) for flows in product(*ranges))

    def total(flows, skip=None):
        load = sum(flows[len(ins) :])
        own = load - sum(flows[: len(ins)])
        if not 0 <= own <= rate:
            return math.inf
        heard = sum(
            sum(slopes[: flows[k]]) + PULL * abs(flows[k] - anchor)
            for k, (slopes, anchor) in enumerate(sides)
            if k != skip
        )
        return heard + load**2 + 2 * load + undelivered * (rate - own)

    assert total([m[0] for m in messages]) == least()
    for k, sent in enumerate(messages):
        assert well_formed(sent)
        assert convex(sent)
        centre, reach = sent[:2]
        if reach < 3:  # it stops short only where the node can take no more
            assert least(k, centre + reach + 1) == math.inf
        slopes = slopes_of(sent)
        for units in range(centre + min(reach, 3)):
            pull = PULL if units >= centre else -PULL
            true = least(k, units + 1) - least(k, units) + pull
            assert slopes[units] == pytest.approx(true, rel=1e-6, abs=1 / 64)


@pytest.mark.parametrize("rate", [1, 1000, 10**7])
def test_a_message_stays_short_whatever_the_rate(rate):
    update = sticky.update(
        [],
        [Side(None, 0, PULL, 0, 0, link_cost([Lane()], 1))],
        rate=rate,
        penalty=penalty(Settings(w=0)),
        spare=3 * rate,
        resolution=1 / 64,
    )
    assert update.outward[0][0] == rate
    assert len(update.outward[0]) < 20
