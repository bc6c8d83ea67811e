"""Addresses as people write them, and the sockets behind them."""

import os
import socket
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from agent.common.errors import InputError

AGENT_PORT = 7470
COORDINATOR_PORT = 7471
HTTP_PORT = 7480

EVERYWHERE = "*"  # every address of the host, in both families where it has both
BUFFER_BYTES = 1 << 21  # room for a burst from a hub's neighbours; the kernel may grant less
_MAPPED = "::ffff:"  # how a dual-stack socket spells IPv4

Sockaddr = tuple[str, int] | tuple[str, int, int, int]


class Endpoint(NamedTuple):
    host: str  # a name or an IP address, perhaps with a %scope
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Peer(NamedTuple):
    """A resolved address, spelt the same whatever the socket's family."""

    host: str
    port: int
    scope: int = 0  # the interface index of a link-local address

    @classmethod
    def of(cls, sockaddr: Sockaddr) -> "Peer":
        host = sockaddr[0].partition("%")[0]
        scope = sockaddr[3] if len(sockaddr) == 4 else 0
        return cls(host.removeprefix(_MAPPED) if "." in host else host, sockaddr[1], scope)

    def sockaddr(self, family: int) -> Sockaddr:
        if family == socket.AF_INET:
            return self.host, self.port
        return self.host if ":" in self.host else _MAPPED + self.host, self.port, 0, self.scope


def parse(text: str, default_port: int) -> Endpoint:
    """Read HOST, HOST:PORT, :PORT, [IPV6]:PORT or a bare IPv6 address."""
    host, port = text.strip(), str(default_port)
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    elif host.startswith("[") and "]:" in host:
        host, _, port = host[1:].partition("]:")
    elif host.count(":") == 1:
        host, _, port = host.partition(":")
        host = host or EVERYWHERE
    if not (host == EVERYWHERE or literal(host) or _is_name(host)):
        raise InputError(f"{text[:80]!r} is no address; write HOST:PORT or [IPV6]:PORT")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535):
        raise InputError(f"{text[:80]!r} has no valid port; write HOST:PORT, with 0 to 65535")
    return Endpoint(host, int(port))


def parse_destinations(text: str, default_port: int = AGENT_PORT) -> list[Endpoint]:
    """Read the comma-separated addresses at which something can be called."""
    endpoints = [parse(part, default_port) for part in text.split(",")]
    for endpoint in endpoints:
        if is_wildcard(endpoint.host) or endpoint.port == 0:
            raise InputError(f"nobody can be reached at {endpoint}; name a real address and port")
    return endpoints


def literal(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(host)
    except ValueError:
        return None


def is_wildcard(host: str) -> bool:
    address = literal(host)
    return address.is_unspecified if address else host in (EVERYWHERE, "0")


def is_loopback(host: str) -> bool:
    address = literal(host.removeprefix(_MAPPED))
    return address.is_loopback if address else host == "localhost"


def local(sock: socket.socket) -> Endpoint:
    peer = Peer.of(sock.getsockname())
    return Endpoint(peer.host, peer.port)


def require_key(sock: socket.socket, *, secured: bool) -> socket.socket:
    """Refuse, and close, a socket that strangers could talk to unauthenticated."""
    where = local(sock)
    if not secured and not is_loopback(where.host):
        sock.close()
        raise InputError(
            f"listening on {where} without a key would let anyone in; "
            "give --key-file (see `fairhop keygen`), or --insecure"
        )
    return sock


def bind_udp(endpoint: Endpoint) -> socket.socket:
    sock = _bind(endpoint, socket.SOCK_DGRAM)
    for buffer in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, buffer, BUFFER_BYTES)
    return sock


def listen_tcp(endpoint: Endpoint) -> socket.socket:
    return _bind(endpoint, socket.SOCK_STREAM)


def reason(error: Exception) -> str:
    """An error of the network in a few words, without the number and address it may carry."""
    if isinstance(error, socket.gaierror):
        return str(error.strerror).lower()
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return "no answer in time" if isinstance(error, TimeoutError) else str(error)


def _bind(endpoint: Endpoint, kind: socket.SocketKind) -> socket.socket:
    host, sock = endpoint.host, None
    if host == EVERYWHERE:
        host = "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
    try:
        # Bytes, because a str would be put through the IDNA codec, which is slow to load.
        family, _, _, _, sockaddr = socket.getaddrinfo(host.encode(), endpoint.port, type=kind)[0]
        sock = socket.socket(family, kind)
        sock.setblocking(False)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        if kind == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        sock.bind(sockaddr)
        if kind == socket.SOCK_STREAM:
            sock.listen(socket.SOMAXCONN)
    except OSError as error:
        if sock:
            sock.close()
        protocol = "TCP" if kind == socket.SOCK_STREAM else "UDP"
        raise InputError(f"cannot listen on {protocol} {endpoint}: {reason(error)}") from None
    return sock


def _is_name(host: str) -> bool:
    labels = host.removesuffix(".").replace("-", "a").replace("_", "a").split(".")
    return host.isascii() and all(label.isalnum() and len(label) < 64 for label in labels)
