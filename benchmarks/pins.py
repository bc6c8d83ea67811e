"""Forwarding speed and memory with pins against without, at 10,000 connections.

A source, a relay and a gateway run agents, once as they are and once with `--mark-mask 0`. The
kernel carries a datagram across all three within the call that sends it, so this process's CPU time
is the whole cost. Turns on the two meshes alternate, and each uses every connection once.

- Datagrams: each connection sends one and gets one back. All three nodes pin.
- TCP: beside those, 100 more download 64 kB at a time. The kernel moves that in batches of
  packets, as it does with network cards that offload.
- The relay alone: ready-made frames are put on its link, and the gateway drops them on arrival.
  The time of frames that the relay ignores is taken off.

All are also measured against hosts that track connections anyway, as any with NAT or a stateful
firewall does.
"""

import asyncio
import socket
import struct
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from itertools import pairwise, product
from pathlib import Path
from statistics import median

from agent.common import loop
from agent.common.errors import FairhopError
from benchmarks.harness.agents import Agents
from benchmarks.harness.row import Row
from benchmarks.harness.usage import memory_mib
from coordinator.testbed.netns.mesh import SERVICE_ADDRESS
from coordinator.topology.model import LinkSpec, NodeSpec, Topology

LINE = Topology(
    nodes=(NodeSpec(id="source", rate=1), NodeSpec(id="relay"), NodeSpec(id="gw", sink=True)),
    links=tuple(LinkSpec(source=a, target=b) for a, b in pairwise(["source", "relay", "gw"])),
)
PAYLOAD = bytes(1400)
DOWNLOAD = bytes(64_000)
TURNS = 5  # in each run
TARGET = 0.8
_DOWNLOADS = 20  # of each TCP connection in a turn
_FIRST_PORT = 20_000
_TRACKING = "chain c { type filter hook forward priority 0; ct state invalid drop; }"
_DROPPING = "chain c { type filter hook prerouting priority -400; udp dport >= 20000 drop; }"


def measure(args: Namespace) -> Iterator[Row]:
    yield from loop.run(_rows(10 if args.quick else 100, TURNS * args.runs))


async def _rows(ports: int, turns: int) -> list[Row]:
    with ExitStack() as stack:
        off = ["--mark-mask=0"]
        lines = [_Line(stack, ports, flags) for flags in ([], off, off)]
        pinned, plain, tracking = lines
        for node in LINE.nodes:
            tracking.add_table(node.id, "tracking", _TRACKING)
        for line in lines:
            await line.start()

        def speeds(
            what: str, turn: Callable[[_Line], float], unit: str = "k packets/s"
        ) -> list[Row]:
            samples = zip(*([turn(line) for line in lines] for _ in range(turns)), strict=True)
            ours, bare, tracked = (1e-3 / median(seconds) for seconds in samples)
            return [
                Row(what, ours, unit, bare, "no pins", min_ratio=TARGET),
                Row(f"{what}, with tracking", ours, unit, tracked, "no pins"),
            ]

        rows = speeds("datagrams", _Line.echo)
        if (tracked := pinned.tracked()) < ports**2:
            raise FairhopError(f"the relay has pinned {tracked} of {ports**2} connections")
        memory = pinned.memory_mib(), plain.memory_mib()
        for line in lines:
            line.connect()
        rows += speeds("TCP", _Line.download, "MB/s")
        for line in lines:
            line.add_table("gw", "dropping", _DROPPING)
        rows += speeds("the relay alone", _Line.relay)
        what = "the relay's agent and tracked connections"
        return [*rows, Row(what, memory[0], "MiB", memory[1], "no pins", max_ratio=1 / TARGET)]


