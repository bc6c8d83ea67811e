"""Keeping the kernel's table equal to the routes we want, and leaving all others alone."""

import errno
import socket
from collections.abc import Mapping
from dataclasses import replace

from agent.common.errors import InputError
from agent.forwarding.kernel.netlink import RouteSocket
from agent.forwarding.kernel.rtmsg import Route


class Fib:
    def __init__(self, netlink: RouteSocket) -> None:
        self.held: dict[str, Route] = {}  # our routes that the kernel has
        self.problems: dict[str, str] = {}  # by prefix
        self._netlink = netlink
        # The kernel replaces whichever route comes first at a prefix and metric, whoever owns it.
        # So we replace only where we know that it holds what we wrote and nothing else.
        self._replaceable: set[str] = set()
        self._tried: dict[str, Route] = {}
        self._claim = _claim(netlink)
        try:
            # Deleting nothing tests the permission.
            netlink.delete(Route("0.0.0.0/32", frozenset()), netlink.metric)
        except OSError as error:
            self._claim.close()
            raise InputError(
                f"cannot write kernel routes ({error.strerror}): that needs root or CAP_NET_ADMIN"
            ) from None
        self.clear()  # routes left by a crash lead to neighbours that no longer expect them

    def close(self) -> None:
        self._claim.close()

    def clear(self) -> None:
        self.reload()
        self.apply({})

    def reload(self) -> None:
        """Read the table again, after someone else has changed it."""
        netlink, written, taken = self._netlink, self.held, set()
        self.held = {}
        for route, _, protocol, metric, *_ in netlink.dump():
            if protocol != netlink.protocol:
                taken.add(route.prefix)
            elif metric != netlink.metric or route.prefix in self.held:
                netlink.delete(route, metric)
            else:
                self.held[route.prefix] = route
        intact = {prefix for prefix, route in self.held.items() if route == written.get(prefix)}
        self._replaceable &= intact - taken
        self._tried = {
            prefix: route
            for prefix, route in self._tried.items()
            if prefix in self._replaceable and prefix not in self.problems
        }

    def apply(self, wanted: Mapping[str, Route]) -> None:
        """Write what differs. A route that fails is tried again when it or the table changes."""
        for prefix, route in wanted.items():
            if self._tried.get(prefix) != route:
                self._tried[prefix] = route
                self._install(route)
        for prefix in (
            self.held.keys() | self._tried.keys() | self.problems.keys()
        ) - wanted.keys():
            self._tried.pop(prefix, None)
            self.problems.pop(prefix, None)
            self._remove(prefix)

    def _install(self, route: Route) -> None:
        prefix = route.prefix
        self.problems.pop(prefix, None)
        if prefix not in self._replaceable:
            self._remove(prefix)
        try:
            try:
                self._write(route)
            except OSError as error:
                if error.errno != errno.EINVAL or not route.source:
                    raise
                self._write(replace(route, source=None))
                self.problems[prefix] = (
                    f"no interface has the address {route.source}, so replies may get lost"
                )
        except OSError as error:
            self._remove(prefix)  # the old route may be part of a loop by now
            cause = error.strerror
            if error.errno == errno.EEXIST:
                cause = f"another route has it at metric {self._netlink.metric}"
            self.problems[prefix] = f"no route to {prefix} is installed: {cause}"

    def _write(self, route: Route) -> None:
        self._netlink.write(route, replace=route.prefix in self._replaceable)
        self.held[route.prefix] = route
        self._replaceable.add(route.prefix)

    def _remove(self, prefix: str) -> None:
        self._replaceable.discard(prefix)
        if route := self.held.pop(prefix, None):
            self._netlink.delete(route, self._netlink.metric)


def _claim(netlink: RouteSocket) -> socket.socket:
    """A lock that the kernel keeps for each network namespace and frees when we die."""
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind(f"\0fairhop table {netlink.table} protocol {netlink.protocol}")
    except OSError:
        lock.close()
        raise InputError(
            f"another agent writes protocol {netlink.protocol} routes to table {netlink.table}:"
            " give this one its own --route-table"
        ) from None
    return lock
