"""Algorithm 1 of Badiu, Saad and Coon (arXiv 1808.03643), exactly as published.

It is exact when the optimum is unique and everything can be delivered, and has no stopping rule.
The agents do not run it; it is the reference they are measured against.
"""

from collections.abc import Sequence
from typing import NamedTuple

from coordinator.experiments.paper.plc import Infeasible, Plc, convolve, leave_out


class Port(NamedTuple):
    """One of a node's links. Both are functions of the flow on it."""

    cost: Plc  # finite up to the link's capacity
    heard: Plc  # the other end's latest message; at first, the cost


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
        _messages(incoming, taking, (sending + penalty).shifted(-rate)),
        _messages(outgoing, sending, taking.shifted(rate) + penalty),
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
    balance = convolve((side, rest.mirrored()))
    return [
        cost + leave_out(balance, heard, -cost.end, -cost.start).mirrored() for cost, heard in ports
    ]
