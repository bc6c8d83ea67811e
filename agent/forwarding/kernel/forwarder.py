"""Kernel forwarding: a multipath route to the sinks' prefixes, a route back to each address, and
pins that keep each connection on its path."""

import asyncio
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from math import inf
from typing import Any

from agent.common.address import Peer, Sockaddr
from agent.common.loop import Timer
from agent.forwarding.interface import Snapshot, Surroundings
from agent.forwarding.kernel import tuning
from agent.forwarding.kernel.gateways import Gateways
from agent.forwarding.kernel.netlink import Disturbance
from agent.forwarding.kernel.onward import Onward
from agent.forwarding.kernel.pins import COST, Pins, Way
from agent.forwarding.kernel.rtmsg import Gateway, Route
from agent.forwarding.kernel.sysctl import Sysctls
from agent.forwarding.kernel.tables import PinTables
from agent.forwarding.kernel.tunnels import Tunnels
from agent.forwarding.kernel.way_back import WayBack
from agent.forwarding.meter import measure
from agent.forwarding.transport.endpoint import DataLink, Transport, overflows
from agent.forwarding.transport.mirror import Fact
from agent.forwarding.warnings import Warnings
from agent.model.forwarding import ForwardingStatus, KernelRoute

_EVERYTHING = {4: "0.0.0.0/0", 6: "::/0"}


