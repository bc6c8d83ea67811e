"""The host's network interfaces, kept up to date from the kernel's events. Linux only."""

import socket
import struct
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.common.nlsocket import LOST, Events, Requests, attributes

_LINK = struct.Struct("BxHiII")  # family, hardware, index, flags, change
_ADDRESS = struct.Struct("BBBBI")  # family, prefix length, flags, scope, index
_NEW_LINK, _DEL_LINK, _GET_LINK = 16, 17, 18
_NEW_ADDRESS, _DEL_ADDRESS, _GET_ADDRESS = 20, 21, 22
_GROUPS = 0x1 | 0x10 | 0x100  # links, IPv4 addresses, IPv6 addresses
_NAME, _PEER = 3, 1  # attributes
_WORKS = 0x1 | 0x40 | 0x10000  # up, running, carrier
_LOOPBACK = 0x8
_UNUSABLE = 0x40 | 0x8  # an address that is tentative, or another host's too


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
        self._events = Events(socket.NETLINK_ROUTE, _GROUPS)
        try:
            self._load()
        except OSError:
            self._events.close()
            raise
        self._events.watch(self._read)

    def works(self, index: int) -> bool:
        return index in self.by_index and self.by_index[index].works

    def close(self) -> None:
        self._events.close()

    def _read(self) -> None:
        for event in self._events.read():
            if event is LOST:
                self._events.discard()  # older than those that were lost
                self._load()
            else:
                self._apply(*event)
        self._changed()

    def _load(self) -> None:
        """Whatever changes meanwhile also arrives as an event."""
        self.by_index.clear()
        with closing(Requests(socket.NETLINK_ROUTE)) as requests:
            self._dump(requests, _GET_LINK, _LINK, _NEW_LINK)
            self._dump(requests, _GET_ADDRESS, _ADDRESS, _NEW_ADDRESS)

    def _dump(self, requests: Requests, question: int, header: struct.Struct, kind: int) -> None:
        while True:
            for bodies in requests.dump(question, bytes(header.size)):
                for body in bodies:
                    self._apply(kind, body)
            if not requests.interrupted:
                return

    def _apply(self, kind: int, body: bytes) -> None:
        if kind in (_NEW_LINK, _DEL_LINK):
            self._apply_link(body, exists=kind == _NEW_LINK)
        elif kind in (_NEW_ADDRESS, _DEL_ADDRESS):
            self._apply_address(body, exists=kind == _NEW_ADDRESS)

    def _apply_link(self, body: bytes, *, exists: bool) -> None:
        family, _, index, flags, _ = _LINK.unpack_from(body)
        if family != socket.AF_UNSPEC or flags & _LOOPBACK:  # the others are about bridge ports
            return
        if not exists:
            self.by_index.pop(index, None)
        elif name := attributes(body[_LINK.size :]).get(_NAME):
            interface = self.by_index.setdefault(index, Interface(""))
            interface.name = name.rstrip(b"\0").decode(errors="replace")
            interface.works = flags & _WORKS == _WORKS

    def _apply_address(self, body: bytes, *, exists: bool) -> None:
        family, length, flags, _, index = _ADDRESS.unpack_from(body)
        address = attributes(body[_ADDRESS.size :]).get(_PEER, b"")
        interface = self.by_index.get(index)
        if interface and family == socket.AF_INET:
            subnets = interface.subnets
            (subnets.add if exists else subnets.discard)(Subnet(int.from_bytes(address), length))
        elif interface and family == socket.AF_INET6 and address.startswith(b"\xfe\x80"):
            usable = exists and not flags & _UNUSABLE
            (interface.link_locals.add if usable else interface.link_locals.discard)(address)
