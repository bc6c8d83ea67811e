"""Keeping the kernel's tables equal to the routes we want, and leaving all others alone.

The kernel replaces whichever route comes first at a prefix and metric, whoever owns it. So we
replace only where we know that it holds what we wrote and nothing else. Elsewhere we delete ours,
which cannot hit another's, and add it only if the place is free.

A dump is no snapshot: while the table changes, one of IPv6 repeats some routes and skips others.
So a repeat counts once, and a route that seems gone is deleted all the same before it is restored.
"""

import errno
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from agent.common.errors import InputError
from agent.common.nlsocket import claim
from agent.forwarding.kernel.netlink import RouteSocket
from agent.forwarding.kernel.rtmsg import Entry, Route


class Fib:
    """It starts with the routes that an earlier process left. All its keys are `Route.key`."""

    def __init__(self, netlink: RouteSocket) -> None:
        self.held: dict[str, Route] = {}  # our routes that the kernel has
        self.rivals: list[Entry] = []  # others' routes to the sinks' prefixes, the best first
        self.problems: dict[str, str] = {}
        self._netlink = netlink
        self._replaceable: set[str] = set()
        self._tried: dict[str, Route] = {}
        self._touched: set[str] | None = None  # by us, while a dump is under way
        if not (lock := claim(f"table {netlink.table} protocol {netlink.protocol}")):
            raise InputError(
                f"another agent writes protocol {netlink.protocol} routes to table {netlink.table}:"
                " give this one its own --route-table"
            )
        self._lock = lock
        try:
            # Deleting nothing tests the permission.
            netlink.delete(Route("0.0.0.0/32", frozenset()), netlink.metric)
        except OSError as error:
            lock.close()
            raise InputError(
                f"cannot write kernel routes ({error.strerror}): that needs root or CAP_NET_ADMIN"
            ) from None
        found = {
            e for protocol in (netlink.protocol, 0) for es in netlink.dump(protocol) for e in es
        }
        self.held = {e.route.key: e.route for e in found if e.protocol == netlink.protocol}
        self._replaceable = set(self.held)
        self._compare(found)

    def close(self) -> None:
        """Let another process take over."""
        self._lock.close()

    def distrust(self, keys: Iterable[str]) -> None:
        """Someone else has written here."""
        self._replaceable.difference_update(keys)

    def survey(self, *, whole: bool) -> Iterator[None]:
        """Read the tables again, in short steps between which routes may be applied.

        Unless `whole`, no route has been added by others, and the kernel need not list theirs.
        """
        netlink, found = self._netlink, set[Entry]()
        self._touched = set()
        others = {0} if whole else {rival.protocol for rival in self.rivals}
        for protocol in netlink.protocol, *others:
            for entries in netlink.dump(protocol):
                found.update(entries)
                yield
        self._compare(found)

    def _compare(self, found: set[Entry]) -> None:
        netlink, written = self._netlink, self.held
        touched, self._touched = self._touched or set(), None
        foreign = [entry for entry in found if entry.protocol != netlink.protocol]
        self.rivals = sorted(
            (entry for entry in foreign if entry.route.key in netlink.prefixes),
            key=lambda entry: entry.metric,
        )
        self.held = {key: written[key] for key in touched & written.keys()}
        crowded = {entry.route.key for entry in foreign if entry.metric == netlink.metric}
        for route, _, protocol, metric, *_ in found:
            if protocol != netlink.protocol or route.key in touched:
                continue
            if metric != netlink.metric or route.key in self.held:
                netlink.delete(route, metric)
                crowded.add(route.key)
            else:
                self.held[route.key] = route
        for key in written.keys() - self.held.keys():
            netlink.delete(written[key], netlink.metric)
        intact = {key for key, route in self.held.items() if route == written.get(key)}
        self._replaceable &= intact - crowded
        self._tried = {
            key: route
            for key, route in self._tried.items()
            if key in self._replaceable and key not in self.problems
        }

    def apply(self, wanted: Mapping[str, Route]) -> None:
        """Write what differs. A route that fails is tried again when it or the table changes."""
        for key, route in wanted.items():
            if self._tried.get(key) != route:
                self._tried[key] = route
                self._install(route)
        for key in (self.held.keys() | self._tried.keys() | self.problems.keys()) - wanted.keys():
            self._tried.pop(key, None)
            self.problems.pop(key, None)
            self._remove(key)

    def _install(self, route: Route) -> None:
        key = route.key
        self.problems.pop(key, None)
        if key not in self._replaceable:
            self._remove(key)
        try:
            try:
                self._write(route)
            except OSError as error:
                if error.errno != errno.EINVAL or not route.source:
                    raise
                self._write(replace(route, source=None))
                self.problems[key] = (
                    f"no interface has the address {route.source}, so replies may get lost"
                )
        except OSError as error:
            self._remove(key)  # the old route may be part of a loop by now
            cause = error.strerror
            if error.errno == errno.EEXIST:
                cause = f"another route has it at metric {self._netlink.metric}"
            self.problems[key] = f"no route to {key} is installed: {cause}"

    def _write(self, route: Route) -> None:
        self._netlink.write(route, replace=route.key in self._replaceable)
        self.held[route.key] = route
        self._replaceable.add(route.key)
        self._touch(route.key)

    def _remove(self, key: str) -> None:
        self._replaceable.discard(key)
        if route := self.held.pop(key, None):
            self._touch(key)
            self._netlink.delete(route, self._netlink.metric)

    def _touch(self, key: str) -> None:
        if self._touched is not None:
            self._touched.add(key)
