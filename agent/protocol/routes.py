"""The next hops in use, which follow the flows but never form a loop.

Each node announces a rank; sinks have rank 0. A node's *floor* is the lowest rank that a neighbour
may still believe it has. It forwards only to neighbours that rank below its floor, names breaking
ties, so floors fall along every route. To use a higher neighbour it raises its rank, and its floor
follows once every neighbour has accepted the raise.

A neighbour that forwards to it holds that acceptance back until its own floor is high enough, so
routes move without a gap. Losing the last next hop is a raise to `NO_ROUTE`: it completes only when
all nodes behind have moved away or lost their route too, so there is no counting to infinity.

Invariants:
- The floor is at most the rank, and at most any rank that a neighbour may believe.
- Each next hop ranks below the floor, or has a raise that this node has not yet accepted.
- A node has a rank exactly when it is a sink or has a next hop.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from agent.protocol.link import NO_ROUTE, Link
from agent.protocol.tuning import RANK_STRIDE, Tuning


class _Belief(NamedTuple):
    """The rank that a neighbour out of touch may believe this node has."""

    rank: int
    until: float


class Routes:
    def __init__(self, name: str, tuning: Tuning) -> None:
        self._name = name
        self._tuning = tuning
        self._rank = NO_ROUTE
        self._believed: dict[Link, int] = {}
        self._quarantine: dict[str, _Belief] = {}
        self._stranded_by: Iterable[Link] = ()
        self._grace_until = self._grace_limit = math.inf
        self.wanted: Mapping[Link, int] = {}
        self.hops: Mapping[Link, int] = {}
        self.steady = False
        self.deadline = math.inf

    def restarted(self, neighbours: Iterable[str], now: float) -> None:
        """Neighbours may still route through this node's last start, whose rank is forgotten."""
        self._quarantine = dict.fromkeys(neighbours, _Belief(1, now + self._tuning.quarantine_s))

    def opened(self, link: Link) -> None:
        self._believed[link] = NO_ROUTE
        self._quarantine.pop(link.name, None)

    def ended(self, link: Link, mutual: bool, now: float) -> None:
        believed = self._believed.pop(link)
        could_use_me = believed < NO_ROUTE and not self._below(link, believed)
        if could_use_me and not mutual:
            self._quarantine[link.name] = _Belief(believed, now + self._tuning.quarantine_s)

    def close(self, closed: bool) -> None:
        """Ask the neighbours to send nothing, or allow them again."""
        for link in self._believed:
            link.said.routes.closed = closed

    @property
    def relied_on(self) -> bool:
        """Whether a neighbour may still route through this node."""
        return not all(link.heard.routes.released for link in self._believed)

    def check(self) -> None:
        """The invariants hold after each update, until there is news."""
        held = [held.rank for held in self._quarantine.values()]
        floor = min([self._rank, *self._believed.values(), *held])
        assert all(rank <= link.said.routes.rank for link, rank in self._believed.items())
        for link in self.hops:
            waits = link.said.routes.accepted != link.heard.routes.raises
            assert link.up and (waits or self._below(link, floor))
        assert self._rank == 0 or bool(self.hops) == (self._rank < NO_ROUTE)

    def prolong_grace(self, now: float) -> None:
        """The flows are still moving, and may yet show a way round a closed neighbour."""
        if self._grace_until < math.inf:
            self._grace_until = min(now + self._tuning.grace_s, self._grace_limit)

    def update(self, now: float, *, sink: bool) -> None:
        floor = self._floor(now)
        wanted = {} if sink else {k: v for k, v in self.wanted.items() if _eligible(k)}
        hops = {} if sink else self._choose(wanted, floor, now)
        if sink or hops or floor == NO_ROUTE:
            self._stranded_by = ()
        elif self.hops:
            self._stranded_by = self.hops
        self.hops = hops
        self._rerank(wanted, floor, sink=sink)

        self.steady = self._grace_until == math.inf and (not wanted or hops == wanted)
        floor = min(floor, self._rank)
        for link in self._believed:
            said, heard = link.said.routes, link.heard.routes
            if self._rank > said.rank:
                said.raises += 1
            said.rank = self._rank
            self._believed[link] = min(self._believed[link], self._rank)
            leaning = link in self._stranded_by or (link in hops and not self._below(link, floor))
            if not leaning:
                said.accepted = heard.raises
            said.released = heard.closed and link not in hops
            if heard.accepted != said.raises:
                self.steady = False
        if self._quarantine and not (hops or sink):  # it may yet find a route
            self.steady = False
        self.deadline = min(
            [self._grace_until, *(held.until for held in self._quarantine.values())]
        )

    def _floor(self, now: float) -> int:
        if self._quarantine:
            self._quarantine = {k: held for k, held in self._quarantine.items() if now < held.until}
        for link in self._believed:
            if link.heard.routes.accepted == link.said.routes.raises:
                self._believed[link] = link.said.routes.rank
        held = (held.rank for held in self._quarantine.values())
        return min([self._rank, *self._believed.values(), *held])

    def _below(self, link: Link, floor: int) -> bool:
        rank = link.heard.routes.rank
        return rank < floor or (rank == floor < NO_ROUTE and link.name < self._name)

    def _choose(self, wanted: Mapping[Link, int], floor: int, now: float) -> Mapping[Link, int]:
        def safe(link: Link) -> bool:
            if link in self.hops and link.said.routes.accepted != link.heard.routes.raises:
                return link.up and link.heard.routes.rank < NO_ROUTE  # its floor waits for us
            return link.up and self._below(link, floor)

        grace_until, self._grace_until = self._grace_until, math.inf
        allowed = {link: weight for link, weight in wanted.items() if safe(link)}
        if allowed and len(allowed) == len(wanted):
            return allowed
        present = {link: weight for link, weight in self.hops.items() if safe(link)}
        if kept := {link: weight for link, weight in present.items() if link.capacity}:
            return kept
        if allowed:
            return allowed
        if spare := [link for link in self._believed if link.capacity and safe(link)]:
            return {min(spare, key=lambda link: (link.heard.routes.rank, link.cost.slope(0))): 1}
        # A neighbour that has closed still forwards for a moment, while the flows find a way.
        if present and now < grace_until:
            if grace_until == math.inf:
                grace_until = now + self._tuning.grace_s
                self._grace_limit = now + self._tuning.max_grace_s
            self._grace_until = grace_until
            return present
        return {}

    def _rerank(self, wanted: Mapping[Link, int], floor: int, *, sink: bool) -> None:
        if sink or not self.hops:
            self._rank = 0 if sink else NO_ROUTE
        elif self._rank == NO_ROUTE:
            highest = max(link.heard.routes.rank for link in self.hops)
            self._rank = min(highest + RANK_STRIDE, NO_ROUTE - 1)
        elif floor == self._rank:  # one raise at a time, or a chase could keep any from finishing
            above = [
                k.heard.routes.rank for k in (*self.hops, *wanted) if not self._below(k, floor)
            ]
            if above:
                self._rank = min(max(above) + 1, NO_ROUTE - 1)


def _eligible(link: Link) -> bool:
    return link.up and link.capacity > 0 and link.heard.routes.rank < NO_ROUTE
