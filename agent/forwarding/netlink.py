"""Reading, writing and watching the kernel's routes.

pyroute2 encodes the messages. The socket is a plain blocking one, because the kernel answers within
the call and a route must be in place before the neighbours are told of it.
"""

import errno
import os
import socket
import struct
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from typing import Any, NamedTuple


def _import_rtmsg() -> Any:
    """Import one codec, and skip pyroute2's `__init__`: 200 modules and 11 MiB for each agent."""
    codec = "pyroute2.netlink.rtnl.rtmsg"
    if "pyroute2" in sys.modules or (package := find_spec("pyroute2")) is None:
        return import_module(codec).rtmsg
    sys.modules["pyroute2"] = module_from_spec(package)
    try:
        return import_module(codec).rtmsg
    finally:  # whoever imports pyroute2 later gets all of it
        for name in [name for name in sys.modules if name.partition(".")[0] == "pyroute2"]:
            del sys.modules[name]


_rtmsg = _import_rtmsg()

# From <linux/netlink.h> and <linux/rtnetlink.h>.
_ERROR, _DONE, _NEW_ROUTE, _DELETE_ROUTE, _GET_ROUTE = 2, 3, 24, 25, 26
_REQUEST, _ACK, _REPLACE, _EXCLUSIVE, _CREATE, _DUMP = 0x1, 0x4, 0x100, 0x200, 0x400, 0x300
_UNICAST, _BLACKHOLE = 1, 6
_ANY_SCOPE = 255
_PRIORITY = 6
_GROUPS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400  # links; addresses and routes of IPv4 and IPv6
_HEADER = struct.Struct("IHHII")
_PROTOCOL_AT = _HEADER.size + 5
_BUFFER = 1 << 16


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
    route: Route
    protocol: int
    metric: int


class RouteSocket:
    """One table, and in it the routes that have our protocol number or our metric."""

    def __init__(self, table: int, protocol: int, metric: int) -> None:
        self.table, self.protocol, self.metric = table, protocol, metric
        self._metric_attribute = struct.pack("HHI", 8, _PRIORITY, metric)
        self._requests = _open(groups=0)
        self._sequence = 0
        self.events = _open(_GROUPS)
        self.events.setblocking(False)

    def close(self) -> None:
        self._requests.close()
        self.events.close()

    def write(self, route: Route, *, replace: bool) -> None:
        """Without `replace`, fail with EEXIST if the prefix has any route at our metric."""
        message = self._message(route, self.metric)
        message["type"] = _UNICAST if route.via else _BLACKHOLE
        message["attrs"] += _next_hops(route)
        if route.source:
            message["attrs"].append(("RTA_PREFSRC", route.source))
        self._ask(_NEW_ROUTE, _ACK | _CREATE | (_REPLACE if replace else _EXCLUSIVE), message)

    def delete(self, route: Route, metric: int) -> None:
        """The kernel compares the protocol number, so this cannot remove another's route."""
        message = self._message(route, metric)
        message["scope"] = _ANY_SCOPE
        if message["family"] == socket.AF_INET6:
            # IPv6 merges an appended route into ours. Named hops are compared one by one.
            message["attrs"] += _next_hops(route)
        try:
            self._ask(_DELETE_ROUTE, _ACK, message)
        except OSError as error:
            if error.errno not in (errno.ESRCH, errno.ENOENT):
                raise

    def dump(self) -> Iterator[Entry]:
        request = _rtmsg()
        request["family"] = socket.AF_UNSPEC
        for raw in self._ask(_GET_ROUTE, _DUMP, request):
            if message := self._concerning_us(raw):
                metric = message.get_attr("RTA_PRIORITY") or 0
                yield Entry(_route(message), message["proto"], metric)

    def interface_to(self, address: str) -> int | None:
        """The interface on which `address` is a direct neighbour, if there is one."""
        message = _rtmsg()
        message["family"] = _family(address)
        message["attrs"] = [("RTA_DST", address)]
        try:
            answer = _decode(*self._ask(_GET_ROUTE, 0, message))
        except OSError:
            return None
        if answer["type"] != _UNICAST or _gateway(answer):
            return None
        return int(answer.get_attr("RTA_OIF"))

    def disturbed(self) -> bool:
        """Read the waiting events. True if someone else changed what our routes depend on."""
        own_port, found = self._requests.getsockname()[0], False
        while True:
            try:
                batch = self.events.recv(_BUFFER)
            except BlockingIOError:
                return found
            except OSError:  # the queue overflowed
                return True
            for kind, _, port, raw in _split(batch):
                if kind not in (_NEW_ROUTE, _DELETE_ROUTE):
                    found = True  # IPv4 routes vanish unannounced with their interface or source
                elif port != own_port and not found:
                    found = self._concerning_us(raw) is not None

    def _concerning_us(self, raw: bytes) -> Any:
        # Look before decoding, which is slow: another daemon's table may be huge.
        if raw[_HEADER.size] not in (socket.AF_INET, socket.AF_INET6):
            return None
        if raw[_PROTOCOL_AT] != self.protocol and self._metric_attribute not in raw:
            return None
        message = _decode(raw)
        return message if message.get_attr("RTA_TABLE") == self.table else None

    def _message(self, route: Route, metric: int) -> Any:
        address, _, length = route.prefix.partition("/")
        message = _rtmsg()
        message.update(family=_family(address), dst_len=int(length), proto=self.protocol)
        message["attrs"] = [
            ("RTA_TABLE", self.table),
            ("RTA_DST", address),
            ("RTA_PRIORITY", metric),
        ]
        return message

    def _ask(self, kind: int, flags: int, message: Any) -> list[bytes]:
        self._sequence = (self._sequence + 1) % 2**32
        message["header"].update(type=kind, flags=_REQUEST | flags, sequence_number=self._sequence)
        message.encode()
        self._requests.send(message.data)
        answers: list[bytes] = []
        while True:
            for answer, sequence, _, raw in _split(self._requests.recv(_BUFFER)):
                if sequence != self._sequence:
                    continue
                if answer in (_ERROR, _DONE):
                    if code := -struct.unpack_from("i", raw, _HEADER.size)[0]:
                        raise OSError(code, os.strerror(code))
                    return answers
                answers.append(raw)
                if flags != _DUMP:
                    return answers


