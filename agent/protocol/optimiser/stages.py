"""The optimiser as `Node` drives it: links and news go in, flows come out.

A node begins by *negotiating*: rounds of min-sum find flows at or near the optimum. Once it and
all its neighbours have finished, it is *improving* for the rest of its life: prices either prove
the flows optimal or show where a push would lower their cost.
"""

import random

from agent.model.table import Settings
from agent.protocol.link import FINISHED, Link, mask_of
from agent.protocol.optimiser.ledger import Ledger
from agent.protocol.optimiser.negotiation import Negotiation
from agent.protocol.optimiser.prices import Prices
from agent.protocol.optimiser.pushes import Pushes
from agent.protocol.plc.costs import SCALE
from agent.protocol.plc.message import centre_of

_COUNTERS = mask_of("flows")


class Optimiser:
    def __init__(self, settings: Settings, rng: random.Random) -> None:
        self._ledger = Ledger(settings)
        self._negotiation = Negotiation(self._ledger, rng)
        self._prices = Prices(self._ledger, rng)
        self._pushes = Pushes(self._ledger, self._prices, rng)
        self.improving = False
        self.behind = False  # neighbours wait for its next round, so it needs no news to go on
        self.deadline = self._pushes.deadline

    def configure(self, settings: Settings) -> None:
        self._ledger.configure(settings)

    def opened(self, link: Link) -> None:
        self._ledger.add(link)
        self._negotiation.opened(link)

    def ended(self, link: Link) -> None:
        self._ledger.remove(link)

    def heard(self, news: int) -> None:
        """A datagram has changed these fields."""
        if news & _COUNTERS:
            self._ledger.recount()

    def update(self, now: float, rtt_s: float, *, complete: bool) -> None:
        """Act on all that was heard. `complete`: no neighbour is still awaited."""
        if not self.improving:
            negotiation = self._negotiation
            if negotiation.round != FINISHED:
                negotiation.update(complete=complete)
                self.behind = complete and negotiation.due
            self.improving = negotiation.conclude()
        if self.improving:
            self._pushes.update(now, rtt_s)
            self.deadline = self._pushes.deadline

    def next_hops(self, present: Link | None) -> dict[Link, int]:
        """Where packets should go: along the flows, or else where one more unit would."""
        if self._ledger.outflow:
            return {link: flow for link in self._ledger.links if (flow := link.flow_out)}
        link = self._prices.cheapest_link(present)
        return {link: 1} if link else {}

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
