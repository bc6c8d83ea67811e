"""The next hops in use, which follow the flows but never form a loop.

Each node announces a rank; sinks have rank 0. A node's *floor* is the lowest rank that a neighbour
may still believe it has. It forwards only to neighbours that rank below its floor, names breaking
ties, so floors fall along every route. To use a higher neighbour it raises its rank, and its floor
follows once every neighbour has accepted the raise.

A neighbour that forwards to it holds that acceptance back until its own floor is high enough, so
routes move without a gap. Losing the last next hop is a raise to `NO_ROUTE`: it completes only when
all nodes behind have moved away or lost their route too, so there is no counting to infinity.
succession.py tells how all this holds across a restart.

Invariants:
- The floor is at most the rank, and at most any rank that a neighbour may believe.
- Each next hop ranks below the floor, or has a raise that this node has not yet accepted.
- Only the raises of a neighbour with a lower floor are held back, so no waits form a ring.
- A node has a rank exactly when it is a sink or has a next hop, unless it is resuming.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from agent.protocol.link import NO_ROUTE, Link, Resumption
from agent.protocol.succession import ANYONE, FORGOTTEN, Heir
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
        self._heir: Heir | None = None
        self._closed = False
        self._stranded_by: Iterable[Link] = ()
        self._grace_until = self._grace_limit = math.inf
        self.wanted: Mapping[Link, int] = {}
        self.hops: Mapping[Link, int] = {}
        self.steady = False
        self.deadline = math.inf

    def restarted(self, believers: Iterable[str], until: float, heir: Heir | None) -> None:
        """Neighbours may still route through this node's last start, whose rank is forgotten."""
        self._quarantine = dict.fromkeys(believers, _Belief(FORGOTTEN, until))
        self._heir = heir

    def opened(self, link: Link, previous: Link | None, inherited: int, now: float) -> None:
        """What the neighbour believed in an earlier session holds until it is heard in this one."""
        beliefs = self._quarantine.pop(link.name, None), self._quarantine.get(ANYONE)
        believed = min([NO_ROUTE, *(held.rank for held in beliefs if held and now < held.until)])
        said = link.said.routes
        said.rank, said.closed, said.resuming = self._rank, self._closed, self.resumption
        said.raises = int(believed != FORGOTTEN and believed < self._rank)
        self._believed[link] = min(believed, self._rank)
        if self._heir:
            self._heir.opened(link, inherited)
        if previous:
            said.presumed = previous.rank
            self.hops = {link if k is previous else k: units for k, units in self.hops.items()}
            self.wanted = {link if k is previous else k: units for k, units in self.wanted.items()}

    def ended(self, link: Link, quarantine_s: float, now: float) -> None:
        believed = self._believed.pop(link)
        could_use_me = believed < NO_ROUTE and not self._below(link, believed)
        if could_use_me and quarantine_s:
            self._quarantine[link.name] = _Belief(believed, now + quarantine_s)

    def close(self, closed: bool, *, restarting: bool) -> None:
        """Ask the neighbours to send nothing, or allow them again.

        Those of the first release cannot wait for a node that restarts, so they must go round it.
        """
        self._closed = closed
        for link in self._believed:
            link.said.routes.closed = closed or (restarting and not link.extended)

    def out_of_touch(self, now: float) -> dict[str, float]:
        """Who has no session but may still route through this node, and until when."""
        return {name: held.until for name, held in self._quarantine.items() if now < held.until}

    @property
    def resumption(self) -> int:
        return int(self._heir.stage if self._heir else Resumption.DONE)

    @property
    def relied_on(self) -> bool:
        """Whether a neighbour may still route through this node."""
        return not all(link.heard.routes.released for link in self._believed)

    def check(self) -> None:
        """The invariants hold after each update, until there is news."""
        held = [held.rank for held in self._quarantine.values()]
        floor = min([self._rank, *self._believed.values(), *held])
        assert all(rank <= link.said.routes.rank for link, rank in self._believed.items())
        if self._heir:
            assert self._rank == NO_ROUTE and all(link.up for link in self.hops)
            return
        for link in self.hops:
            assert link.up and (_waits(link) or self._below(link, floor))
        assert self._rank == 0 or bool(self.hops) == (self._rank < NO_ROUTE)

    def prolong_grace(self, now: float) -> None:
        """The flows are still moving, and may yet show a way round a closed neighbour."""
        if self._grace_until < math.inf:
            self._grace_until = min(now + self._tuning.grace_s, self._grace_limit)

    def update(self, now: float, *, sink: bool) -> None:
        floor = self._floor(now)
        if self._heir and self._resume(self._heir, floor, now, sink=sink):
            return
        wanted = {} if sink else {k: v for k, v in self.wanted.items() if _eligible(k)}
        hops = {} if sink else self._choose(wanted, floor, now)
        if sink or hops or floor == NO_ROUTE:
            self._stranded_by = ()
        else:
            # One that restarted has risen unasked, and may by now rely on a node behind this one.
            lost = self.hops or self._stranded_by
            self._stranded_by = [k for k in lost if _waits(k) or self._below(k, floor)]
        self.hops = hops
        self._rerank(wanted, floor, sink=sink)

        self.steady = self._grace_until == math.inf and (not wanted or hops == wanted)
        floor = min(floor, self._rank)
        for link in self._believed:
            said, heard = link.said.routes, link.heard.routes
            if self._rank > said.rank:
                said.raises += 1
            said.rank, said.resuming = self._rank, 0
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

    def _resume(self, heir: Heir, floor: int, now: float, *, sink: bool) -> bool:
        """Keep to the inherited next hops while the floor is unknown. Returns whether it is."""
        self.hops = heir.hops(now)
        if sink or floor > FORGOTTEN or not (self.hops or heir.stage == Resumption.FROZEN):
            self._heir = None
            if floor > FORGOTTEN:
                self._rank = floor
                for link in self._believed:  # so that any higher rank is a raise
                    link.said.routes.rank = floor
            return False
        for link in self._believed:
            link.said.routes.resuming = self.resumption
            if link not in heir.inherited:
                link.said.routes.accepted = link.heard.routes.raises
        self.steady = False
        self.deadline = min([heir.frozen_until, *self.out_of_touch(now).values()])
        return True

    def _floor(self, now: float) -> int:
        if self._quarantine:
            self._quarantine = {k: held for k, held in self._quarantine.items() if now < held.until}
        for link, believed in self._believed.items():
            said, heard = link.said.routes, link.heard.routes
            if link.confirmed and not heard.resuming:
                said.presumed = NO_ROUTE
            # A frozen kernel may point here, on the word of a start that this node has forgotten.
            unsure = believed == FORGOTTEN and heard.resuming == Resumption.FROZEN
            if link.confirmed and heard.accepted == said.raises and not unsure:
                self._believed[link] = min(said.rank, max(believed, heard.presumed))
        held = (held.rank for held in self._quarantine.values())
        return min([self._rank, *self._believed.values(), *held])

    def _below(self, link: Link, floor: int) -> bool:
        rank = link.rank
        return rank < floor or (rank == floor < NO_ROUTE and link.name < self._name)

    def _choose(self, wanted: Mapping[Link, int], floor: int, now: float) -> Mapping[Link, int]:
        def safe(link: Link) -> bool:
            if link in self.hops and _waits(link):
                return link.up and link.rank < NO_ROUTE  # its floor waits for us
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
            return {min(spare, key=lambda link: (link.rank, link.cost.slope(0))): 1}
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
            highest = max(link.rank for link in self.hops)
            self._rank = min(highest + RANK_STRIDE, NO_ROUTE - 1)
        elif floor == self._rank:  # one raise at a time, or a chase could keep any from finishing
            above = [k.rank for k in (*self.hops, *wanted) if not self._below(k, floor)]
            if above:
                self._rank = min(max(above) + 1, NO_ROUTE - 1)


def _waits(link: Link) -> bool:
    """Whether the neighbour has a raise that this node has not accepted."""
    return link.said.routes.accepted != link.heard.routes.raises


def _eligible(link: Link) -> bool:
    return link.up and link.capacity > 0 and link.rank < NO_ROUTE
