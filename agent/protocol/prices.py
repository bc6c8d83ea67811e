"""Bellman-Ford towards the exits, on the arcs along which flow can change.

When no arc offers a vertex less than its price, the prices are a dual solution and prove the flow
optimal. An offer that is lower but cannot be taken is a `Lead`: flow should move.

A label carries a trail of the vertices on its path. A vertex takes no offer whose trail holds its
own tag, so prices do not count round a loop.
"""

import random
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, TypeAlias

from agent.protocol.ledger import Ledger
from agent.protocol.state import MAX_TRAIL_TAGS, TAG_BYTES, Label, Link

_RECENT_TAGS = 24


class Inside(Enum):
    """The arcs that are not links."""

    EXIT = 0
    ACROSS = 1  # to the node's other vertex


Arc: TypeAlias = Link | Inside


class Lead(NamedTuple):
    """Where a probe should start."""

    gain: int
    arc: Arc
    from_exit: bool  # take units that now exit here; otherwise go round a cycle


@dataclass(slots=True, eq=False)
class Vertex:
    tag: bytes = b""
    label: Label | None = None
    arc: Arc | None = None  # the first of its path
    lead: Lead | None = None


class _Choice:
    """The best offers to one vertex: one that it can take, and one that leads back to it."""

    __slots__ = ("arc", "label", "loop_arc", "loop_price", "price", "vertex")

    def __init__(self, vertex: Vertex) -> None:
        self.vertex = vertex
        self.price: float = float("inf")
        self.loop_price: float = float("inf")
        self.label: Label | None = None
        self.arc: Arc | None = None
        self.loop_arc: Arc | None = None

    def consider(self, arc: Arc, slope: int, label: Label) -> None:
        price, vertex = slope + label[0], self.vertex
        if price > self.price:
            return
        if vertex.tag in label[2]:
            # Straight back along the same arc is never a gain, whatever a stale label says.
            if price < self.loop_price and label[2][-2 * TAG_BYTES : -TAG_BYTES] != vertex.tag:
                self.loop_price, self.loop_arc = price, arc
        elif price < self.price or self._breaks_tie(arc, label):
            self.price, self.arc, self.label = price, arc, label

    def _breaks_tie(self, arc: Arc, label: Label) -> bool:
        assert self.label
        if self.arc is Inside.EXIT or self.arc is self.vertex.arc:
            return False
        return arc is self.vertex.arc or label[1] < self.label[1]

    def extended(self) -> Label | None:
        if self.label is None:
            return None
        _, hops, trail = self.label
        return int(self.price), hops + 1, extend_trail(trail, self.vertex.tag, hops + 1)

    def adopt(self) -> None:
        vertex = self.vertex
        vertex.label, vertex.arc, vertex.lead = self.extended(), self.arc, None
        if self.loop_arc is not None and self.loop_price < self.price:
            gain = int(self.price - self.loop_price) if self.label else 0
            vertex.lead = Lead(gain, self.loop_arc, from_exit=False)


def extend_trail(trail: bytes, tag: bytes, hops: int) -> bytes:
    """Add a tag. A full trail keeps its newest tags, and older ones at doubling distances.

    So a long loop is still seen, within a few laps, by one of its vertices.
    """
    if len(trail) < MAX_TRAIL_TAGS * TAG_BYTES:
        return trail + tag
    age = min(_RECENT_TAGS + (hops & -hops).bit_length(), MAX_TRAIL_TAGS)
    cut = (MAX_TRAIL_TAGS - age) * TAG_BYTES
    return trail[:cut] + trail[cut + TAG_BYTES :] + tag


class Prices:
    def __init__(self, ledger: Ledger, rng: random.Random) -> None:
        self._ledger = ledger
        self._rng = rng
        self.inlet, self.outlet = Vertex(), Vertex()
        self.retag()

    def retag(self) -> None:
        self.inlet.tag = self._rng.randbytes(TAG_BYTES)
        self.outlet.tag = self._rng.randbytes(TAG_BYTES)

    def update(self) -> None:
        ledger = self._ledger
        inlet, outlet = _Choice(self.inlet), _Choice(self.outlet)
        inlet.consider(Inside.EXIT, ledger.exit_more().slope, (0, 0, b""))
        for link in ledger.links:
            heard = link.heard
            if heard.back and link.flow_in:
                inlet.consider(link, 0, heard.back)
            if heard.ahead and not ledger.sink and (flow := link.flow_out) < link.capacity:
                outlet.consider(link, link.cost.slope(flow), heard.ahead)

        load = ledger.outflow
        at_inlet, at_outlet = inlet.extended(), outlet.extended()
        if at_outlet and load < ledger.max_outflow:
            inlet.consider(Inside.ACROSS, ledger.penalty.slope(load), at_outlet)
        if at_inlet and load and inlet.arc is not Inside.ACROSS:
            outlet.consider(Inside.ACROSS, -ledger.penalty.slope(load - 1), at_inlet)
        inlet.adopt()
        outlet.adopt()
        self._check_exit(inlet)

    def _check_exit(self, choice: _Choice) -> None:
        """Units that exit here should leave if there is a cheaper way out."""
        quote = self._ledger.exit_less()
        if quote is None or choice.arc is None or choice.price + quote.slope >= 0:
            return
        self.inlet.lead = Lead(-quote.slope - int(choice.price), choice.arc, from_exit=True)
        if self._ledger.sink:
            # The push will undo this low price; spreading it would only stir the whole region.
            self.inlet.arc = Inside.EXIT
            self.inlet.label = (self._ledger.exit_more().slope, 1, self.inlet.tag)

    def publish(self) -> None:
        """Tell the neighbours, except the one that a path starts with: it could not use it."""
        inlet, outlet = self.inlet, self.outlet
        for link in self._ledger.links:
            said = link.said
            said.ahead = None if inlet.arc is link else inlet.label
            said.back = None
            if outlet.label and outlet.arc is not link and (flow := link.flow_out):
                price, hops, trail = outlet.label
                said.back = (price - link.cost.slope(flow - 1), hops, trail)
