"""Making every source of a running network send at its rate, and counting where the packets go."""

import asyncio
import os
import random
import socket
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any

from agent.common.errors import FairhopError
from agent.config.forwarding import endpoint
from coordinator.convergence import flows_of
from coordinator.testbed.netns.mesh import SERVICE_ADDRESS, Mesh
from coordinator.testbed.real import RealTestbed
from coordinator.topology.model import Topology

# One small machine has to carry the whole network's packets, so the pace is set for all together.
RELAYED_PER_S = 4000  # each hop counts: it wakes a process
ROUTED_PER_S = 4000  # the kernel carries a packet all the way within one call
TICK_S = 0.02
QUIET_S = 1.0  # without an arrival, after which the missing packets count as lost
SERVICE_PORT = 9480  # not the data port, which an agent may hold on every address

_NUMBER = 8  # bytes, at the end of each packet

Address = tuple[str, int]


@dataclass(frozen=True, slots=True)
class Traffic:
    sent: int
    delivered: int  # distinct packets that reached an application at a sink
    forwarded: dict[str, int]  # what each live node sent on, its own packets included


def relay_settings(topology: Topology) -> dict[str, Any]:
    """Agent options, the same for every node, that `measure` needs for the relay."""
    return {
        "forwarding": "udp",
        "relay_listen": "127.0.0.1:0",
        "relay_deliver": f"127.0.0.1:{_spare_port()}",
        "hop_limit": min(max(len(topology.nodes), 255), 65535),
    }


def kernel_settings(topology: Topology, mesh: Mesh, node: str) -> dict[str, Any]:
    """One node's agent options for kernel routes in namespaces."""
    return {
        "forwarding": "kernel",
        "prefix": list(SERVICE_ADDRESS.values()),
        "own_address": list(mesh[node].own_address.values()),
    }


async def measure(testbed: RealTestbed, seconds: float) -> Traffic:
    """Send through a settled network. A node that is killed or stopped meanwhile falls silent."""
    kernel = testbed.options.forwarding == "kernel"
    registry = testbed.coordinator.registry
    before = await _forwarded(testbed)
    reports = {node: registry.reports[node] for node in before}
    rates = {node: report.rate for node, report in reports.items() if report.rate}
    sinks = [node for node, report in reports.items() if report.sink]
    units = sum(rates.values())
    if kernel:
        inlets = outlets = dict.fromkeys(reports, (testbed.service_address, SERVICE_PORT))
        per_unit = seconds * ROUTED_PER_S / max(units, 1)
    else:
        statuses = registry.forwarding
        inlets = {node: endpoint(statuses[node]["listen"]) for node in rates}
        outlets = {node: endpoint(statuses[node]["deliver"]) for node in sinks}
        per_unit = seconds * RELAYED_PER_S / max(sum(flows_of(reports).values()), units, 1)
    if per_unit > 1:
        per_unit = round(per_unit)  # so that every unit is the same number of packets
    quotas = {node: round(rate * per_unit) for node, rate in rates.items()}

    packets = _Packets(testbed)
    with ExitStack() as listening:
        for sink in sinks:
            packets.listen(sink, outlets[sink], listening)
        await packets.send(quotas, inlets, seconds)
        await packets.wait()
    after = await _forwarded(testbed)
    own = packets.left if kernel else Counter()  # the kernel counts only others' as forwarded
    return Traffic(
        sent=packets.sent.total(),
        delivered=len(packets.arrived),
        forwarded={node: count - before.get(node, 0) + own[node] for node, count in after.items()},
    )


class _Packets:
    """Numbered packets, so that a duplicate or a stray is not taken for an arrival."""

    def __init__(self, testbed: RealTestbed) -> None:
        self.sent: Counter[str] = Counter()
        self.left: Counter[str] = Counter()  # those that the source's kernel had a route for
        self.arrived: set[bytes] = set()
        self._testbed = testbed
        self._mark = os.urandom(8)
        self._number = 0

    def listen(self, sink: str, address: Address, stack: ExitStack) -> None:
        with self._testbed.inside(sink):
            sock = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, True)  # sinks may share a host
        try:
            sock.bind(address)
        except OSError as error:
            raise FairhopError(f"cannot receive on port {address[1]}: {error.strerror}") from None
        loop = asyncio.get_running_loop()
        loop.add_reader(sock, self._receive, sock)
        stack.callback(loop.remove_reader, sock)

    async def send(
        self, quotas: Mapping[str, int], inlets: Mapping[str, Address], seconds: float
    ) -> None:
        start, ticks = time.monotonic(), max(1, ceil(seconds / TICK_S))
        for tick in range(1, ticks + 1):
            for node, quota in quotas.items():
                due = quota * tick // ticks - quota * (tick - 1) // ticks
                if due and node not in self._testbed.faults.dead:
                    with self._testbed.inside(node):
                        for _ in range(due):
                            self._send(node, inlets[node])
            await asyncio.sleep(max(0, start + seconds * tick / ticks - time.monotonic()))

    async def wait(self) -> None:
        count, heard_at = 0, time.monotonic()
        while count < self.sent.total() and time.monotonic() < heard_at + QUIET_S:
            await asyncio.sleep(TICK_S)
            if len(self.arrived) > count:
                count, heard_at = len(self.arrived), time.monotonic()

    def _send(self, node: str, address: Address) -> None:
        self._number += 1
        self.sent[node] += 1
        # A new socket has a new port, which makes each packet a flow of its own to the hash.
        with socket.socket(type=socket.SOCK_DGRAM) as sock, suppress(OSError):
            sock.connect(address)  # so that the kernel treats it as it would a TCP connection
            sock.send(self._mark + self._number.to_bytes(_NUMBER))
            self.left[node] += 1

    def _receive(self, sock: socket.socket) -> None:
        with suppress(BlockingIOError):
            while True:
                packet = sock.recv(2048)
                if packet[:-_NUMBER].endswith(self._mark):
                    self.arrived.add(packet[-_NUMBER:])


async def _forwarded(testbed: RealTestbed) -> dict[str, int]:
    registry = testbed.coordinator.registry
    await registry.refresh()
    live = [node for node in registry.reports if node not in testbed.faults.dead]
    if testbed.options.forwarding == "udp":
        return {node: registry.forwarding[node]["forwarded"] for node in live}
    return {node: _forwarded_by_kernel(testbed, node) for node in live}


def _forwarded_by_kernel(testbed: RealTestbed, node: str) -> int:
    with testbed.inside(node):
        names, values = Path("/proc/thread-self/net/snmp").read_text().splitlines()[:2]
    return int(values.split()[names.split().index("ForwDatagrams")])


def _spare_port() -> int:
    """A free port below those that the kernel hands out, so that no agent gets it meanwhile."""
    for port in random.sample(range(20_000, 32_000), 100):
        with socket.socket(type=socket.SOCK_DGRAM) as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise FairhopError("no UDP port between 20000 and 32000 is free")
