"""From the patterns of --discover to multicast groups on the interfaces that match just now."""

import socket
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple, cast

from agent.common import address, logs
from agent.common.address import Peer, Sockaddr
from agent.config.discovery import Pattern
from agent.protocol.session.local import Address
from agent.protocol.session.paths import Segment
from agent.runtime.control import Arrival, ControlSocket
from agent.runtime.interfaces import Interface, Interfaces

GROUP_IPV6 = "ff12::fa12:7470"  # link-local, and not assigned to anything
GROUP_IPV4 = "239.255.74.70"  # sent with a TTL of 1


class _Key(NamedTuple):
    interface: int
    ipv4: bool


class Segments:
    def __init__(
        self, patterns: list[Pattern], control: ControlSocket, interfaces: Interfaces, log: logs.Log
    ) -> None:
        self._patterns = patterns
        self._control = control
        self._interfaces = interfaces
        self._log = log
        self._segments: dict[tuple[int, bool], Segment] = {}
        self._logged: str | None = None

    def refresh(self) -> list[Segment]:
        """Listen on the segments that there are now, and return them."""
        old, self._segments = self._segments, {}
        wanted = {
            key: segment
            for index, interface in self._interfaces.by_index.items()
            for key, segment in self._segments_of(index, interface).items()
        }
        for key in old.keys() - wanted.keys():
            with suppress(OSError):
                self._control.subscribe(cast(Sockaddr, old[key].group), member=False)
        for key, segment in wanted.items():
            try:
                if key not in old:
                    self._control.subscribe(cast(Sockaddr, segment.group))
                self._segments[key] = segment
            except OSError as error:
                name = self._interfaces.by_index[key.interface].name
                self._log.warning("cannot discover on %s: %s", name, address.reason(error))
        self._tell()
        return list(self._segments.values())

    def of(self, where: Address) -> Segment | None:
        if isinstance(where, tuple) and len(where) == 4:
            return self._segments.get((where[3], "." in where[0]))
        return None

    def scoped(self, source: Sockaddr, arrival: Arrival) -> Sockaddr:
        """An IPv4 address on a segment gets the scope that a link-local one has by itself."""
        if "." in source[0] and (arrival.interface, True) in self._segments:
            interface = self._interfaces.by_index[arrival.interface]
            if interface.reaches(Peer.of(source).host):
                return source[0], source[1], 0, arrival.interface
        return source

    def _segments_of(self, index: int, interface: Interface) -> dict[_Key, Segment]:
        pattern = next((p for p in self._patterns if fnmatchcase(interface.name, p.names)), None)
        if pattern is None or not interface.works:
            return {}
        segments, family, port = {}, self._control.family, self._control.port
        if interface.link_locals and family == socket.AF_INET6:
            segments[_Key(index, False)] = Segment((GROUP_IPV6, port, 0, index), pattern.cost)
        if interface.subnets:
            group = Peer(GROUP_IPV4, port).sockaddr(family)[0], port, 0, index
            segments[_Key(index, True)] = Segment(group, pattern.cost, fallback=bool(segments))
        return segments

    def _tell(self) -> None:
        by_index = self._interfaces.by_index
        names = ", ".join(sorted({by_index[index].name for index, _ in self._segments}))
        if names and names != self._logged:
            self._log.info("discovering on %s", names)
        elif names != self._logged:
            self._log.warning(
                "no interface named %s is up and has an address; waiting for one",
                " or ".join(pattern.names for pattern in self._patterns),
            )
        self._logged = names
