"""A node's flows, and the arcs along which they can change.

A node is two vertices. Units arrive at its *inlet*, cross the penalty to its *outlet*, and leave by
a link. Units that stay at the inlet take the *exit*: a sink delivers them, any other node leaves
them undelivered. So any flows are valid in which no node sends more than it has.

Invariants:
- Only the ledger changes this node's counters.
- `inflow` and `outflow` are the sums of the links' flows.
"""

from agent.model.table import Settings
from agent.protocol.link import Link
from agent.protocol.plc.costs import UNDELIVERED, UNLIMITED, Quote, Steps, penalty


class Ledger:
    def __init__(self, settings: Settings) -> None:
        self.links: list[Link] = []
        self.inflow = self.outflow = 0
        self.on_loan = 0  # units that a push round a cycle has brought but not yet taken away
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self.sink = settings.sink
        self.rate = 0 if settings.sink else settings.rate
        self.penalty = penalty(settings)
        self.max_outflow = 0 if self.sink else self.penalty.capacity
        self.max_delivered = self.penalty.capacity if self.sink else 0
        # At a flat exit pushes do not change each other's price, so they need not take turns.
        self.flat_exit = not self.sink or (
            isinstance(self.penalty, Steps)
            and len(self.penalty.pieces) == 1
            and self.penalty.capacity == UNLIMITED
        )

    def add(self, link: Link) -> None:
        self.links.append(link)

    def remove(self, link: Link) -> None:
        self.links.remove(link)
        self.recount()

    def send(self, link: Link, units: int) -> None:
        """Send so many units more, or fewer if negative."""
        self.outflow -= link.flow_out
        link.said.flows.sent += units
        self.outflow += link.flow_out

    def take(self, link: Link, units: int) -> None:
        """Take so many units more."""
        self.inflow -= link.flow_in
        link.said.flows.taken += units
        self.inflow += link.flow_in

    def lend(self, units: int) -> None:
        self.on_loan += units

    def recount(self) -> None:
        """A neighbour has changed its counters."""
        self.inflow = self.outflow = 0
        for link in self.links:
            self.inflow += link.flow_in
            self.outflow += link.flow_out

    @property
    def excess(self) -> int:
        """The units that take the exit."""
        return self.rate + self.inflow - self.outflow - self.on_loan

    @property
    def delivered(self) -> int:
        return max(0, min(self.excess, self.max_delivered))

    def exit_more(self) -> Quote:
        if self.delivered < self.max_delivered:
            return self.penalty.more(self.delivered)
        return Quote(UNDELIVERED, 0, UNLIMITED)

    def exit_less(self) -> Quote | None:
        excess = self.excess
        if excess > self.max_delivered:
            return Quote(-UNDELIVERED, 0, min(excess - self.max_delivered, UNLIMITED))
        return self.penalty.less(excess) if excess > 0 else None

    def trim(self) -> None:
        """Send no more than there is, or than a capacity allows. The dearest flows go first."""
        if not self.outflow:
            return
        used = [link for link in self.links if link.flow_out]
        for link in used:
            self._reduce(link, link.flow_out - link.capacity)
        surplus = max(-self.excess, self.outflow - self.max_outflow)
        if surplus > 0:
            for link in sorted(used, key=_last_unit_price, reverse=True):
                surplus -= self._reduce(link, min(surplus, link.flow_out))

    def _reduce(self, link: Link, units: int) -> int:
        if units <= 0:
            return 0
        self.send(link, -units)
        return units

    def check(self) -> None:
        assert self.inflow == sum(link.flow_in for link in self.links)
        assert self.outflow == sum(link.flow_out for link in self.links)


def _last_unit_price(link: Link) -> int:
    ahead = link.heard.prices.ahead
    return link.cost.slope(link.flow_out - 1) + (ahead.price if ahead else UNDELIVERED)
