"""How the kernel reaches each neighbour: by which interface, and at which address."""

import socket
from contextlib import suppress
from ipaddress import IPv6Address
from pathlib import Path

from agent.common.address import Peer, literal
from agent.forwarding.kernel.netlink import RouteSocket
from agent.forwarding.kernel.rtmsg import Gateway
from agent.forwarding.kernel.sysctl import Sysctls
from agent.forwarding.transport.endpoint import DataLink
from agent.forwarding.transport.mirror import Fact

_LINK_SCOPE = "20"


class Gateways:
    """A neighbour's gateway is the address it talks from.

    IPv4 can be routed through an IPv6 gateway but not the reverse, so neighbours that talk IPv4
    tell each other their link-local addresses.
    """

    def __init__(self, netlink: RouteSocket, sysctls: Sysctls, *, ipv6: bool) -> None:
        self._netlink = netlink
        self._sysctls = sysctls
        self._ipv6 = ipv6
        self._interfaces: dict[Peer, int | None] = {}
        self._link_locals: dict[int, str] | None = None

    def forget(self) -> None:
        """The host's interfaces or addresses have changed."""
        self._interfaces.clear()
        self._link_locals = None

    def keep(self, peers: set[Peer]) -> None:
        self._interfaces = {p: index for p, index in self._interfaces.items() if p in peers}

    def to(self, link: DataLink, ipv6: bool) -> Gateway | None:
        interface = self._interface(link.peer)
        if interface is None:
            return None
        if ":" in link.peer.host or not ipv6:
            return Gateway(link.peer.host, interface)
        told = literal(str(link.mirror.heard.get("gateway")))
        if isinstance(told, IPv6Address) and told.is_link_local and not told.scope_id:
            return Gateway(str(told), interface)
        return None

    def introduction(self, link: DataLink) -> dict[str, Fact]:
        """What this neighbour needs to know to use us as a gateway."""
        interface = self._interface(link.peer)
        if not self._ipv6 or ":" in link.peer.host or interface is None:
            return {}
        if self._link_locals is None:
            self._link_locals = _link_locals()
        address = self._link_locals.get(interface)
        return {"gateway": address} if address else {}

    def problem(self, link: DataLink) -> str | None:
        if self._interface(link.peer) is None:
            return (
                f"neighbour {link.name!r} at {link.peer.host} is on none of this host's links, so"
                " no route can use it: join the two by a tunnel, or use --forwarding udp"
            )
        return None

    def _interface(self, peer: Peer) -> int | None:
        if self._interfaces.get(peer) is None:
            index = self._interfaces[peer] = peer.scope or self._netlink.interface_to(peer.host)
            if index:
                with suppress(OSError):  # it has just gone, and an event will say so
                    self._sysctls.prepare(socket.if_indextoname(index))
        return self._interfaces[peer]


def _link_locals() -> dict[int, str]:
    """By interface index."""
    try:
        rows = [line.split() for line in Path("/proc/net/if_inet6").read_text().splitlines()]
    except OSError:
        return {}
    return {
        int(index, 16): str(IPv6Address(int(address, 16)))
        for address, index, _, scope, *_ in rows
        if scope == _LINK_SCOPE
    }
