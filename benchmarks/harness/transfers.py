"""Short TCP transfers between the nodes of a mesh and its sinks, over radios of limited speed."""

import asyncio
import random
import socket
import struct
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Literal, NamedTuple

from coordinator.testbed.netns.mesh import SERVICE_ADDRESS, Host, Mesh

RADIO_BITS_S = 8_000_000
QUEUE_MS = 50
SIZE = 40_000  # bytes of one transfer
DEADLINE_S = 2.0

Direction = Literal["up", "down"]


class _Service(NamedTuple):
    port: int
    question: int  # bytes
    answer: int


_SERVICES = {"up": _Service(81, SIZE, 1), "down": _Service(82, 1, SIZE), "ping": _Service(83, 1, 1)}
_ABORT = struct.pack("ii", 1, 0)  # SO_LINGER, so that a late transfer leaves nothing behind


def fit_radio(host: Host) -> None:
    """All that the host sends, to any neighbour, passes one queue."""
    host.ip(["link add radio type ifb", "link set radio up"])
    lines = [f"qdisc add dev radio root tbf rate {RADIO_BITS_S} burst 4k latency {QUEUE_MS}ms"]
    for other in host.neighbours:
        divert = "u32 match u32 0 0 action mirred egress redirect dev radio"
        lines.append(f"qdisc add dev {other.interface} clsact")
        lines.append(f"filter add dev {other.interface} egress protocol all {divert}")
    host.run("tc", "-batch", "-", stdin="\n".join(lines) + "\n")


class Transfers:
    """Every sink has its own server, so a connection that moves to another breaks."""

    def __init__(self, mesh: Mesh, sinks: Sequence[str]) -> None:
        self._mesh, self._sinks = mesh, sinks
        self._sources = [node for node in mesh.hosts if node not in sinks]
        self._servers: list[asyncio.Server] = []
        for host in mesh.hosts.values():  # one packet at a time, as on the air
            host.ip(f"link set {other.interface} gso_max_segs 1" for other in host.neighbours)

    async def open(self) -> None:
        for sink in self._sinks:
            for service in _SERVICES.values():
                with self._mesh[sink].entered():
                    listener = socket.create_server((SERVICE_ADDRESS[4], service.port))
                server = asyncio.get_running_loop().create_server(
                    partial(_Server, service),
                    sock=listener,
                    backlog=1024,
                )
                self._servers.append(await server)

    def close(self) -> None:
        for server in self._servers:
            server.close()

    async def all_online(self) -> bool:
        pings = (self._transfer(node, _SERVICES["ping"]) for node in self._sources)
        return all(await asyncio.gather(*pings))

    async def carries(
        self, direction: Direction, bits_s: float, seconds: float, late: float
    ) -> bool:
        """Whether at most the share `late` misses the deadline, at this much for each node.

        Each node starts its transfers at an even pace, from a random moment on.
        """
        loop, rng, gap_s = asyncio.get_running_loop(), random.Random(0), 8 * SIZE / bits_s
        starts = sorted(
            (at, node)
            for node in self._sources
            for first in [rng.uniform(0, gap_s)]
            for turn in range(int(seconds / gap_s) + 1)
            if (at := first + turn * gap_s) < seconds
        )
        began, spare = loop.time(), int(late * len(starts))

        async def one(node: str) -> None:
            nonlocal spare
            on_time = await self._transfer(node, _SERVICES[direction])
            spare -= not on_time

        async with asyncio.TaskGroup() as running:
            for at, node in starts:
                await asyncio.sleep(began + at - loop.time())
                if spare < 0:
                    break
                running.create_task(one(node))
        return spare >= 0

    async def _transfer(self, node: str, service: _Service) -> bool:
        loop, host = asyncio.get_running_loop(), self._mesh[node]
        with host.entered():
            sock = socket.socket()
        with sock, suppress(OSError):  # which a timeout is too
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _ABORT)
            sock.bind((host.own_address[4], 0))
            async with asyncio.timeout(DEADLINE_S):
                await loop.sock_connect(sock, (SERVICE_ADDRESS[4], service.port))
                await loop.sock_sendall(sock, bytes(service.question))
                missing = service.answer
                while missing and (data := await loop.sock_recv(sock, missing)):
                    missing -= len(data)
                return not missing
        return False


class _Server(asyncio.Protocol):
    def __init__(self, service: _Service) -> None:
        self._missing, self._answer = service.question, service.answer

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: asyncio.Transport = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        self._missing -= len(data)
        if not self._missing:
            self._transport.write(bytes(self._answer))
