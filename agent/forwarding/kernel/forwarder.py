"""Kernel forwarding: a multipath route to the sinks' prefixes, and a route back to each address."""

import asyncio
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cache
from ipaddress import ip_interface, ip_network
from itertools import islice
from math import inf
from typing import Any

from agent.common import logs
from agent.common.address import Peer, Sockaddr
from agent.forwarding.interface import Snapshot, Surroundings
from agent.forwarding.kernel.fib import Fib
from agent.forwarding.kernel.gateways import Gateways
from agent.forwarding.kernel.netlink import RouteSocket
from agent.forwarding.kernel.replies import Replies, acceptable
from agent.forwarding.kernel.rtmsg import Gateway, Route
from agent.forwarding.kernel.sysctl import Sysctls
from agent.forwarding.split import kernel_weights
from agent.forwarding.transport.endpoint import DataLink, Transport, call_at, overflows
from agent.forwarding.transport.mirror import MAX_FACTS
from agent.model.forwarding import ForwardingStatus, KernelRoute

START_S = 2.0  # routes back wait for min-sum to end, as its flows change too often, but no longer
RETRY_S = 2.0  # for a neighbour that the kernel has no direct route to
PACE_S = 0.02  # news of addresses that comes faster than this is handled together
REST = 3  # with thousands of addresses, pause for so many times as long as handling them took
DRAIN_S = 0.75  # for the addresses that were behind this node to reach a sink by their new path
MAX_ADDRESSES = MAX_FACTS - 2  # a port and a gateway are facts too
MAX_SHOWN = 300  # routes in a status
MAX_PROBLEMS = 20


