"""Packets a second through the relay, beside a bare uvloop UDP forwarder.

The relay is a whole agent in the middle of source, relay and sink, so it checks and signs every
packet. Either forwarder is frozen while a burst fills its queue and is then charged the CPU time
that it takes to empty it. That is its speed under full load, however slow the sender is.
"""

import argparse
import asyncio
import os
import signal
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from agent.common import loop
from agent.common.errors import FairhopError
from agent.config.forwarding import endpoint
from agent.forwarding.relay.forwarder import MAX_PAYLOAD
from benchmarks.harness.row import Row
from coordinator.testbed.base import Options
from coordinator.testbed.processes import ProcessTestbed
from coordinator.topology.model import LinkSpec, NodeSpec, Topology

BURST = 128  # fits the receive buffer of a stock kernel
FILL_S = 0.005  # for the source's agent to pass a burst on
PAYLOADS = (64, MAX_PAYLOAD)

BARE = """
import asyncio, socket, sys, uvloop

class Forwarder(asyncio.DatagramProtocol):
    def connection_made(self, transport):
        self.send, self.target = transport.sendto, ("127.0.0.1", int(sys.argv[1]))
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 21)
        print(transport.get_extra_info("sockname")[1], flush=True)

    def datagram_received(self, data, source):
        self.send(data, self.target)

async def main():
    await asyncio.get_running_loop().create_datagram_endpoint(Forwarder, ("127.0.0.1", 0))
    await asyncio.to_thread(sys.stdin.read)

uvloop.run(main())
"""


@dataclass(frozen=True, slots=True)
class Contender:
    pid: int
    inlet: tuple[str, int]


def measure(args: argparse.Namespace) -> Iterator[Row]:
    yield from loop.run(_compare(args.runs, bursts=5 if args.quick else 200))


async def _compare(runs: int, bursts: int) -> list[Row]:
    rows = []
    async with _relay() as (relay, outlet), _bare(outlet.getsockname()[1]) as bare:
        for size in PAYLOADS:
            speeds: dict[Contender, list[float]] = {relay: [], bare: []}
            for _ in range(runs):
                for forwarder, samples in speeds.items():
                    samples.append(await _speed(forwarder, outlet, bytes(size), bursts))
            rows.append(
                Row(
                    f"Relay speed, {size}-byte payloads",
                    median(speeds[relay]),
                    "packets/s",
                    peer=median(speeds[bare]),
                    peer_name="bare uvloop",
                    min_ratio=0.5,
                    details={"relay": speeds[relay], "bare": speeds[bare]},
                )
            )
    return rows


@asynccontextmanager
async def _relay() -> AsyncIterator[tuple[Contender, socket.socket]]:
    line = Topology(
        nodes=(NodeSpec(id="source", rate=1), NodeSpec(id="relay"), NodeSpec(id="sink", sink=True)),
        links=(LinkSpec(source="source", target="relay"), LinkSpec(source="relay", target="sink")),
    )
    testbed = ProcessTestbed(line, Options(forwarding="udp"))
    try:
        await testbed.open()
        if not (await testbed.settle(30)).progress.settled:
            raise FairhopError("the relay's three nodes did not settle")
        statuses = testbed.coordinator.registry.forwarding
        with socket.socket(type=socket.SOCK_DGRAM) as outlet:
            outlet.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 21)
            outlet.bind(endpoint(statuses["sink"]["deliver"]))
            outlet.settimeout(5)
            yield Contender(testbed.pids["relay"], endpoint(statuses["source"]["listen"])), outlet
    finally:
        await testbed.close()


@asynccontextmanager
async def _bare(target: int) -> AsyncIterator[Contender]:
    command = [sys.executable, "-c", BARE, str(target)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout
        if not (port := process.stdout.readline()):
            raise FairhopError("the bare forwarder did not start; it needs uvloop")
        yield Contender(process.pid, ("127.0.0.1", int(port)))


async def _speed(forwarder: Contender, outlet: socket.socket, payload: bytes, bursts: int) -> float:
    start_s = _cpu_s(forwarder.pid)
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for _ in range(bursts):
            os.kill(forwarder.pid, signal.SIGSTOP)
            try:
                for _ in range(BURST):
                    sender.sendto(payload, forwarder.inlet)
                await asyncio.sleep(FILL_S)
            finally:
                os.kill(forwarder.pid, signal.SIGCONT)
            try:
                for _ in range(BURST):
                    outlet.recv(2048)
            except TimeoutError:
                raise FairhopError("a forwarder lost packets") from None
    return bursts * BURST / (_cpu_s(forwarder.pid) - start_s)


def _cpu_s(pid: int) -> float:
    return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9
