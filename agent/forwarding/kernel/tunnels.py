"""Keeping a tunnel to a neighbour out of the mesh that it carries.

A route to a --prefix, such as the default, may outrank the one by which the host reaches a tunnel's
far end. The tunnel would then be sent into itself.
"""

import time
from collections.abc import Collection, Iterable
from ipaddress import ip_address, ip_network

from agent.forwarding.kernel.gateways import Gateways
from agent.forwarding.kernel.rtmsg import Entry, Route, host_prefix
from agent.forwarding.kernel.tables import PinTables
from agent.forwarding.kernel.tuning import TUNNEL_S
from agent.forwarding.transport.endpoint import DataLink


class Tunnels:
    def __init__(self, tables: PinTables, gateways: Gateways) -> None:
        self._tables, self._gateways = tables, gateways
        self._in_use: dict[DataLink, str] = {}  # next hops across tunnels with unknown far ends
        self._failed_at: dict[str, float] = {}  # by interface

    def routes(self, links: Iterable[DataLink]) -> list[Route]:
        """A route to each far end, the way that the host would reach it without us."""
        if not self._tables.fib.rivals:
            return []
        found = (self._gateways.interface_to(link.peer) for link in links)
        ends = {interface.far_end for interface in found if interface and interface.far_end}
        return [route for end in ends if (route := self._route_to(end))]

    def follow(self, next_hops: Iterable[DataLink], up: Collection[DataLink]) -> None:
        """The kernel does not tell where WireGuard or OpenVPN lead, so note when they fail."""
        now = time.monotonic()
        self._failed_at |= {name: now for link, name in self._in_use.items() if link not in up}
        self._in_use = {
            link: interface.name
            for link in next_hops
            if (interface := self._gateways.interface_to(link.peer))
            and interface.tunnel
            and not interface.far_end
        }

    def problems(self) -> list[str]:
        since = time.monotonic() - TUNNEL_S
        self._failed_at = {name: at for name, at in self._failed_at.items() if at > since}
        return [
            f"tunnel {name} failed while in use. The mesh's route to {rival.route.prefix} outranks"
            " the host's, so the tunnel's far end needs a route of its own"
            for name in self._failed_at
            for rival in self._outranked()[:1]
        ]

    def _route_to(self, end: str) -> Route | None:
        covering = [
            rival.route
            for rival in self._outranked()
            if rival.route.via and ip_address(end) in ip_network(rival.route.prefix)
        ]
        if not covering:
            return None
        best = max(covering, key=lambda route: ip_network(route.prefix).prefixlen)
        netlink = self._tables.netlink
        taken = netlink.lookup(end, entry=True)
        if taken and taken.protocol != netlink.protocol and taken.route.prefix != best.prefix:
            return None  # the host has a more specific one
        return Route(host_prefix(end), best.via)

    def _outranked(self) -> list[Entry]:
        metric = self._tables.netlink.metric
        return [rival for rival in self._tables.fib.rivals if rival.metric > metric]