class KernelForwarder:
    def __init__(self, surroundings: Surroundings) -> None:
        self._surroundings = surroundings
        self._config = config = surroundings.config
        self._versions = {6 if ":" in prefix else 4 for prefix in config.prefix}
        self._snapshot: Snapshot | None = None
        self._ways: dict[str, Way] = {}
        self._warnings = Warnings(surroundings)
        self._sampling: asyncio.Task[None] | None = None
        self._timer = Timer(self._tend)
        self._auditor = Timer(self._audit)
        self._due = self._addresses_from = inf
        self._rest_until = 0.0
        self._inheriting_until: float | None = time.monotonic() + tuning.TABLE_WAIT_S
        with ExitStack() as opened:
            self._tables = tables = PinTables(config, self._disturbed, self._surveyed)
            opened.callback(tables.close)
            self._transport = Transport(surroundings, on_facts=self._soon)
            opened.callback(self._transport.close)
            self._sysctls = Sysctls(self._versions, write=not config.keep_sysctls)
            self._gateways = Gateways(tables.netlink, self._sysctls, ipv6=6 in self._versions)
            ports = {surroundings.control.port, self._transport.port}
            self._pins = Pins(config, ports, tables, self._gateways, self._soon)
            self._opened = opened.pop_all()
        self._onward = Onward(config, self._gateways)
        self._back = WayBack(config, self._gateways, tables.inherited.values())
        self._tunnels = Tunnels(tables, self._gateways)
        self.data_port = self._transport.advertised
        self.inherited = _next_hops([tables.inherited.get(prefix) for prefix in config.prefix])
        if not tables.inherited:
            self._inheriting_until = None
        self._soon()

    def update(self, snapshot: Snapshot) -> None:
        before, self._snapshot, now = self._snapshot, snapshot, time.monotonic()
        if before is None:
            self._begin(snapshot, now)
        if not snapshot.negotiating and now < self._addresses_from:
            self._addresses_from = now
            self._soon()
        next_hops = self._onward.next_hops
        moved = self._transport.follow(snapshot)
        self._onward.follow(snapshot, self._transport.up)
        moved = moved or next_hops != self._onward.next_hops
        if moved or before is None or _standing(before) != _standing(snapshot):
            self._write()
            self._soon()

    def admits(self, source: Sockaddr) -> bool:
        if not (admitted := self._gateways.admits(source)):
            self._schedule(time.monotonic() + tuning.RETRY_S)
        return admitted

    def status(self) -> dict[str, Any]:
        held = [
            route
            for route in self._tables.fib.held.values()
            if not route.table
            or (route.table == self._config.pin_table and route.prefix in self._config.prefix)
        ]
        held.sort(key=lambda route: (route.prefix not in self._config.prefix, route.prefix))
        lost = Counter({"receive-queue-full": overflows(self._transport.socket)})
        # The last two are shown but not logged, since they are so for a moment after every start.
        problems = *self._problems(), *self._onward.unroutable(), *self._unpinned()
        return ForwardingStatus(
            mode="kernel",
            port=self._transport.port,
            dropped=self._transport.dropped + lost,
            problems=problems[: tuning.MAX_PROBLEMS],
            routes=tuple(map(_shown, held[: tuning.MAX_SHOWN])),
            route_count=len(held),
            pinning=self._retraced(),
        ).model_dump(mode="json")

    async def drain(self) -> None:
        if self._back.routes and self._onward.next_hops:
            await asyncio.sleep(tuning.DRAIN_S)

    async def close(self, *, keep: bool = False) -> None:
        if self._sampling:
            self._sampling.cancel()
        with self._opened:
            self._opened.callback(self._timer.cancel)
            self._auditor.cancel()
            await self._pins.close(keep=keep)
            if not keep:
                self._tables.fib.apply({})

    def _begin(self, snapshot: Snapshot, now: float) -> None:
        self._addresses_from = now + tuning.START_S
        self._auditor.ring_by(now + tuning.AUDIT_S)
        if self._inheriting_until:
            self._inheriting_until = now + tuning.take_over_s(self._config.hello)
        if self._config.rate_unit:
            sampling = measure(self._surroundings, snapshot.settings.rate, self._take_traffic)
            self._sampling = asyncio.create_task(sampling)

    def _audit(self) -> None:
        """For what no event tells."""
        self._auditor.ring_by(time.monotonic() + tuning.AUDIT_S)
        self._warnings.update(self._problems())
        if self._gateways.audit():
            self._soon()

    def _take_traffic(self) -> int | None:
        amount = self._pins.take_traffic()
        return None if self._snapshot and self._snapshot.settings.sink else amount

    def _disturbed(self, found: Disturbance) -> None:
        self._note(found)
        if found.links or found.rules:
            self._write()  # at once, as a next hop may have lost its carrier

    def _note(self, found: Disturbance) -> None:
        if found.links:
            self._gateways.forget()
        if found.rules:
            self._pins.forget_rules()

    def _surveyed(self) -> None:
        self._write()
        self._soon()
        self._surroundings.on_status()

    def _soon(self) -> None:
        self._schedule(self._rest_until)

    def _schedule(self, due: float) -> None:
        if due < self._due:
            self._due = due
            self._timer.ring_by(due)

    def _tend(self) -> None:
        """The part that can wait a moment: addresses, the routes back to them, and telling."""
        self._due, began, now = inf, time.thread_time(), time.monotonic()
        links, next_hops = self._transport.up.values(), self._onward.next_hops.keys()
        self._expire(now)
        if self._pins.working and not self._sysctls.pinning:
            self._sysctls.pinning = True
            self._gateways.forget()  # so that each interface is prepared again
        self._gateways.keep({link.peer for link in links})
        if now >= self._addresses_from:
            self._back.update(links, set(self._transport.links.values()), next_hops, now)
        else:
            self._schedule(self._addresses_from)
        self._write()
        retraced = self._retraced()
        self._transport.tell({link: self._facts_for(link, retraced) for link in links})
        self._warnings.update(self._problems())
        now = time.monotonic()
        self._rest_until = now + max(tuning.PACE_S, tuning.REST * (time.thread_time() - began))
        self._schedule(self._back.deadline)
        if self._gateways.problems(links):
            self._schedule(now + tuning.RETRY_S)

    def _expire(self, now: float) -> None:
        """Give up what was kept from before a restart, of this node or of a neighbour."""
        if self._inheriting_until and now < self._inheriting_until:
            self._schedule(self._inheriting_until)
        elif self._inheriting_until:
            self._inheriting_until = None
            self._tables.inherited.clear()
            self._pins.disinherit()
        for link in self._transport.links.values():
            if now >= (until := link.since + tuning.take_over_s(self._config.hello)):
                link.former = {}
            elif link.former:
                self._schedule(until)

    def _facts_for(self, link: DataLink, retraced: bool) -> dict[str, Fact]:
        way = self._ways.get(link.name)
        pins = retraced and way is not None and way.talks_from in self._pins.recognised
        facts: dict[str, Fact] = {"mode": "kernel", "prefixes": self._onward.summary}
        facts |= self._gateways.introduction(link) | {"pins": int(pins)}
        return facts | self._back.behind if link in self._onward.next_hops else facts

    def _write(self) -> None:
        tables, config, snapshot = self._tables, self._config, self._snapshot
        self._note(tables.catch_up())
        if snapshot is None and self._inheriting_until:
            tables.write([])
            return
        resuming, stranded, sink = (
            (snapshot.resuming, snapshot.stranded, snapshot.settings.sink)
            if snapshot
            else (False, False, False)
        )
        detour = stranded and self._pins.steering
        routes = self._onward.routes(config.pin_table if detour else 0)
        if resuming:
            routes = [route for route in routes if route.key not in tables.inherited]
        elif not self._onward.next_hops:  # others replace it, once their gateways are known
            for prefix in config.prefix:
                tables.inherited.pop(prefix, None)
        for rival in tables.fib.rivals if stranded else ():
            if uplink := self._gateways.interface(rival.interface):
                self._sysctls.loosen(uplink.name)
        self._ways = self._find_ways()
        self._tunnels.follow(self._onward.next_hops, self._transport.up.values())
        underlay = self._tunnels.routes(self._transport.links.values())
        for_pins = self._pins.arrange(self._ways) + self._back.last_resorts * self._pins.steering
        tables.write([*underlay, *routes, *for_pins, *self._back.routes])
        outranked = {r.route.prefix for r in tables.fib.rivals if r.metric <= config.route_metric}
        choose = None if resuming else self._retraced()
        self._pins.steer(set() if sink else outranked, choose=choose, detour=detour)

    def _find_ways(self) -> dict[str, Way]:
        ways = {}
        for name, link in self._transport.up.items():
            assert self._snapshot
            contact = self._snapshot.contacts[name]
            found = {_EVERYTHING[v]: self._gateways.to(link, v == 6) for v in self._versions}
            if gateways := {prefix: gateway for prefix, gateway in found.items() if gateway}:
                if contact.rank is None and (self._inheriting_until or link.former):
                    contact = contact._replace(rank=1)  # a new session opens without a rank
                ways[name] = Way(
                    Gateway(link.peer.host, min(gateways.values()).interface),
                    gateways,
                    self._onward.next_hops.get(link, 0),
                    contact.usable(by_sink=self._snapshot.settings.sink),
                    # A gateway that has withdrawn loses the connections that came in by it, too.
                    not (contact.closed and contact.rank == 0) or link in self._back.senders,
                )
        return ways

    def _retraced(self) -> bool:
        """Whether replies retrace their requests' path, from the sinks up to this node."""
        return self._pins.working and not self._not_retracing()

    def _not_retracing(self) -> list[DataLink]:
        unheard = int(self._inheriting_until is not None)  # as the last process found it
        return [link for link in self._onward.next_hops if link.facts.get("pins", unheard) != 1]

    def _unpinned(self) -> list[str]:
        return [
            f"next hop {link.name!r}, or a node beyond it, pins no connections: {COST}"
            for link in self._not_retracing()
            if self._pins.working
        ]

    def _problems(self) -> list[str]:
        links = self._transport.up.values()
        return [
            *self._sysctls.problems.values(),
            *self._pins.problems(),
            *self._transport.problems(),
            *self._gateways.problems(links),
            *self._onward.problems(links),
            *self._tunnels.problems(),
            *self._tables.fib.problems.values(),
            *self._back.problems(),
        ][: tuning.MAX_PROBLEMS]


def _standing(snapshot: Snapshot) -> object:
    """What else of a snapshot reaches the kernel. Most changes of rank do not."""
    contacts = snapshot.contacts.values()
    theirs = [(c.rank is None, c.rank == 0, c.closed, c.linked) for c in contacts]
    return snapshot.resuming, snapshot.stranded, snapshot.settings.sink, theirs


def _next_hops(routes: list[Route | None]) -> Mapping[Peer, int]:
    """IPv4's gateways, if there are any, are the addresses that the neighbours talk from."""
    route = min(filter(None, routes), key=lambda route: ":" in route.prefix, default=None)
    via = route.via if route else ()
    return {Peer(gateway.address, 0, gateway.interface): weight for gateway, weight in via}


def _shown(route: Route) -> KernelRoute:
    return KernelRoute(prefix=route.prefix, via={str(hop): weight for hop, weight in route.via})