class _Line:
    """Each of so many ports of the source has a connection to each of as many of the gateway."""

    def __init__(self, stack: ExitStack, ports: int, flags: list[str]) -> None:
        self._agents = stack.enter_context(closing(Agents(LINE, 1.0, flags)))
        self._stack = stack
        self._streams: list[tuple[socket.socket, socket.socket]] = []  # each with both its ends
        mesh, self._ports = self._agents.mesh, range(_FIRST_PORT, _FIRST_PORT + ports)

        def bound(node: str, address: str, port: int) -> socket.socket:
            with mesh[node].entered():
                sock = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 5, 0))
            sock.bind((address, port))
            return sock

        self._own = mesh["source"].own_address[4]
        self._clients = [bound("source", self._own, port) for port in self._ports]
        self._servers = {port: bound("gw", SERVICE_ADDRESS[4], port) for port in self._ports}
        with mesh["source"].entered():
            self._wire = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
            self._wire.bind((mesh["relay"].interface, 0))

    async def start(self) -> None:
        self._agents.start()
        await self._agents.optimum(60)
        await asyncio.sleep(0.5)  # for the source's address to reach the gateway

    def add_table(self, node: str, name: str, chain: str) -> None:
        self._agents.mesh[node].run("nft", "-f", "-", stdin=f"table ip {name} {{\n{chain}\n}}\n")

    def echo(self) -> float:
        """Seconds for each packet."""
        began = time.thread_time()
        try:
            for client, (port, server) in product(self._clients, self._servers.items()):
                client.sendto(PAYLOAD, (SERVICE_ADDRESS[4], port))
                server.sendto(*server.recvfrom(2000))
                client.recv(2000)
        except OSError as error:
            raise FairhopError(f"a datagram was lost: {error.strerror}") from None
        return (time.thread_time() - began) / (2 * len(self._ports) ** 2)

    def connect(self) -> None:
        mesh, keep = self._agents.mesh, self._stack.enter_context
        with mesh["gw"].entered():
            listener = keep(socket.create_server((SERVICE_ADDRESS[4], _FIRST_PORT)))
        with mesh["source"].entered():
            for _ in self._ports:
                client = keep(socket.create_connection(listener.getsockname(), timeout=5))
                self._streams.append((client, keep(listener.accept()[0])))

    def download(self) -> float:
        """Seconds for each kB."""
        began = time.thread_time()
        for client, server in self._streams * _DOWNLOADS:
            server.sendall(DOWNLOAD)
            missing = len(DOWNLOAD)
            while missing:
                missing -= len(client.recv(missing))
        size = len(self._streams) * _DOWNLOADS * len(DOWNLOAD)
        return (time.thread_time() - began) / (size / 1000)

    def relay(self) -> float:
        """Seconds for each packet."""
        mesh, seconds = self._agents.mesh, []
        for receiver in "relay", "gw":
            macs = bytes.fromhex((mesh[receiver].mac + mesh["source"].mac).replace(":", ""))
            frames = [macs + self._packet(*ports) for ports in product(self._ports, repeat=2)]
            send, began = self._wire.send, time.thread_time()
            for frame in frames:
                send(frame)
            seconds.append((time.thread_time() - began) / len(frames))
        return max(seconds[0] - seconds[1], 1e-9)

    def tracked(self) -> int:
        with self._agents.mesh["relay"].entered():
            return int(Path("/proc/sys/net/netfilter/nf_conntrack_count").read_text())

    def memory_mib(self) -> float:
        slabs = (line.split() for line in Path("/proc/slabinfo").read_text().splitlines())
        size = next((int(slab[3]) for slab in slabs if slab[0] == "nf_conntrack"), 256)
        resident = memory_mib(self._agents.processes["relay"].pid, "VmRSS")
        return resident + self.tracked() * size / 2**20

    def _packet(self, source_port: int, port: int) -> bytes:
        """From the frame's type on. UDP's checksum may be left out."""
        addresses = socket.inet_aton(self._own) + socket.inet_aton(SERVICE_ADDRESS[4])
        start = struct.pack("!HHIBB", 0x4500, 28 + len(PAYLOAD), 0, 64, socket.IPPROTO_UDP)
        checksum = -sum(struct.unpack("!9H", start + addresses)) % 0xFFFF
        udp = struct.pack("!4H", source_port, port, 8 + len(PAYLOAD), 0)
        return b"\x08\x00" + start + checksum.to_bytes(2) + addresses + udp + PAYLOAD
