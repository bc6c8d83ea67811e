"""What one start of a node leaves to the next.

A process that ends takes its rank with it, while neighbours may go on routing through the node,
and its kernel through them. Two rules keep that free of loops:

- Until every such neighbour has answered or must have timed out, the new process takes its floor
  to be `FORGOTTEN`, so it chooses no next hop but a sink.
- Meanwhile it is *resuming*: it keeps the next hops that it inherited, and accepts no raise from
  them. Its neighbours *presume* its old rank, and say so. That also *vouches* that they have
  honoured all that the old process believed, so the old routes are as safe as they were.

The lowest presumed rank then becomes its rank, and no route anywhere has had a gap.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from agent.protocol.link import NO_ROUTE, Link, Resumption
from agent.protocol.session.local import Address

FORGOTTEN = 1  # the lowest rank but a sink's
ANYONE = ""  # stands for the neighbours that are not known by name


class Past(NamedTuple):
    believers: frozenset[str] | None  # who may still route through the node; None if unknown
    wait_s: float  # for how long at most
    # The weight of the inherited next hop at an address, or 0. None if no route was inherited.
    inherited: Callable[[Address], int] | None = None


class Heir:
    """The next hops of a node that is resuming."""

    def __init__(self, frozen_until: float) -> None:
        self.frozen_until = frozen_until
        self.inherited: dict[Link, int] = {}

    @property
    def stage(self) -> Resumption:
        return Resumption.FROZEN if self.frozen_until < math.inf else Resumption.VOUCHED

    def opened(self, link: Link, weight: int) -> None:
        if weight and self.stage == Resumption.FROZEN:
            self.inherited[link] = weight

    def hops(self, now: float) -> dict[Link, int]:
        vouched = {
            link: weight
            for link, weight in self.inherited.items()
            if link.up and link.heard.routes.presumed < NO_ROUTE and link.rank < NO_ROUTE
        }
        if now >= self.frozen_until:
            self.frozen_until = math.inf
        if self.stage == Resumption.VOUCHED:
            self.inherited = vouched
        return vouched
