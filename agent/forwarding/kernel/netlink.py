"""Reading, writing and watching the kernel's routes.

The socket is a plain blocking one, because the kernel answers within the call and a route must be
in place before the neighbours are told of it.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterator

from agent.forwarding.kernel import rtmsg
from agent.forwarding.kernel.rtmsg import Entry, Route

# From <linux/netlink.h> and <linux/rtnetlink.h>.
_ERROR, _DONE, _NEW_ROUTE, _DELETE_ROUTE, _GET_ROUTE = 2, 3, 24, 25, 26
_REQUEST, _ACK, _REPLACE, _EXCLUSIVE, _CREATE, _DUMP = 0x1, 0x4, 0x100, 0x200, 0x400, 0x300
_GROUPS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400  # links; addresses and routes of IPv4 and IPv6
_HEADER = struct.Struct("IHHII")  # length, kind, flags, sequence number and the sender's port
_BUFFER = 1 << 16


class RouteSocket:
    """One table, and in it the routes that have our protocol number or our metric."""

    def __init__(self, table: int, protocol: int, metric: int) -> None:
        self.table, self.protocol, self.metric = table, protocol, metric
        self._requests = _open(groups=0)
        self._sequence = 0
        self.events = _open(_GROUPS)
        self.events.setblocking(False)

    def close(self) -> None:
        self._requests.close()
        self.events.close()

    def write(self, route: Route, *, replace: bool) -> None:
        """Without `replace`, fail with EEXIST if the prefix has any route at our metric."""
        kind = rtmsg.UNICAST if route.via else rtmsg.BLACKHOLE
        message = rtmsg.encode(Entry(route, self.table, self.protocol, self.metric, kind))
        self._ask(_NEW_ROUTE, _ACK | _CREATE | (_REPLACE if replace else _EXCLUSIVE), message)

    def delete(self, route: Route, metric: int) -> None:
        """The kernel compares the protocol number, so this cannot remove another's route."""
        # IPv6 merges an appended route into ours. Named hops are compared one by one.
        named = Route(route.prefix, route.via if ":" in route.prefix else frozenset())
        entry = Entry(named, self.table, self.protocol, metric, scope=rtmsg.ANY_SCOPE)
        try:
            self._ask(_DELETE_ROUTE, _ACK, rtmsg.encode(entry))
        except OSError as error:
            if error.errno not in (errno.ESRCH, errno.ENOENT):
                raise

    def dump(self) -> Iterator[Entry]:
        return filter(None, map(self._ours, self._ask(_GET_ROUTE, _DUMP, rtmsg.ALL_ROUTES)))

    def interface_to(self, address: str) -> int | None:
        """The interface on which `address` is a direct neighbour, if there is one."""
        try:
            entry = rtmsg.decode(*self._ask(_GET_ROUTE, 0, rtmsg.lookup(address)))
        except OSError:
            return None
        return entry.interface if entry.kind == rtmsg.UNICAST and not entry.route.via else None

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
            for (kind, _, _, port), message in rtmsg.records(batch, _HEADER):
                if kind not in (_NEW_ROUTE, _DELETE_ROUTE):
                    found = True  # IPv4 routes vanish unannounced with their interface or source
                elif port != own_port and not found:
                    found = self._ours(message) is not None

    def _ours(self, message: bytes) -> Entry | None:
        if not rtmsg.may_have(message, protocol=self.protocol, metric=self.metric):
            return None
        entry = rtmsg.decode(message)
        return entry if entry.table == self.table else None

    def _ask(self, kind: int, flags: int, message: bytes) -> list[bytes]:
        self._sequence = (self._sequence + 1) % 2**32
        size = _HEADER.size + len(message)
        self._requests.send(_HEADER.pack(size, kind, _REQUEST | flags, self._sequence, 0) + message)
        answers: list[bytes] = []
        while True:
            batch = self._requests.recv(_BUFFER)
            for (answer, _, sequence, _), body in rtmsg.records(batch, _HEADER):
                if sequence != self._sequence:
                    continue
                if answer in (_ERROR, _DONE):
                    if code := -struct.unpack_from("i", body)[0]:
                        raise OSError(code, os.strerror(code))
                    return answers
                answers.append(body)
                if flags != _DUMP:
                    return answers


def _open(groups: int) -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    sock.bind((0, groups))
    return sock
