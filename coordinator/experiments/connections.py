"""Pinned connections on a simulation: a model of agent/forwarding/kernel/pins.py, and its checks.

At every change of routes a connection opens, and packets of a few older ones cross the network as
it is at that instant. So pins are made by every passing plan, and outlive it. The model sends
nothing and has its own random numbers, so the agents behave as they would without it.
"""

import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

from agent.common.address import Peer
from agent.common.errors import FairhopError
from agent.forwarding.interface import Contact
from agent.forwarding.kernel.tuning import LOW_TTL
from agent.protocol.link import NO_ROUTE
from coordinator.testbed.sim.simulation import Simulation

FIRST_TTL = 64
MAX_LOOPING = 3  # packets of a connection, in a row. Each ends one loop, and may uncover another
_KEPT = 48  # connections
_STIRRED = 2  # of them at each change
_FORGETTING = 0.05  # the chance that a node has lost a connection's pins, as by a timeout
_NOWHERE = Peer("", 0)

Trail = list[str]  # the nodes that a packet has passed


@dataclass(slots=True)
class _Connection:
    origin: str
    onward: dict[str, str] = field(default_factory=dict)  # node: the neighbour of its pin
    back: dict[str, str] = field(default_factory=dict)
    trail: Trail = field(default_factory=list)  # of the last request


class Connections:
    def __init__(self, simulation: Simulation) -> None:
        self.seen = Counter[str]()  # how often the cases arose that the checks are for
        self._sim = simulation
        self._rng = random.Random(f"connections {simulation.options.seed}")
        self._open: list[_Connection] = []

    def stir(self, changed: str) -> None:
        """This node's routes have just changed."""
        rng = self._rng
        if len(self._open) == _KEPT:
            self._open.pop(rng.randrange(_KEPT))
        self._open.append(_Connection(rng.choice(list(self._sim.nodes))))
        through = [connection for connection in self._open if changed in connection.onward]
        for connection in self._open[-1], *rng.sample(through, min(_STIRRED, len(through))):
            if rng.random() < _FORGETTING:
                connection.onward.pop(changed, None)
                connection.back.pop(changed, None)
                connection.trail = []
            self._use(connection)

    def expect_delivery(self) -> None:
        """Once the network has settled, no pin may keep a connection from a sink."""
        for connection in self._open:
            node = self._sim.nodes.get(connection.origin)
            if node and node.routes:
                self._use(connection)
                trail = connection.trail
                closed = not all(self._sim.nodes[name].accepting for name in trail[1:])
                if closed or (len(trail) <= FIRST_TTL and not self._is_sink(trail[-1])):
                    raise FairhopError(f"a connection is stuck on {' -> '.join(trail)}")

    def _use(self, connection: _Connection) -> None:
        if not self._runs(connection.origin):
            return
        before = connection.trail
        works = self._works(before)
        if before:  # a late reply, which meets the pins back as the last request left them
            self._until_straight("replies", lambda: self._reply(connection, before[-1]))
        connection.trail = trail = self._until_straight(
            "requests", lambda: self._request(connection)
        )
        if works and trail != before:
            raise FairhopError(f"a connection moved from {before} to {trail} for no reason")
        hops = pairwise(trail)
        self.seen["kept off the plan"] += any(b not in self._sim.nodes[a].routes for a, b in hops)

    def _until_straight(self, what: str, send: Callable[[], Trail]) -> Trail:
        for looped in range(MAX_LOOPING + 1):
            trail = send()
            if len(set(trail)) == len(trail):
                self.seen[f"{looped} looping {what}"] += 1
                return trail
        raise FairhopError(f"{what} keep looping at {self._sim.now:.4f} s: {' -> '.join(trail)}")

    def _request(self, connection: _Connection) -> Trail:
        here, trail, pins = connection.origin, [connection.origin], connection.onward
        for ttl in range(FIRST_TTL, 0, -1):
            if self._is_sink(here):
                break
            pin, sender = pins.pop(here, None), trail[-2] if len(trail) > 1 else None
            if pin is None or pin == sender or not self._holds(here, pin, ttl):
                pin = self._by_plan(here)
            if pin is None:
                break
            pins[here] = pin
            if not self._crosses(here, pin):
                break
            connection.back[pin] = here
            trail.append(here := pin)
        return trail

    def _reply(self, connection: _Connection, here: str) -> Trail:
        """At worst a node has no route to the address, and sends a reply towards the sinks."""
        trail = [here]
        for ttl in range(FIRST_TTL, 0, -1):
            if here == connection.origin or not self._runs(here):
                break
            if ttl <= LOW_TTL:
                connection.back.pop(here, None)
            pin = connection.back.get(here)
            if pin is None or not self._sim.nodes[here].link(pin):
                pin = self._by_plan(here)
            if pin is None or not self._crosses(here, pin):
                break
            trail.append(here := pin)
        return trail if len(trail) > FIRST_TTL - LOW_TTL else []  # a short detour is no loop

    def _holds(self, name: str, pin: str, ttl: int) -> bool:
        node = self._sim.nodes[name]
        if pin in node.routes:
            return True
        if ttl <= LOW_TTL or not (link := node.link(pin)):
            return False
        rank = link.rank if link.rank < NO_ROUTE else None
        contact = Contact(b"", _NOWHERE, rank, link.heard.routes.closed, link.capacity > 0)
        return contact.usable(by_sink=False)

    def _works(self, trail: Trail) -> bool:
        """Whether this path still leads to a sink, by neighbours that are all usable."""
        if not trail or len(trail) > FIRST_TTL - LOW_TTL or not all(map(self._runs, trail)):
            return False
        return [*map(self._is_sink, trail)] == [False] * (len(trail) - 1) + [True] and all(
            self._crosses(a, b) and self._holds(a, b, FIRST_TTL) for a, b in pairwise(trail)
        )

    def _by_plan(self, name: str) -> str | None:
        routes = self._sim.nodes[name].routes
        return self._rng.choices(list(routes), list(routes.values()))[0] if routes else None

    def _crosses(self, a: str, b: str) -> bool:
        return self._runs(b) and (a, b) not in self._sim.blocked

    def _runs(self, name: str) -> bool:
        return name in self._sim.nodes and name not in self._sim.paused

    def _is_sink(self, name: str) -> bool:
        return self._sim.nodes[name].table.settings.sink