class KernelForwarder:
    def __init__(self, surroundings: Surroundings) -> None:
        self._on_status = surroundings.on_status
        self._config = config = surroundings.config
        self._loop = asyncio.get_running_loop()
        versions = {ip_network(prefix).version for prefix in config.prefix}
        own = [ip_interface(address) for address in config.own_address]
        # Packets that start here must carry an address that replies can find.
        first = {address.version: str(address.ip) for address in reversed(own)}
        self._sources = {prefix: first.get(ip_network(prefix).version) for prefix in config.prefix}
        self._replies: Replies[DataLink] = Replies({str(address.network) for address in own})
        self._next_hops: Mapping[DataLink, int] = {}
        self._back: dict[str, Route] = {}
        self._refused = 0  # addresses
        self._off_link: list[str] = []
        self._logged: set[str] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._due = inf
        self._rest_until = inf
        self._starting = True
        with ExitStack() as opened:
            self._netlink = RouteSocket(
                config.route_table, config.route_protocol, config.route_metric
            )
            opened.callback(self._netlink.close)
            self._fib = Fib(self._netlink)
            opened.callback(self._fib.close)
            self._transport = Transport(surroundings, on_facts=self._soon)
            opened.callback(self._transport.close)
            self._sysctls = Sysctls(versions, write=not config.keep_sysctls)
            self._gateways = Gateways(self._netlink, self._sysctls, ipv6=6 in versions)
            self._loop.add_reader(self._netlink.events, self._watch)
            opened.callback(self._loop.remove_reader, self._netlink.events)
            self._opened = opened.pop_all()
        self.data_port = self._transport.advertised
        self.inherited: Mapping[Peer, int] = {}
        self._log()

    def update(self, snapshot: Snapshot) -> None:
        if self._starting:
            self._starting = snapshot.negotiating
            wait_s = START_S if self._starting else 0.0
            self._rest_until = min(self._rest_until, time.monotonic() + wait_s)
            self._soon()
        moved = self._transport.follow(snapshot)
        up = self._transport.up
        next_hops = {up[hop]: flow for hop, flow in snapshot.routes.items() if hop in up}
        if moved or next_hops != self._next_hops:
            self._next_hops = next_hops
            self._write()
            self._soon()

    def admits(self, source: Sockaddr) -> bool:
        peer = Peer.of(source)
        return bool(peer.scope or self._netlink.interface_to(peer.host))

    def status(self) -> dict[str, Any]:
        held = self._fib.held
        order = sorted(held, key=lambda prefix: (prefix not in self._sources, prefix))
        lost = Counter({"receive-queue-full": overflows(self._transport.socket)})
        return ForwardingStatus(
            mode="kernel",
            port=self._transport.port,
            dropped=self._transport.dropped + lost,
            problems=(*self._problems(), *self._unroutable()),
            routes=tuple(_shown(held[prefix]) for prefix in order[:MAX_SHOWN]),
            route_count=len(held),
        ).model_dump(mode="json")

    async def drain(self) -> None:
        if self._back and self._next_hops:
            await asyncio.sleep(DRAIN_S)

    async def close(self, *, keep: bool = False) -> None:
        if not keep:
            self._fib.clear()
        if self._timer:
            self._timer.cancel()
        self._opened.close()

    def _watch(self) -> None:
        if self._netlink.disturbed():
            self._fib.reload()
            self._gateways.forget()
            self._soon()
            self._on_status()

    def _soon(self) -> None:
        self._schedule(self._rest_until)

    def _schedule(self, due: float) -> None:
        if due < self._due:
            if self._timer:
                self._timer.cancel()
            self._due, self._timer = due, call_at(due, self._tend)

    def _tend(self) -> None:
        """The part that can wait a moment: addresses, and the routes back to them."""
        self._due, self._timer, began = inf, None, time.thread_time()
        links = self._transport.up.values()
        self._gateways.keep({link.peer for link in links})
        self._off_link = [text for link in links if (text := self._gateways.problem(link))]
        self._refused = 0
        heard = {link: self._addresses_behind(link) for link in links}
        self._replies.update(heard, self._next_hops.keys(), time.monotonic())

        behind = dict(islice(self._replies.behind.items(), MAX_ADDRESSES))
        self._refused += len(self._replies.behind) - len(behind)
        self._transport.tell(
            {
                link: self._gateways.introduction(link)
                | (behind if link in self._next_hops else {})
                for link in links
            }
        )

        # Hellos must cross the link itself, or a broken link would look alive.
        direct = {_host_prefix(link.peer.host) for link in self._transport.links.values()}
        via = cache(lambda link, ipv6: self._via({link: 1} if link else {}, ipv6))
        self._back = {
            prefix: Route(prefix, via(link, ":" in prefix))
            for prefix, link in self._replies.routes.items()
            if prefix not in direct
        }
        self._write()
        self._log()
        now = time.monotonic()
        self._rest_until = now + max(PACE_S, REST * (time.thread_time() - began))
        self._schedule(self._replies.deadline)
        if self._off_link:
            self._schedule(now + RETRY_S)

    def _addresses_behind(self, link: DataLink) -> dict[str, int]:
        named = {key: fact for key, fact in link.mirror.heard.items() if "/" in key}
        accepted = {
            prefix: distance
            for prefix, distance in named.items()
            if isinstance(distance, int)
            and acceptable(prefix, self._config.prefix, self._config.allow_address)
        }
        self._refused += len(named) - len(accepted)
        return accepted

    def _write(self) -> None:
        self._watch()  # so that no route is replaced that has just become somebody else's
        onward = (
            Route(prefix, self._via(self._next_hops, ":" in prefix), source)
            for prefix, source in self._sources.items()
        )
        self._fib.apply({route.prefix: route for route in onward if route.via} | self._back)

    def _via(self, flows: Mapping[DataLink, int], ipv6: bool) -> frozenset[tuple[Gateway, int]]:
        via = Counter[Gateway]()
        for link, flow in flows.items():
            if gateway := self._gateways.to(link, ipv6):
                via[gateway] += flow
        return frozenset(kernel_weights(via).items() if via else ())

    def _problems(self) -> list[str]:
        problems = [
            *self._sysctls.problems.values(),
            *self._transport.problems(),
            *self._off_link,
            *self._fib.problems.values(),
        ]
        if self._refused:
            problems.append(
                f"{self._refused} addresses get no replies: they cover a --prefix, are of another"
                f" IP version, lie outside --allow-address or are more than {MAX_ADDRESSES}"
            )
        return problems[:MAX_PROBLEMS]

    def _unroutable(self) -> list[str]:
        """Shown but not logged, since it is so for a moment after every start."""
        return [
            f"next hop {link.name!r} has named no IPv6 gateway, so IPv6 does not use it:"
            " it needs a link-local address and the same --prefix"
            for link in self._next_hops
            if not self._gateways.problem(link)
            and not all(self._gateways.to(link, ":" in prefix) for prefix in self._sources)
        ]

    def _log(self) -> None:
        logged, self._logged = self._logged, set(self._problems())
        for problem in sorted(self._logged - logged):
            logs.get(self._config.id).warning("%s", problem)
        if logged != self._logged:
            self._on_status()


def _host_prefix(address: str) -> str:
    return f"{address}/{128 if ':' in address else 32}"


def _shown(route: Route) -> KernelRoute:
    return KernelRoute(prefix=route.prefix, via={str(hop): weight for hop, weight in route.via})
