"""Routes to rtnetlink messages and back, after <linux/rtnetlink.h>.

pyroute2 would do this too, but takes ten times as long over a look-up, and 11 MiB of each agent.
"""

import socket
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from agent.common.nlsocket import U32, attribute, attributes, number, records

UNICAST, BLACKHOLE = 1, 6
ANY_SCOPE = 255
MAIN_TABLE = 254
FAMILIES = (socket.AF_INET, socket.AF_INET6)

_DST, _OIF, _GATEWAY, _PRIORITY, _PREFSRC, _MULTIPATH, _TABLE, _VIA = 1, 4, 5, 6, 7, 9, 15, 18
# Family, prefix length, source length, TOS, table, protocol, scope, type and flags.
_RTMSG = struct.Struct("8BI")
_NEXT_HOP = struct.Struct("HBBi")  # length, flags, weight - 1 and interface
_FAMILY = struct.Struct("H")
_CLONED, _MATCH = 0x200, 0x2000  # flags: a cached exception; answer with the table's own entry


class Gateway(NamedTuple):
    address: str
    interface: int

    def __str__(self) -> str:
        return f"{self.address}%{self.interface}" if self.address[:5] == "fe80:" else self.address


@dataclass(frozen=True, slots=True)
class Route:
    prefix: str
    via: frozenset[tuple[Gateway, int]]  # with weights. Empty: discard
    source: str | None = None
    table: int = 0  # if it is not the agent's own but one for pins

    @property
    def key(self) -> str:
        return f"{self.prefix} in table {self.table}" if self.table else self.prefix


class Entry(NamedTuple):
    """A route as the kernel files it."""

    route: Route
    table: int
    protocol: int
    metric: int
    kind: int = 0
    scope: int = 0
    interface: int = 0  # of a route with a single path; only read


def encode(entry: Entry) -> bytes:
    route = entry.route
    address, _, length = route.prefix.partition("/")
    family = family_of(address)
    parts = [
        _RTMSG.pack(family, int(length), 0, 0, 0, entry.protocol, entry.scope, entry.kind, 0),
        attribute(_TABLE, U32.pack(entry.table)),
        attribute(_DST, packed(address)),
        attribute(_PRIORITY, U32.pack(entry.metric)),
    ]
    if route.via:
        # Sorted, so that the same weights always give each flow the same hop.
        hops = [_next_hop(family, gateway, weight) for gateway, weight in sorted(route.via)]
        parts.append(attribute(_MULTIPATH, b"".join(hops)))
    if route.source:
        parts.append(attribute(_PREFSRC, packed(route.source)))
    return b"".join(parts)


def lookup(address: str, *, entry: bool = False) -> bytes:
    """Asks which way the kernel would take, or by which entry of its tables."""
    to = packed(address)
    header = _RTMSG.pack(family_of(address), 8 * len(to), *bytes(6), _MATCH * entry)
    return header + attribute(_DST, to)


def selection(family: int, *, table: int = 0, protocol: int = 0) -> bytes:
    """Asks for a dump. 0 selects all."""
    return _RTMSG.pack(family, 0, 0, 0, 0, protocol, 0, 0, 0) + attribute(_TABLE, U32.pack(table))


def decode(message: bytes) -> Entry:
    family, length, _, _, table, protocol, scope, kind, _ = _RTMSG.unpack_from(message)
    found = attributes(message[_RTMSG.size :])
    interface = number(found, _OIF)
    hops = [*_next_hops(found.get(_MULTIPATH, b""))] or [(_gateway(found), interface, 1)]
    everything = "::" if family == socket.AF_INET6 else "0.0.0.0"
    route = Route(
        prefix=f"{text(found.get(_DST)) or everything}/{length}",
        via=frozenset((Gateway(to, index), weight) for to, index, weight in hops if to),
        source=text(found.get(_PREFSRC)),
    )
    table, metric = number(found, _TABLE, table), number(found, _PRIORITY)
    return Entry(route, table, protocol, metric, kind, scope, interface)


class Sieve:
    """A quick look at a route, without decoding it: another daemon's table may be huge."""

    def __init__(self, *, protocol: int, metric: int, prefixes: Iterable[str] = ()) -> None:
        self._protocol = protocol
        self._metric = attribute(_PRIORITY, U32.pack(metric))
        self._destinations: dict[int, list[bytes]] = {}  # by length
        for prefix in prefixes:
            address, _, length = prefix.partition("/")
            named = attribute(_DST, packed(address)) if int(length) else b""
            self._destinations.setdefault(int(length), []).append(named)

    def passes(self, message: bytes) -> bool:
        """Whether it may have our protocol, our metric or one of the prefixes."""
        family, length, _, _, _, protocol, _, _, flags = _RTMSG.unpack_from(message)
        if family not in FAMILIES or flags & _CLONED:
            return False
        if protocol == self._protocol or self._metric in message:
            return True
        named = self._destinations.get(length)
        return named is not None and any(map(message.__contains__, named))


def _next_hop(family: int, gateway: Gateway, weight: int) -> bytes:
    its_family, address = family_of(gateway.address), packed(gateway.address)
    if its_family == family:
        body = attribute(_GATEWAY, address)
    else:
        body = attribute(_VIA, _FAMILY.pack(its_family) + address)
    return _NEXT_HOP.pack(_NEXT_HOP.size + len(body), 0, weight - 1, gateway.interface) + body


def _next_hops(data: bytes) -> Iterator[tuple[str | None, int, int]]:
    for (_, extra, interface), body in records(data, _NEXT_HOP):
        yield _gateway(attributes(body)), interface, extra + 1


def _gateway(found: dict[int, bytes]) -> str | None:
    return text(found[_VIA][_FAMILY.size :] if _VIA in found else found.get(_GATEWAY))


def family_of(address: str) -> int:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def packed(address: str) -> bytes:
    return socket.inet_pton(family_of(address), address)


def text(address: bytes | None) -> str | None:
    return socket.inet_ntop(FAMILIES[len(address) == 16], address) if address else None


def host_prefix(address: str) -> str:
    return f"{address}/{128 if ':' in address else 32}"
