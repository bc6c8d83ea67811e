"""How the kernel reaches each neighbour: by which interface, and at which address."""

import time
from collections.abc import Collection
from ipaddress import IPv6Address
from pathlib import Path

from agent.common.address import Peer, Sockaddr, literal
from agent.forwarding.kernel import interfaces
from agent.forwarding.kernel.interfaces import Device
from agent.forwarding.kernel.netlink import RouteSocket
from agent.forwarding.kernel.rtmsg import Gateway
from agent.forwarding.kernel.sysctl import Sysctls
from agent.forwarding.kernel.tuning import MAX_PROBLEMS, OFF_LINK_S
from agent.forwarding.transport.endpoint import DataLink
from agent.forwarding.transport.mirror import Fact
from agent.model.table import MAX_DEGREE

_LINK_SCOPE = "20"
_REMEDY = "join the two by a tunnel, or use --forwarding udp"


class Gateways:
    """A neighbour's gateway is the address it talks from.

    IPv4 can be routed through an IPv6 gateway but not the reverse, so neighbours that talk IPv4
    tell each other their link-local addresses.
    """

    def __init__(self, netlink: RouteSocket, sysctls: Sysctls, *, ipv6: bool) -> None:
        self._netlink = netlink
        self._sysctls = sysctls
        self._ipv6 = ipv6
        self._numbers: dict[Peer, int | None] = {}  # of interfaces
        self._interfaces: dict[int, Device | None] = {}
        self._link_locals: dict[int, str] | None = None
        self._macs: dict[Gateway, bytes | None] = {}
        self._admitted: set[Sockaddr] = set()
        self._refused: dict[str, float] = {}  # host: when it last called

    def forget(self) -> None:
        """The host's interfaces or addresses have changed."""
        self._numbers.clear()
        self._interfaces.clear()
        self._admitted.clear()
        self._link_locals = None

    def keep(self, peers: set[Peer]) -> None:
        self._numbers = {peer: number for peer, number in self._numbers.items() if peer in peers}
        hosts = {peer.host for peer in peers}
        self._macs = {to: mac for to, mac in self._macs.items() if to.address in hosts}

    def admits(self, source: Sockaddr) -> bool:
        """A session across a router would promise a link that no route can use.

        That router may be the mesh itself, once a link is down and a --prefix covers its addresses.
        """
        if source in self._admitted:
            return True
        peer = Peer.of(source)
        if peer.scope or self._netlink.interface_to(peer.host):
            if len(self._admitted) > 2 * MAX_DEGREE:
                self._admitted.clear()
            self._admitted.add(source)
            self._refused.pop(peer.host, None)
            return True
        if peer.host in self._refused or len(self._refused) < MAX_PROBLEMS // 4:
            self._refused[peer.host] = time.monotonic()
        return False

    def to(self, link: DataLink, ipv6: bool) -> Gateway | None:
        interface = self.interface_to(link.peer)
        if interface is None or not interface.working:
            return None
        if ":" in link.peer.host or not ipv6:
            return Gateway(link.peer.host, interface.number)
        told = literal(str(link.facts.get("gateway")))
        if isinstance(told, IPv6Address) and told.is_link_local and not told.scope_id:
            return Gateway(str(told), interface.number)
        return None

    def introduction(self, link: DataLink) -> dict[str, Fact]:
        """What this neighbour needs to know to use us as a gateway."""
        interface = self.interface_to(link.peer)
        if not self._ipv6 or ":" in link.peer.host or interface is None:
            return {}
        if self._link_locals is None:
            self._link_locals = _link_locals()
        address = self._link_locals.get(interface.number)
        return {"gateway": address} if address else {}

    def is_ethernet(self, neighbour: Gateway) -> bool:
        interface = self.interface(neighbour.interface)
        return interface is not None and interface.ethernet

    def mac_address(self, neighbour: Gateway) -> bytes | None:
        if not self._macs.get(neighbour) and self.is_ethernet(neighbour):
            self._read_mac(neighbour)
        return self._macs.get(neighbour)

    def audit(self) -> bool:
        """Read the MAC addresses again. True if one has changed."""
        before = dict(self._macs)
        for neighbour in before:
            self._read_mac(neighbour)
        return self._macs != before

    def _read_mac(self, neighbour: Gateway) -> None:
        # The kernel forgets an idle neighbour's, which does not make it wrong.
        mac = interfaces.mac_address(self._netlink.requests, neighbour)
        self._macs[neighbour] = mac or self._macs.get(neighbour)

    def problems(self, links: Collection[DataLink]) -> list[str]:
        since = time.monotonic() - OFF_LINK_S
        self._refused = {host: at for host, at in self._refused.items() if at > since}
        return [
            f"neighbour {link.name!r} at {link.peer.host} is on none of this host's links, so"
            f" no route can use it: {_REMEDY}"
            for link in links
            if self.interface_to(link.peer) is None
        ] + [
            f"{host} calls but is on none of this host's links, so it is ignored."
            f" If it should be a neighbour, {_REMEDY}"
            for host in self._refused
        ]

    def interface_to(self, peer: Peer) -> Device | None:
        if not (number := self._numbers.get(peer)):
            number = self._numbers[peer] = peer.scope or self._netlink.interface_to(peer.host)
            if number and (found := self.interface(number)):
                self._sysctls.prepare(found.name)
        return self.interface(number) if number else None

    def interface(self, number: int) -> Device | None:
        if number not in self._interfaces:
            self._interfaces[number] = interfaces.interface(self._netlink.requests, number)
        return self._interfaces[number]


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
