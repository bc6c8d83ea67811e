"""Routes to rtnetlink messages and back, after <linux/rtnetlink.h>.

pyroute2 would do this too, but takes ten times as long over a look-up, and 11 MiB of each agent.
"""

import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

UNICAST, BLACKHOLE = 1, 6
ANY_SCOPE = 255
FAMILIES = (socket.AF_INET, socket.AF_INET6)

_DST, _OIF, _GATEWAY, _PRIORITY, _PREFSRC, _MULTIPATH, _TABLE, _VIA = 1, 4, 5, 6, 7, 9, 15, 18
# Family, prefix length, source length, TOS, table, protocol, scope, type and flags.
_RTMSG = struct.Struct("8BI")
_ATTRIBUTE = struct.Struct("HH")  # length and type
_NEXT_HOP = struct.Struct("HBBi")  # length, flags, weight - 1 and interface
_U32, _FAMILY = struct.Struct("I"), struct.Struct("H")

ALL_ROUTES = bytes(_RTMSG.size)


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
    family = _family(address)
    parts = [
        _RTMSG.pack(family, int(length), 0, 0, 0, entry.protocol, entry.scope, entry.kind, 0),
        _attribute(_TABLE, _U32.pack(entry.table)),
        _attribute(_DST, _packed(address)),
        _attribute(_PRIORITY, _U32.pack(entry.metric)),
    ]
    if route.via:
        # Sorted, so that the same weights always give each flow the same hop.
        hops = [_next_hop(family, gateway, weight) for gateway, weight in sorted(route.via)]
        parts.append(_attribute(_MULTIPATH, b"".join(hops)))
    if route.source:
        parts.append(_attribute(_PREFSRC, _packed(route.source)))
    return b"".join(parts)


def lookup(address: str) -> bytes:
    """Asks which route the kernel would take."""
    return _RTMSG.pack(_family(address), *bytes(8)) + _attribute(_DST, _packed(address))


def decode(message: bytes) -> Entry:
    family, length, _, _, table, protocol, scope, kind, _ = _RTMSG.unpack_from(message)
    found = _attributes(message[_RTMSG.size :])

    def number(attribute: int, default: int = 0) -> int:
        return int(*_U32.unpack(found[attribute])) if attribute in found else default

    hops = [*_next_hops(found.get(_MULTIPATH, b""))] or [(_gateway(found), number(_OIF), 1)]
    everything = "::" if family == socket.AF_INET6 else "0.0.0.0"
    route = Route(
        prefix=f"{_text(found.get(_DST)) or everything}/{length}",
        via=frozenset((Gateway(to, interface), weight) for to, interface, weight in hops if to),
        source=_text(found.get(_PREFSRC)),
    )
    table, metric = number(_TABLE, table), number(_PRIORITY)
    return Entry(route, table, protocol, metric, kind, scope, number(_OIF))


def may_have(message: bytes, *, protocol: int, metric: int) -> bool:
    """A quick look for either mark, without decoding: another daemon's table may be huge."""
    family, *_, its_protocol, _, _, _ = _RTMSG.unpack_from(message)
    marked = its_protocol == protocol or _attribute(_PRIORITY, _U32.pack(metric)) in message
    return marked and family in FAMILIES


def records(data: bytes, header: struct.Struct) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Split a run of records that each open with their length and are padded to four bytes."""
    at = 0
    while at < len(data):
        length, *fields = header.unpack_from(data, at)
        yield tuple(fields), data[at + header.size : at + length]
        at += (length + 3) & ~3


def _attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def _attributes(data: bytes) -> dict[int, bytes]:
    return {kind: value for (kind,), value in records(data, _ATTRIBUTE)}


def _next_hop(family: int, gateway: Gateway, weight: int) -> bytes:
    its_family, address = _family(gateway.address), _packed(gateway.address)
    if its_family == family:
        body = _attribute(_GATEWAY, address)
    else:
        body = _attribute(_VIA, _FAMILY.pack(its_family) + address)
    return _NEXT_HOP.pack(_NEXT_HOP.size + len(body), 0, weight - 1, gateway.interface) + body


def _next_hops(data: bytes) -> Iterator[tuple[str | None, int, int]]:
    for (_, extra, interface), body in records(data, _NEXT_HOP):
        yield _gateway(_attributes(body)), interface, extra + 1


def _gateway(found: dict[int, bytes]) -> str | None:
    return _text(found[_VIA][_FAMILY.size :] if _VIA in found else found.get(_GATEWAY))


def _family(address: str) -> int:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _packed(address: str) -> bytes:
    return socket.inet_pton(_family(address), address)


def _text(address: bytes | None) -> str | None:
    return socket.inet_ntop(FAMILIES[len(address) == 16], address) if address else None