def _open(groups: int) -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    sock.bind((0, groups))
    return sock


def _split(batch: bytes) -> Iterator[tuple[int, int, int, bytes]]:
    """Kind, sequence number, sender's port and bytes of each message."""
    at = 0
    while at < len(batch):
        length, kind, _, sequence, port = _HEADER.unpack_from(batch, at)
        yield kind, sequence, port, batch[at : at + length]
        at += (length + 3) & ~3


def _decode(raw: bytes) -> Any:
    message = _rtmsg(raw)
    message.decode()
    return message


def _family(address: str) -> int:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _next_hops(route: Route) -> list[tuple[str, Any]]:
    hops = []
    # Sorted, so that the same weights always give each flow the same hop.
    for (address, interface), weight in sorted(route.via):
        gateway: tuple[str, Any] = ("RTA_GATEWAY", address)
        if _family(address) != _family(route.prefix):
            gateway = ("RTA_VIA", {"family": _family(address), "addr": address})
        hops.append({"oif": interface, "hops": weight - 1, "attrs": [gateway]})
    return [("RTA_MULTIPATH", hops)] if hops else []


def _gateway(hop: Any) -> str | None:
    other_family = hop.get_attr("RTA_VIA")
    address: str | None = other_family["addr"] if other_family else hop.get_attr("RTA_GATEWAY")
    return address


def _route(message: Any) -> Route:
    everything = "::" if message["family"] == socket.AF_INET6 else "0.0.0.0"
    hops = [
        (_gateway(hop), hop["oif"], hop["hops"] + 1)
        for hop in message.get_attr("RTA_MULTIPATH") or ()
    ] or [(_gateway(message), message.get_attr("RTA_OIF"), 1)]
    return Route(
        prefix=f"{message.get_attr('RTA_DST') or everything}/{message['dst_len']}",
        via=frozenset((Gateway(to, interface), weight) for to, interface, weight in hops if to),
        source=message.get_attr("RTA_PREFSRC"),
    )
