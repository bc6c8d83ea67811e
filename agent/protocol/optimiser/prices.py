"""Bellman-Ford towards the exits, on the arcs along which flow can change.

When no arc offers a vertex less than its price, the prices are a dual solution and prove the flow
optimal. An offer that is lower but cannot be taken is a `Lead`: flow should move.

A label carries a trail of the vertices on its path. A vertex takes no offer whose trail holds its
own tag, so prices do not count round a loop.

Most links are far from being worth using, and their labels need not be exact. So a node says its
*need*: the price below which a neighbour's label would serve it. If the label is dearer, the two
share the gap between them, and each stays silent until it has used up its half.

Invariants:
- A vertex has a label exactly when it has an arc, and its price is within `MAX_PRICE`.
- No label is said on the link that its path starts with.
- Once all that was said has been heard, a label that is not exact is of no use at its true price.
"""

import math
import random
from dataclasses import dataclass
from enum import Enum
from itertools import cycle
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from agent.protocol.link import MAX_HOPS, MAX_PRICE, MAX_TRAIL_TAGS, TAG_BYTES, Label, Link
from agent.protocol.optimiser.ledger import Ledger
from agent.protocol.plc.costs import SCALE, UNDELIVERED
from agent.protocol.tuning import RECENT_TAGS, switch_wait_rtts

_AT_EXIT = Label(0, 0, b"")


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


# A price by way of an arc, the arc, and the label at its far end. A plain tuple, which is
# always unpacked by name: every update builds one for each link.
Offer: TypeAlias = tuple[int, Arc, Label]
_price_of = itemgetter(0)


@dataclass(slots=True, eq=False)
class Vertex:
    tag: bytes = b""
    label: Label | None = None
    arc: Arc | None = None  # the first of its path
    lead: Lead | None = None
    deadline: float = math.inf  # when it will take a better offer, if that still stands
    _tempted_by: Offer | None = None
    _tempted_at: float = 0.0
    _risen_at: float = -math.inf

    @property
    def price(self) -> int:
        return self.label.price if self.label else MAX_PRICE

    @property
    def delivers(self) -> bool:
        """Whether its path ends at a sink with room."""
        return self.price < UNDELIVERED // 2

    def relax(self, offers: list[Offer], now: float, rtt_s: float) -> None:
        """Choose among the offers: the present arc, unless another has proved better."""
        best = present = None
        best_price = present_price = loop_price = MAX_PRICE
        best_hops, loop_arc, tag, own_price = 0, None, self.tag, self.price
        for offer in offers:
            price, arc, (_, hops, trail) = offer
            if hops > MAX_HOPS or not -MAX_PRICE < price < MAX_PRICE:
                continue
            if tag not in trail:
                if arc is self.arc:
                    present, present_price = offer, price
                if price < best_price or (price == best_price and hops < best_hops):
                    best, best_price, best_hops = offer, price, hops
            # Straight back along the same arc is never a gain, whatever a stale label says.
            elif trail[-2 * TAG_BYTES : -TAG_BYTES] != tag:
                if arc is self.arc and price < own_price:
                    # Its own path has become an improving cycle, which must stay put for a probe.
                    self.lead, self.deadline = Lead(own_price - price, arc, False), math.inf
                    return
                if price < loop_price:
                    loop_price, loop_arc = price, arc

        self.deadline = math.inf
        if (present_price if present else best_price) > own_price:
            self._risen_at = now
        if present and best and (best_price == present_price or self._puts_off(best, now, rtt_s)):
            best = present
        self._take(best)
        if loop_arc and loop_price < self.price:
            self.lead = Lead(self.price - loop_price if best else 0, loop_arc, from_exit=False)

    def _puts_off(self, offer: Offer, now: float, rtt_s: float) -> bool:
        """Whether a better offer has yet to stand the test of time.

        Bad news travels down the present paths at once, and so catches up with stale low prices.
        Without this wait they would wander on down ever longer paths, faster than any probe.
        """
        if offer != self._tempted_by:
            self._tempted_by, self._tempted_at = offer, now
        price, _, (_, hops, _) = offer
        # A way to a sink is welcome at once to a vertex that has long been without one.
        relief = not self.delivers and price < UNDELIVERED // 2
        ready_at = (self._risen_at if relief else self._tempted_at) + switch_wait_rtts(hops) * rtt_s
        if now < ready_at:
            self.deadline = ready_at
        return now < ready_at

    def _take(self, offer: Offer | None) -> None:
        self.label = self.arc = self.lead = None
        if self.deadline == math.inf:
            self._tempted_by = None
        if offer:
            price, self.arc, (_, hops, trail) = offer
            self.label = Label(price, hops + 1, extend_trail(trail, self.tag, hops + 1))


