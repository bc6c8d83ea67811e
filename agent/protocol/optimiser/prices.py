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
from itertools import cycle
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from agent.protocol.link import MAX_HOPS, MAX_PRICE, MAX_TRAIL_TAGS, TAG_BYTES, Label, Link
from agent.protocol.optimiser.ledger import Ledger
from agent.protocol.plc.costs import UNDELIVERED
from agent.protocol.tuning import switch_wait_rtts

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


# A price by way of an arc, the arc, and the label at its far end.
Offer: TypeAlias = tuple[int, Arc, Label]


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
        return self.label[0] if self.label else MAX_PRICE

    @property
    def delivers(self) -> bool:
        """Whether its path ends at a sink with room."""
        return self.price < UNDELIVERED // 2

    def relax(self, offers: list[Offer], now: float, rtt_s: float) -> None:
        """Choose among the offers: the present arc, unless another has proved better."""
        best = present = loop = None
        tag = self.tag
        for offer in offers:
            price, arc, (_, hops, trail) = offer
            if hops > MAX_HOPS or not -MAX_PRICE < price < MAX_PRICE:
                continue
            if tag not in trail:
                if arc is self.arc:
                    present = offer
                if best is None or (price, hops) < (best[0], best[2][1]):
                    best = offer
            # Straight back along the same arc is never a gain, whatever a stale label says.
            elif trail[-2 * TAG_BYTES : -TAG_BYTES] != tag:
                if arc is self.arc and price < self.price:
                    # Its own path has become an improving cycle, which must stay put for a probe.
                    self.lead, self.deadline = Lead(self.price - price, arc, False), math.inf
                    return
                if loop is None or price < loop[0]:
                    loop = offer

        self.deadline = math.inf
        if (present or best or (MAX_PRICE,))[0] > self.price:
            self._risen_at = now
        if present and best and (best[0] == present[0] or self._puts_off(best, now, rtt_s)):
            best = present
        self._take(best)
        if loop and loop[0] < self.price:
            self.lead = Lead(self.price - loop[0] if best else 0, loop[1], from_exit=False)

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
            self.label = (price, hops + 1, extend_trail(trail, self.tag, hops + 1))


def extend_trail(trail: bytes, tag: bytes, hops: int) -> bytes:
    """Add a tag. A full trail keeps its newest tags, and older ones at doubling distances.

    So a long loop is still seen, within a few laps, by one of its vertices.
    """
    if len(trail) < MAX_TRAIL_TAGS * TAG_BYTES:
        return trail + tag
    age = min(_RECENT_TAGS + (hops & -hops).bit_length(), MAX_TRAIL_TAGS)
    cut = (MAX_TRAIL_TAGS - age) * TAG_BYTES
    return trail[:cut] + trail[cut + TAG_BYTES :] + tag


def _across(slope: int | None, to: Vertex) -> list[Offer]:
    return [(slope + to.price, Inside.ACROSS, to.label)] if to.label and slope is not None else []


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
        back: list[Offer] = [(ledger.exit_more().slope, Inside.EXIT, (0, 0, b""))]
        ahead: list[Offer] = []
        for link in ledger.links:
            heard = link.heard
            if heard.back and link.flow_in:
                back.append((heard.back[0], link, heard.back))
            if heard.ahead and not ledger.sink and (flow := link.flow_out) < link.capacity:
                ahead.append((heard.ahead[0] + link.cost.slope(flow), link, heard.ahead))

        saved = -quote.slope if (quote := ledger.exit_less()) else -MAX_PRICE
        # A push will undo such a price at a sink; spreading it would only stir the whole region.
        too_low = (
            [offer for offer in back[1:] if -MAX_PRICE < offer[0] < saved] if ledger.sink else []
        )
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
        price, way = min(too_low, key=itemgetter(0))[:2] if too_low else (inlet.price, inlet.arc)
        if price < saved and way and way is not Inside.EXIT:
            inlet.lead = Lead(saved - price, way, from_exit=True)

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
