"""Watches routing daemons from outside, through the kernel alone, and so treats all alike."""

import asyncio
import multiprocessing
import os
import queue
import selectors
import socket
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from typing import Any

from agent.common.errors import FairhopError
from coordinator.testbed.netns.mesh import SERVICE_ADDRESS, Host, Mesh
from coordinator.topology.flows import upstream
from coordinator.topology.model import Topology

Routes = dict[str, dict[str, int]]  # node: next hop: weight
_RTMGRP_IPV4_ROUTE = 0x40
_RTM_NEWROUTE = 24
_RTN_UNICAST = 1
_POLL_S = 0.001


class Observer:
    """Records when the last daemon opened its UDP port, and every change of a route to the sinks.

    A process of its own takes the times, so that they do not depend on what this one is doing.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._up_at: float | None = None
        self._history: list[tuple[float, str, dict[str, int]]] = []
        self._neighbour: dict[tuple[str, int], str] = {}  # by node and interface index
        names = {host.interface: node for node, host in mesh.hosts.items()}
        monitors = {}
        for node, host in mesh.hosts.items():
            with host.entered():
                for other in host.neighbours:
                    index = socket.if_nametoindex(other.interface)
                    self._neighbour[node, index] = names[other.interface]
                monitors[node] = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
            monitors[node].bind((0, _RTMGRP_IPV4_ROUTE))
        context = multiprocessing.get_context("fork")
        self._events = context.Queue()
        linked = [host for host in mesh.hosts.values() if host.neighbours]
        arguments = (linked, monitors, self._events, os.getpid())
        self._process = context.Process(target=_record, args=arguments, daemon=True)
        self._process.start()
        for monitor in monitors.values():
            monitor.close()

    def close(self) -> None:
        self._process.kill()
        self._process.join()

    def routes(self) -> Routes:
        self._collect()
        return {node: hops for _, node, hops in self._history}

    async def up_at(self, timeout_s: float) -> float:
        deadline = time.monotonic() + timeout_s
        while time.monotonic() < deadline:
            self._collect()
            if self._up_at is not None:
                return self._up_at
            await asyncio.sleep(0.1)
        raise FairhopError(f"not every daemon opened its port in {timeout_s:g} s")

    async def routed_s(self, topology: Topology, since: float, timeout_s: float) -> float:
        """From `since` to the first moment at which all paths from all sources led to sinks."""
        sinks = {node.id for node in topology.nodes if node.sink}
        connected = reaching_a_sink(topology)
        sources = [node.id for node in topology.nodes if node.rate and node.id in connected]
        while time.monotonic() < since + timeout_s:
            self._collect()
            for at, routes in self._replay(since):
                alive = {node: hops for node, hops in routes.items() if node in connected}
                if all_delivered(alive, sources, sinks):
                    return at - since
            await asyncio.sleep(0.5)
        raise FairhopError(f"not every source had a kernel route after {timeout_s:g} s")

    def _replay(self, since: float) -> Iterator[tuple[float, Routes]]:
        routes = {node: hops for at, node, hops in self._history if at <= since}
        yield since, routes
        for at, node, hops in self._history:
            if at > since:
                routes[node] = hops
                yield at, routes

    def _collect(self) -> None:
        from pyroute2.netlink.rtnl.marshal import MarshalRtnl

        if not self._process.is_alive():
            raise FairhopError("the process that watches the kernel's routes has ended")
        with suppress(queue.Empty):
            while True:
                at, node, data = self._events.get_nowait()
                if node is None:
                    self._up_at = at
                    continue
                for route in MarshalRtnl().parse(data):
                    if route.get("dst") == SERVICE_ADDRESS[4]:
                        hops = {self._neighbour[node, i]: weight for i, weight in _hops(route)}
                        self._history.append((at, node, hops))


def reaching_a_sink(topology: Topology) -> set[str]:
    senders = defaultdict(list)
    for link in topology.links:
        senders[link.target].append(link.source)
    return upstream((node.id for node in topology.nodes if node.sink), senders)


def all_delivered(routes: Routes, sources: Iterable[str], sinks: set[str]) -> bool:
    """Whichever next hops a packet takes, it meets no loop and no node without a route."""
    reached: Routes = {}
    stack = list(sources)
    while stack:
        node = stack.pop()
        if node not in reached and node not in sinks:
            if not routes.get(node):
                return False
            reached[node] = routes[node]
            stack.extend(routes[node])
    try:
        TopologicalSorter(reached).prepare()
    except CycleError:
        return False
    return True


def flows_along(routes: Routes, topology: Topology) -> dict[tuple[str, str], float]:
    """The units on each link when every source sends its rate along these routes."""
    loads = {node.id: float(node.rate) for node in topology.nodes}
    flows = {}
    for node in reversed(list(TopologicalSorter(routes).static_order())):
        hops = routes.get(node, {})
        for hop, weight in hops.items():
            flows[node, hop] = loads[node] * weight / sum(hops.values())
            loads[hop] += flows[node, hop]
    return flows


def sent(mesh: Mesh) -> tuple[int, int]:
    """Bytes, headers included, and packets that the interface counters of all links show."""
    lines = (line for host in mesh.hosts.values() for line in host.read("dev").splitlines()[2:])
    rows = [row for line in lines if (row := line.replace(":", " ").split())[0] != "lo"]
    return sum(int(row[9]) for row in rows), sum(int(row[10]) for row in rows)


def _hops(route: Any) -> list[tuple[int, int]]:
    if route["header"]["type"] != _RTM_NEWROUTE or route["type"] != _RTN_UNICAST:
        return []
    if multipath := route.get("multipath"):
        return [(hop["oif"], hop["hops"] + 1) for hop in multipath]
    return [(route.get("oif"), 1)]


def _record(
    starting: list[Host], monitors: dict[str, socket.socket], events: Any, parent: int
) -> None:
    with suppress(PermissionError):
        os.nice(-10)  # read the clock on time, however busy the daemons are
    destination = socket.inet_aton(SERVICE_ADDRESS[4])
    selector = selectors.DefaultSelector()
    for node, monitor in monitors.items():
        selector.register(monitor, selectors.EVENT_READ, node)
    with suppress(KeyboardInterrupt):
        while os.getppid() == parent:
            while starting and _has_udp_port(starting[-1]):
                starting.pop()
                if not starting:
                    events.put((time.monotonic(), None, b""))
            for key, _ in selector.select(_POLL_S if starting else 1):
                data = monitors[key.data].recv(65536)
                if destination in data:
                    events.put((time.monotonic(), key.data, data))


def _has_udp_port(host: Host) -> bool:
    lines = (host.read("sockstat") + host.read("sockstat6")).splitlines()
    return any(line.startswith(("UDP:", "UDP6:")) and line.split()[2] != "0" for line in lines)
