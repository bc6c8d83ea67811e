"""Bellman-Ford towards the exits, on the arcs along which flow can change.

When no arc offers a vertex less than its price, the prices are a dual solution and prove the flow
optimal. An offer that is lower but cannot be taken is a `Lead`: flow should move.

A label carries a trail of the vertices on its path. A vertex takes no offer whose trail holds its
own tag, so prices do not count round a loop.
"""

import math
import random
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, TypeAlias

from agent.protocol.ledger import Ledger
from agent.protocol.state import MAX_TRAIL_TAGS, TAG_BYTES, Label, Link
from agent.protocol.tuning import PRICE_HOLD_RTTS
from agent.solver.costs import UNDELIVERED

_RECENT_TAGS = 24
_NO_PRICE = UNDELIVERED << 20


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
    risen_at: float = -math.inf

    @property
    def price(self) -> int:
        return self.label[0] if self.label else _NO_PRICE

    @property
    def delivers(self) -> bool:
        """Whether its path ends at a sink with room."""
        return self.price < UNDELIVERED // 2


class _Choice:
    """Weighs the offers to one vertex: the best it can take, and the best that leads back to it."""

    __slots__ = ("arc", "held", "label", "loop_arc", "loop_price", "price", "stuck", "vertex")

    def __init__(self, vertex: Vertex, held: bool) -> None:
        self.vertex = vertex
        self.held = held  # its price has just risen
        self.stuck = False  # it keeps its arc, whatever else is offered
        self.price = self.loop_price = _NO_PRICE
        self.label: Label | None = None  # as offered; None with an arc means no change
        self.arc: Arc | None = None
        self.loop_arc: Arc | None = None

    def consider(self, arc: Arc, slope: int, label: Label) -> None:
        price, vertex = slope + label[0], self.vertex
        present = arc is vertex.arc
        if self.stuck or (price > self.price and not present):
            return
        if vertex.tag in label[2]:
            # Straight back along the same arc is never a gain, whatever a stale label says.
            if label[2][-2 * TAG_BYTES : -TAG_BYTES] != vertex.tag:
                self._consider_loop(arc, price)
        elif present and (self.held or price > vertex.price):
            # The other offers may not show the same bad news yet. Taking them would send old,
            # low prices wandering down ever longer paths.
            self.price, self.arc, self.label = price, arc, label
            self.stuck, self.loop_arc = True, None
        elif price < self.price or (price == self.price and self._wins_tie(present, label)):
            self.price, self.arc, self.label = price, arc, label

    def _consider_loop(self, arc: Arc, price: int) -> None:
        vertex = self.vertex
        if arc is vertex.arc and isinstance(arc, Link) and price < vertex.price:
            # Its own path has become an improving cycle, which must stay put for the probe.
            self.price, self.arc, self.label, self.stuck = vertex.price, arc, None, True
            self.loop_price, self.loop_arc = price, arc
        elif price < self.loop_price:
            self.loop_price, self.loop_arc = price, arc

    def _wins_tie(self, present: bool, label: Label) -> bool:
        if self.label is None or self.arc is Inside.EXIT or self.arc is self.vertex.arc:
            return False
        return present or label[1] < self.label[1]

    def extended(self) -> Label | None:
        """The vertex's own label, by the best offer so far."""
        if self.label is None:
            return self.vertex.label if self.stuck else None
        _, hops, trail = self.label
        return self.price, hops + 1, extend_trail(trail, self.vertex.tag, hops + 1)

    def adopt(self, now: float) -> None:
        vertex = self.vertex
        if self.price > vertex.price:
            vertex.risen_at = now
        vertex.label, vertex.arc, vertex.lead = self.extended(), self.arc, None
        if self.loop_arc is not None and self.loop_price < self.price:
            gain = self.price - self.loop_price if vertex.label else 0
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
        self.deadline = math.inf  # while finite, some offer has been put off
        self.retag()

    def retag(self) -> None:
        self.inlet.tag = self._rng.randbytes(TAG_BYTES)
        self.outlet.tag = self._rng.randbytes(TAG_BYTES)

    def update(self, now: float, rtt_s: float) -> None:
        ledger, hold_s = self._ledger, PRICE_HOLD_RTTS * rtt_s
        inlet = _Choice(self.inlet, now < self.inlet.risen_at + hold_s)
        outlet = _Choice(self.outlet, now < self.outlet.risen_at + hold_s)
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

        self.deadline = math.inf
        for choice in (inlet, outlet):
            choice.adopt(now)
            if choice.stuck and choice.label:
                self.deadline = min(self.deadline, choice.vertex.risen_at + hold_s)
        self._check_exit()

    def _check_exit(self) -> None:
        """Units that exit here should leave if there is a cheaper way out."""
        inlet, quote = self.inlet, self._ledger.exit_less()
        if quote is None or inlet.arc is None or inlet.price + quote.slope >= 0:
            return
        inlet.lead = Lead(-quote.slope - inlet.price, inlet.arc, from_exit=True)
        if self._ledger.sink:
            # The push will undo this low price; spreading it would only stir the whole region.
            inlet.arc, inlet.label = Inside.EXIT, (self._ledger.exit_more().slope, 1, inlet.tag)

    def cheapest_link(self, present: Link | None) -> Link | None:
        """Where one more unit would best be sent: by the present link if that is as good."""
        outlet = self.outlet
        if not (outlet.delivers and isinstance(outlet.arc, Link)):
            return None
        ahead = present.heard.ahead if present and present.up and present.capacity else None
        if present and ahead and present.cost.slope(0) + ahead[0] == outlet.price:
            return present
        return outlet.arc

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
