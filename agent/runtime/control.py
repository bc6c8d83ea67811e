"""The control socket. It answers from the address that was called, as a firewall expects."""

import socket
import struct
import sys
from typing import Any, NamedTuple

from agent.common import address
from agent.common.address import Endpoint, Peer, Sockaddr
from agent.model.table import MAX_DEGREE

READ_BYTES = 2048  # more than any valid datagram, so that an oversized one is seen as such
MAX_ARRIVALS = 2 * MAX_DEGREE  # addresses remembered

_IP_PKTINFO = 8
_INFO4 = struct.Struct("I4s4s")  # interface, source to use, destination
_INFO6 = struct.Struct("16sI")  # address, interface
_MAPPED = bytes(10) + b"\xff\xff"


class Arrival(NamedTuple):
    interface: int
    destination: bytes  # four bytes for IPv4; zeros for a multicast


class ControlSocket:
    """In a socket address here, IPv4 too may have a scope: the index of its interface."""

    def __init__(self, endpoint: Endpoint, *, secured: bool) -> None:
        self.socket = address.require_key(address.bind_udp(endpoint), secured=secured)
        self.host, self.port = address.local(self.socket)
        self.family = self.socket.family
        self.informed = sys.platform == "linux" and not address.is_loopback(self.host)
        self._ipv6 = self.family == socket.AF_INET6
        self._arrivals: dict[Sockaddr, Arrival] = {}  # oldest first
        if self.informed and self._ipv6:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, True)
        elif self.informed:
            self.socket.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, True)

    def receive(self) -> tuple[bytes, Sockaddr, Arrival | None]:
        if not self.informed:
            data, source = self.socket.recvfrom(READ_BYTES)
            return data, source, None
        data, ancillary, _, source = self.socket.recvmsg(READ_BYTES, 64)
        if not ancillary:  # it came before the option was set
            return data, source, None
        _, _, info = ancillary[0]
        if self._ipv6:
            destination, interface = _INFO6.unpack(info)
            destination = destination.removeprefix(_MAPPED)
        else:
            interface, _, destination = _INFO4.unpack(info)
        if destination[0] >= (224 if len(destination) == 4 else 255):
            destination = bytes(len(destination))
        return data, source, Arrival(interface, destination)

    def remember(self, source: Sockaddr, arrival: Arrival) -> None:
        """Note how an authentic datagram came."""
        if any(arrival.destination) and self._arrivals.get(source) != arrival:
            self._arrivals[source] = arrival
            if len(self._arrivals) > MAX_ARRIVALS:
                del self._arrivals[next(iter(self._arrivals))]

    def interface_of(self, peer: Sockaddr) -> int | None:
        arrival = self._arrivals.get(peer)
        return Peer.of(peer).scope or (arrival.interface if arrival else None)

    def send(self, data: bytes, destination: Sockaddr) -> None:
        arrival = self._arrivals.get(destination)
        scope = destination[3] if len(destination) == 4 else 0
        if not (arrival or scope) or not self.informed:
            self.socket.sendto(data, destination)
            return
        source = arrival.destination if arrival else bytes(4 if "." in destination[0] else 16)
        if self._ipv6:
            info = _INFO6.pack(source if len(source) == 16 else _MAPPED + source, scope)
            ancillary = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info
        else:
            ancillary = socket.IPPROTO_IP, _IP_PKTINFO, _INFO4.pack(scope, source, bytes(4))
        try:
            target: Any = destination if self._ipv6 else destination[:2]
            self.socket.sendmsg([data], [ancillary], 0, target)
        except BlockingIOError:
            raise
        except OSError:
            self._arrivals.pop(destination, None)  # that address may be gone from this host
            raise

    def subscribe(self, group: Sockaddr, *, member: bool = True) -> None:
        """Join or leave a multicast group on the interface that is its scope."""
        host, _, interface = Peer.of(group)
        if ":" in host:
            request = _INFO6.pack(socket.inet_pton(socket.AF_INET6, host), interface)
            option = socket.IPV6_JOIN_GROUP if member else socket.IPV6_LEAVE_GROUP
            self.socket.setsockopt(socket.IPPROTO_IPV6, option, request)
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, False)
        else:
            request = struct.pack("4s4xi", socket.inet_aton(host), interface)
            option = socket.IP_ADD_MEMBERSHIP if member else socket.IP_DROP_MEMBERSHIP
            self.socket.setsockopt(socket.IPPROTO_IP, option, request)
            self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, False)
