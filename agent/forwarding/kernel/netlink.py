"""Reading, writing and watching the kernel's routes."""

import errno
import socket
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace

from agent.common.nlsocket import ACK, CREATE, EXCLUSIVE, LOST, REPLACE, Events, Requests
from agent.forwarding.kernel import rtmsg
from agent.forwarding.kernel.rtmsg import Entry, Route, Sieve

# From <linux/rtnetlink.h>.
_NEW_ROUTE, _DELETE_ROUTE, _GET_ROUTE, _NEW_RULE, _DELETE_RULE = 24, 25, 26, 32, 33
_GROUPS = 0x1 | 0x110 | 0x440 | 0x40080  # links; addresses, routes and rules of IPv4 and IPv6


@dataclass(slots=True)
class Disturbance:
    """What someone else has changed, of all that our routes depend on."""

    links: bool = False  # or addresses. IPv4 routes vanish with them, unannounced
    rules: bool = False
    others: bool = False  # routes to our prefixes; or anything, as events were lost
    routes: set[str] = field(default_factory=set)  # by key: ours, or another's in our place

    def __bool__(self) -> bool:
        return self.links or self.rules or self.others


class RouteSocket:
    """Our tables, and in them the routes with our protocol number, metric or prefixes."""

    def __init__(
        self,
        table: int,
        protocol: int,
        metric: int,
        prefixes: Collection[str] = (),
        pin_tables: Collection[int] = (),
    ) -> None:
        self.table, self.protocol, self.metric, self.prefixes = table, protocol, metric, prefixes
        self.pin_tables = pin_tables
        self._sieve = Sieve(protocol=protocol, metric=metric, prefixes=prefixes)
        self.requests = Requests(socket.NETLINK_ROUTE)
        self._dumps = Requests(socket.NETLINK_ROUTE)  # so that we can write in mid-dump
        self.events = Events(socket.NETLINK_ROUTE, _GROUPS, self.requests.port)
        with suppress(OSError):  # the kernel sizes a dump's datagrams by the reads before it
            self._dumps.ask(_GET_ROUTE, 0, rtmsg.lookup("127.0.0.1"))

    def close(self) -> None:
        with closing(self.requests), closing(self._dumps):
            self.events.close()

    def write(self, route: Route, *, replace: bool) -> None:
        """Without `replace`, fail with EEXIST if the prefix has any route at our metric."""
        kind = rtmsg.UNICAST if route.via else rtmsg.BLACKHOLE
        entry = Entry(route, route.table or self.table, self.protocol, self.metric, kind)
        flags = ACK | CREATE | (REPLACE if replace else EXCLUSIVE)
        self.requests.ask(_NEW_ROUTE, flags, rtmsg.encode(entry))

    def delete(self, route: Route, metric: int) -> None:
        """The kernel compares the protocol number, so this cannot remove another's route."""
        # IPv6 merges an appended route into ours. Named hops are compared one by one.
        named = Route(route.prefix, route.via if ":" in route.prefix else frozenset())
        table = route.table or self.table
        entry = Entry(named, table, self.protocol, metric, scope=rtmsg.ANY_SCOPE)
        try:
            self.requests.ask(_DELETE_ROUTE, ACK, rtmsg.encode(entry))
        except OSError as error:
            if error.errno not in (errno.ESRCH, errno.ENOENT):
                raise

    def dump(self, protocol: int) -> Iterator[list[Entry]]:
        """The routes of one protocol, or of any for 0, in turns of about a millisecond."""
        table = 0 if protocol == self.protocol else self.table
        for family in rtmsg.FAMILIES:
            selection = rtmsg.selection(family, table=table, protocol=protocol)
            try:
                for messages in self._dumps.dump(_GET_ROUTE, selection):
                    yield [entry for message in messages if (entry := self._ours(message))]
            except OSError as error:
                # No such table or family, or another's route has too many next hops to be listed.
                if error.errno not in (errno.ENOENT, errno.EOPNOTSUPP, errno.EMSGSIZE):
                    raise

    def lookup(self, address: str, *, entry: bool = False) -> Entry | None:
        """The way that the kernel would take, or the entry of its tables that gives it."""
        try:
            return rtmsg.decode(
                self.requests.ask(_GET_ROUTE, 0, rtmsg.lookup(address, entry=entry))
            )
        except OSError:
            return None

    def interface_to(self, address: str) -> int | None:
        """The interface on which `address` is a direct neighbour, if there is one."""
        found = self.lookup(address)
        if found is None or found.kind != rtmsg.UNICAST:
            return None
        direct = all(gateway.address == address for gateway, _ in found.route.via)
        return found.interface if direct else None

    def disturbed(self) -> Disturbance:
        """Read some of the waiting events."""
        found = Disturbance()
        for event in self.events.read():
            if event is LOST:
                found.links = found.rules = found.others = True
            elif event.kind in (_NEW_RULE, _DELETE_RULE):
                found.rules = True
            elif event.kind not in (_NEW_ROUTE, _DELETE_ROUTE):
                found.links = True
            elif entry := self._ours(event.body):
                found.others = True
                if entry.protocol == self.protocol or entry.metric == self.metric:
                    found.routes.add(entry.route.key)
        return found

    def _ours(self, message: bytes) -> Entry | None:
        if not self._sieve.passes(message):
            return None
        entry = rtmsg.decode(message)
        if entry.table in self.pin_tables:
            return entry._replace(route=replace(entry.route, table=entry.table))
        return entry if entry.table == self.table else None
