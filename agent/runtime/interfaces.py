"""The host's network interfaces, kept up to date from the kernel's events. Linux only."""

import asyncio
import errno
import socket
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

_HEADER = struct.Struct("IHHII")  # length, type, flags, sequence, port
_LINK = struct.Struct("BxHiII")  # family, hardware, index, flags, change
_ADDRESS = struct.Struct("BBBBI")  # family, prefix length, flags, scope, index
_ATTRIBUTE = struct.Struct("HH")
_ERROR, _DONE, _NEW_LINK, _DEL_LINK, _GET_LINK = 2, 3, 16, 17, 18
_NEW_ADDRESS, _DEL_ADDRESS, _GET_ADDRESS = 20, 21, 22
_DUMP, _INTERRUPTED = 0x301, 0x10
_GROUPS = 0x1 | 0x10 | 0x100  # links, IPv4 addresses, IPv6 addresses
_NAME, _PEER = 3, 1  # attributes
_WORKS = 0x1 | 0x40 | 0x10000  # up, running, carrier
_LOOPBACK = 0x8
_UNUSABLE = 0x40 | 0x8  # an address that is tentative, or another host's too
_READ_BYTES = 1 << 16


class Subnet(NamedTuple):
    address: int
    length: int


@dataclass(slots=True)
class Interface:
    name: str
    works: bool = False
    link_locals: set[bytes] = field(default_factory=set)
    subnets: set[Subnet] = field(default_factory=set)  # IPv4

    def reaches(self, ipv4: str) -> bool:
        number = int.from_bytes(socket.inet_aton(ipv4))
        return any((number ^ net.address) >> (32 - net.length) == 0 for net in self.subnets)


class Interfaces:
    def __init__(self, changed: Callable[[], None]) -> None:
        self.by_index: dict[int, Interface] = {}  # all but the loopback
        self._changed = changed
        self._loop = asyncio.get_running_loop()
        self._events = _netlink()
        try:
            self._events.bind((0, _GROUPS))
            self._events.setblocking(False)
            self._load()
        except OSError:
            self._events.close()
            raise
        self._loop.add_reader(self._events, self._read)

    def works(self, index: int) -> bool:
        return index in self.by_index and self.by_index[index].works

    def close(self) -> None:
        self._loop.remove_reader(self._events)
        self._events.close()

    def _read(self) -> None:
        overflowed = False
        while True:
            try:
                self._apply(self._events.recv(_READ_BYTES))
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    break
                overflowed = True
        if overflowed:
            self._load()
            self._loop.call_soon(self._watch_again)
        self._changed()

    def _watch_again(self) -> None:
        """uvloop drops the reader of a socket that has had an error."""
        if self._events.fileno() >= 0:
            self._loop.remove_reader(self._events)
            self._loop.add_reader(self._events, self._read)

    def _load(self) -> None:
        """Whatever changes meanwhile also arrives as an event."""
        self.by_index.clear()
        with _netlink() as sock:
            for request in _GET_LINK, _GET_ADDRESS:
                interrupted = True
                while interrupted:
                    header = _HEADER.pack(_HEADER.size + _LINK.size, request, _DUMP, 0, 0)
                    sock.send(header + bytes(_LINK.size))
                    flags = 0
                    while (outcome := self._apply(sock.recv(_READ_BYTES))).more:
                        flags |= outcome.flags
                    interrupted = bool((flags | outcome.flags) & _INTERRUPTED)

    def _apply(self, data: bytes) -> "_Outcome":
        at, flags = 0, 0
        while at < len(data):
            length, kind, its_flags, _, _ = _HEADER.unpack_from(data, at)
            body, flags = data[at + _HEADER.size : at + length], flags | its_flags
            at += _aligned(length)
            if kind in (_NEW_LINK, _DEL_LINK):
                self._apply_link(body, exists=kind == _NEW_LINK)
            elif kind in (_NEW_ADDRESS, _DEL_ADDRESS):
                self._apply_address(body, exists=kind == _NEW_ADDRESS)
            elif kind in (_DONE, _ERROR):
                return _Outcome(False, flags)
        return _Outcome(True, flags)

    def _apply_link(self, body: bytes, *, exists: bool) -> None:
        family, _, index, flags, _ = _LINK.unpack_from(body)
        if family != socket.AF_UNSPEC or flags & _LOOPBACK:  # the others are about bridge ports
            return
        if not exists:
            self.by_index.pop(index, None)
        elif name := dict(_attributes(body, _LINK.size)).get(_NAME):
            interface = self.by_index.setdefault(index, Interface(""))
            interface.name = name.rstrip(b"\0").decode(errors="replace")
            interface.works = flags & _WORKS == _WORKS

    def _apply_address(self, body: bytes, *, exists: bool) -> None:
        family, length, flags, _, index = _ADDRESS.unpack_from(body)
        address = dict(_attributes(body, _ADDRESS.size)).get(_PEER, b"")
        interface = self.by_index.get(index)
        if interface and family == socket.AF_INET:
            subnets = interface.subnets
            (subnets.add if exists else subnets.discard)(Subnet(int.from_bytes(address), length))
        elif interface and family == socket.AF_INET6 and address.startswith(b"\xfe\x80"):
            usable = exists and not flags & _UNUSABLE
            (interface.link_locals.add if usable else interface.link_locals.discard)(address)


class _Outcome(NamedTuple):
    more: bool  # of a dump is to come
    flags: int


def _netlink() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


def _attributes(body: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    while at + _ATTRIBUTE.size <= len(body):
        length, kind = _ATTRIBUTE.unpack_from(body, at)
        yield kind, body[at + _ATTRIBUTE.size : at + length]
        at += _aligned(max(length, _ATTRIBUTE.size))


def _aligned(length: int) -> int:
    return (length + 3) & ~3
