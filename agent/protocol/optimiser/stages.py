"""The optimiser as `Node` drives it: links and news go in, flows come out.

A node begins by *negotiating*: rounds of min-sum find flows at or near the optimum. Once it and
all its neighbours have finished, it is *improving*: prices either prove the flows optimal or show
where a push would lower their cost. It negotiates again only while demand moves too fast for that.
"""

import math
import random
from collections.abc import Mapping

from agent.model.table import Settings
from agent.protocol.link import FINISHED, Link, mask_of
from agent.protocol.optimiser.demand import Demand
from agent.protocol.optimiser.ledger import Ledger
from agent.protocol.optimiser.negotiation import Negotiation
from agent.protocol.optimiser.prices import Prices
from agent.protocol.optimiser.pushes import Pushes
from agent.protocol.plc.costs import SCALE
from agent.protocol.plc.message import centre_of
from agent.protocol.tuning import IDLE_ROUND_RTTS, STILL_WINDOW_ROUNDS, WARM_UP_ROUNDS, Tuning

_COUNTERS = mask_of("flows")
_DEMAND = mask_of("demand", "round")


class Optimiser:
    def __init__(self, settings: Settings, tuning: Tuning, rng: random.Random) -> None:
        self._settings = settings
        self._tuning = tuning
        self._ledger = Ledger(settings)
        self._negotiation = Negotiation(self._ledger, rng)
        self._prices = Prices(self._ledger, rng)
        self._pushes = Pushes(self._ledger, self._prices, rng)
        self._demand = Demand(self._ledger)
        self._demand_news = False
        self._round_at = math.inf  # when the next round is due, news or none
        self.improving = False
        self.waits = False  # for the neighbours, so that the last update took no round
        self.deadline = self._pushes.deadline

    def configure(self, settings: Settings) -> None:
        if settings != self._settings:
            self._settings = settings
            self._ledger.configure(settings)
            self._demand.changed()
            self._demand_news = True

    def opened(self, link: Link) -> None:
        self._ledger.add(link)
        self._negotiation.opened(link)
        self._demand_news = True

    def ended(self, link: Link) -> None:
        self._ledger.remove(link)
        self._demand.ended(link)
        self._demand_news = True

    def heard(self, news: int) -> None:
        """A datagram has changed these fields."""
        if news & _COUNTERS:
            self._ledger.recount()
        if news & _DEMAND:
            self._demand_news = True

    def update(self, now: float, rtt_s: float, lag_s: float, *, complete: bool) -> None:
        """Act on all that was heard. `complete`: no neighbour is still awaited.

        `lag_s` is what lost datagrams add to a round trip. Min-sum rides those out, but prices and
        pushes wait for each.
        """
        negotiation, demand = self._negotiation, self._demand
        if self._demand_news:
            self._demand_news = False
            demand.update(now)
            if not negotiation.tracking and demand.moves(now, rtt_s):
                negotiation.track(self._prices.beyond())
                self.improving, self._round_at = False, now
        if not self.improving:
            self._negotiate(now, rtt_s, complete=complete)
            self.improving = negotiation.conclude()
        if self.improving:
            self._pushes.update(now, rtt_s + lag_s)
            self.deadline = self._pushes.deadline
        demand.publish(tracking=negotiation.tracking)

    def _negotiate(self, now: float, rtt_s: float, *, complete: bool) -> None:
        negotiation = self._negotiation
        self._pushes.stand_down(now, rtt_s)
        before = negotiation.round
        if negotiation.tracking:
            if now >= self._round_at:
                self._track(now, rtt_s)
        elif not negotiation.finished:
            negotiation.update(complete=complete)
        if not negotiation.tracking:
            due = complete and negotiation.due  # neighbours wait, so it must go on without news
            self._round_at = now + IDLE_ROUND_RTTS * rtt_s if due else math.inf
        self.deadline = self._round_at
        self.waits = negotiation.round == before != FINISHED

    def _track(self, now: float, rtt_s: float) -> None:
        negotiation, pace_s = self._negotiation, self._tuning.tracking_pace_s(rtt_s)
        tried = negotiation.round >= WARM_UP_ROUNDS + STILL_WINDOW_ROUNDS
        # A probe that holds a lock has been promised the present flows.
        if tried and self._demand.rests(now, pace_s) and not self._pushes.locked:
            self._demand.stopped()
            negotiation.finish()
        else:
            negotiation.update(complete=True)
            self._round_at = now + (rtt_s / 2 if negotiation.round < WARM_UP_ROUNDS else pace_s)

    def next_hops(self, present: Link | None) -> dict[Link, int]:
        """Where packets should go: along the flows, or else where one more unit would."""
        if self._ledger.outflow:
            return {link: flow for link in self._ledger.links if (flow := link.flow_out)}
        link = self._prices.cheapest_link(present)
        return {link: 1} if link else {}

    @property
    def plan(self) -> Mapping[Link, int]:
        """Where packets should go while negotiating, if known. A new object after each change."""
        return self._negotiation.plan

    @property
    def proven(self) -> bool:
        """Whether this node's part of the proof of optimality holds."""
        return self.improving and self._pushes.idle

    @property
    def flows(self) -> dict[str, int]:
        """Units sent to each neighbour: while negotiating, the node's present choice."""
        return {
            link.name: units
            for link in self._ledger.links
            if (units := centre_of(offer) if (offer := link.said.minsum.offer) else link.flow_out)
        }

    @property
    def load(self) -> int:
        return self._ledger.delivered if self._ledger.sink else self._ledger.outflow

    @property
    def unrouted(self) -> int:
        return max(0, self._ledger.excess - self._ledger.delivered)

    @property
    def price(self) -> float | None:
        """What one more unit from here would cost, if it can be delivered."""
        inlet = self._prices.inlet
        return inlet.price / SCALE if inlet.delivers else None

    @property
    def pushes(self) -> int:
        return self._pushes.completed

    def check(self) -> None:
        """Assert every stage's invariants."""
        for stage in self._ledger, self._negotiation, self._prices, self._pushes:
            stage.check()