def extend_trail(trail: bytes, tag: bytes, hops: int) -> bytes:
    """Add a tag. A full trail keeps its newest tags, and older ones at doubling distances.

    So a long loop is still seen, within a few laps, by one of its vertices.
    """
    if len(trail) < MAX_TRAIL_TAGS * TAG_BYTES:
        return trail + tag
    age = min(RECENT_TAGS + (hops & -hops).bit_length(), MAX_TRAIL_TAGS)
    cut = (MAX_TRAIL_TAGS - age) * TAG_BYTES
    return trail[:cut] + trail[cut + TAG_BYTES :] + tag


def _across(slope: int | None, to: Vertex) -> list[Offer]:
    return [(slope + to.price, Inside.ACROSS, to.label)] if to.label and slope is not None else []


def _outdated(said: Label | None, label: Label | None, need: int | None) -> bool:
    """Whether a neighbour with this need must be told the label."""
    if said and label and need is not None and need < said.price:
        return 2 * abs(label.price - said.price) >= said.price - need
    return label != said


def _outgrown(said: int | None, need: int | None, heard: Label | None) -> bool:
    """Whether the neighbour may be keeping back a label that would now serve."""
    if said is None:
        return False
    return need is None or (heard is not None and said < heard.price <= 2 * need - said)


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
        ledger, inlet, outlet = self._ledger, self.inlet, self.outlet
        back: list[Offer] = [(ledger.exit_more().slope, Inside.EXIT, _AT_EXIT)]
        ahead: list[Offer] = []
        for link in ledger.links:
            heard = link.heard.prices
            if heard.back and link.flow_in:
                back.append((heard.back.price, link, heard.back))
            if heard.ahead and not ledger.sink and (flow := link.flow_out) < link.capacity:
                ahead.append((heard.ahead.price + link.cost.slope(flow), link, heard.ahead))

        saved = -quote.slope if (quote := ledger.exit_less()) else -MAX_PRICE
        # A push will undo such a price at a sink; spreading it would only stir the whole region.
        too_low = [o for o in back[1:] if -MAX_PRICE < _price_of(o) < saved] if ledger.sink else []
        if too_low:
            back = [offer for offer in back if offer not in too_low]

        load, penalty = ledger.outflow, ledger.penalty
        more = penalty.slope(load) if load < ledger.max_outflow else None
        less = -penalty.slope(load - 1) if load else None
        outlet.relax(ahead + _across(less, inlet), now, rtt_s)
        turns = (inlet, outlet, back, more), (outlet, inlet, ahead, less)
        for near, far, offers, slope in cycle(turns):
            before = near.label
            near.relax(offers + _across(slope, far), now, rtt_s)
            if near.label == before:
                break
        self.deadline = min(inlet.deadline, outlet.deadline)
        # Units that exit here should leave if there is a cheaper way out.
        price, way = inlet.price, inlet.arc
        if too_low:
            price, way, _ = min(too_low, key=_price_of)
        if price < saved and way and way is not Inside.EXIT:
            inlet.lead = Lead(saved - price, way, from_exit=True)

    def cheapest_link(self, present: Link | None) -> Link | None:
        """Where one more unit would best be sent: by the present link if that is as good."""
        outlet = self.outlet
        if not (outlet.delivers and isinstance(outlet.arc, Link)):
            return None
        ahead = present.heard.prices.ahead if present and present.up and present.capacity else None
        if present and ahead and present.cost.slope(0) + ahead.price == outlet.price:
            return present
        return outlet.arc

    def beyond(self) -> dict[Link, float]:
        """About what one more unit would cost from the far end of each link, if that is known."""
        if not self.outlet.delivers:
            return {}
        prices = {}
        for link in self._ledger.links:
            price, ahead = self.outlet.price - link.cost.lowest, link.heard.prices.ahead
            if ahead and price < ahead.price < UNDELIVERED // 2:
                price = ahead.price
            prices[link] = max(price, 0) / SCALE
        return prices

    def publish(self) -> None:
        """Tell the neighbours, except the one that a path starts with: it could not use it."""
        inlet, outlet, sink = self.inlet, self.outlet, self._ledger.sink
        for link in self._ledger.links:
            said, heard, flow = link.said.prices, link.heard.prices, link.flow_out
            ahead, back = None if inlet.arc is link else inlet.label, None
            if flow and outlet.label and outlet.arc is not link:
                price, hops, trail = outlet.label
                back = Label(price - link.cost.slope(flow - 1), hops, trail)
            need: int | None = -MAX_PRICE
            if not sink and flow < link.capacity:
                need = outlet.price - link.cost.slope(flow)
                if not heard.ahead or heard.ahead.price <= need:
                    need = None
            news = back != said.back or _outdated(said.ahead, ahead, heard.need)
            if news or _outgrown(said.need, need, heard.ahead):  # one datagram takes all three
                said.ahead, said.back, said.need = ahead, back, need

    def check(self) -> None:
        for vertex in self.inlet, self.outlet:
            assert (vertex.label is None) == (vertex.arc is None)
            assert -MAX_PRICE < vertex.price <= MAX_PRICE
        assert not (isinstance(self.inlet.arc, Link) and self.inlet.arc.said.prices.ahead)
        assert not (isinstance(self.outlet.arc, Link) and self.outlet.arc.said.prices.back)
