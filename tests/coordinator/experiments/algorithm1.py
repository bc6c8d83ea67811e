"""Algorithm 1 of Badiu, Saad and Coon (arXiv 1808.03643), exactly as published.

It is exact when the optimum is unique and everything can be delivered, and has no stopping rule.
`fairhop paper` computes the same on arrays, and the tests hold it to this.
"""

import operator
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from coordinator.experiments.paper.plc import Infeasible, Plc, convolve


class Port(NamedTuple):
    """One of a node's links. Both are functions of the flow on it."""

    cost: Plc  # finite up to the link's capacity
    heard: Plc  # the other end's latest message; at first, the cost


def shifted(f: Plc, by: int) -> Plc:
    """z -> f(z - by)"""
    return Plc(f.start + by, f.slopes)


def mirrored(f: Plc) -> Plc:
    """z -> f(-z)"""
    return Plc(-f.end, [-slope for slope in reversed(f.slopes)])


def add(f: Plc, g: Plc) -> Plc:
    start = max(f.start, g.start)
    if start > min(f.end, g.end):
        raise Infeasible
    both = f.slopes[start - f.start :], g.slopes[start - g.start :]
    return Plc(start, list(map(operator.add, *both)))


def update(
    rate: int, penalty: Plc, incoming: Sequence[Port], outgoing: Sequence[Port]
) -> tuple[list[Plc], list[Plc]]:
    """A node's next messages on its incoming links, and on its outgoing links.

    Each is the link's cost plus the least that the penalty and the messages heard on all other
    links can add up to, while flow is conserved. Each side is merged once and every link then
    takes itself out again, so all the messages together cost O(total capacity * log degree).
    """
    taking = convolve(port.heard for port in incoming)
    sending = convolve(port.heard for port in outgoing)
    return (
        _messages(incoming, taking, shifted(add(sending, penalty), -rate)),
        _messages(outgoing, sending, add(shifted(taking, rate), penalty)),
    )


def estimate(cost: Plc, from_tail: Plc, from_head: Plc) -> int:
    """The flow at which a link's belief, both ends' messages less its cost, is least."""
    flow, end = max(from_tail.start, from_head.start), min(from_tail.end, from_head.end)
    if flow > end:
        raise Infeasible
    while flow < end and (
        from_tail.slopes[flow - from_tail.start] + from_head.slopes[flow - from_head.start]
        < cost.slopes[flow - cost.start]
    ):
        flow += 1
    return flow


def _messages(ports: Sequence[Port], side: Plc, rest: Plc) -> list[Plc]:
    """`side` is the ports' convolution, and `rest` all else, by the total flow on the ports."""
    # At -z, this is the least cost when z units of that total are on none of the ports.
    balance = convolve((side, mirrored(rest)))
    return [
        add(cost, mirrored(leave_out(balance, heard, -cost.end, -cost.start)))
        for cost, heard in ports
    ]


def leave_out(whole: Plc, part: Plc, low: int, high: int) -> Plc:
    """The convolution `whole` without one of its parts, between `low` and `high`.

    The time is linear in that range and in the part, however long the whole is.
    """
    own = part.slopes
    start = whole.start - part.start
    first = max(low - start, 0)
    count = min(high - start, len(whole.slopes) - len(own)) - first
    if count < 0:
        raise Infeasible
    if count == 0:
        return Plc(start + first, [])
    # Taking the part's slopes away moves each of the others down by at most that many places.
    window = whole.slopes[first : first + count + len(own)]
    before = bisect_right(own, window[0])
    kept: list[float] = []
    cursor = 0
    for slope in own[before : bisect_left(own, window[-1])]:
        found = window.index(slope, cursor)
        kept += window[cursor:found]
        cursor = found + 1
    kept += window[cursor:]
    return Plc(start + first, kept[before : before + count])
