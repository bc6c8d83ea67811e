"""The memory and idle CPU of one agent, in each way of forwarding.

The agents measured are those with the median and the most neighbours in the paper's field. They
run as `python -m agent`, so they share no memory with the rest.
"""

import asyncio
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence

from agent.common import loop
from benchmarks.harness.networks import optimum
from benchmarks.harness.row import Row
from benchmarks.harness.usage import cpu_s, memory_mib
from coordinator.testbed.base import Options
from coordinator.testbed.netns import NetnsTestbed
from coordinator.testbed.processes import ProcessTestbed
from coordinator.topology.generate import field
from coordinator.topology.model import Topology

IDLE_S = 10  # an agent reports to the coordinator once in this time


class _Loopback(ProcessTestbed):
    def __init__(self, topology: Topology, options: Options) -> None:
        super().__init__(topology, options)
        self.degrees = {node: len(table.neighbours) for node, table in topology.tables().items()}
        self.measured: dict[str, subprocess.Popen[bytes]] = {}

    async def _launch(self, nodes: Sequence[str]) -> None:
        ranked = sorted(nodes, key=self.degrees.__getitem__)
        for node in ranked[len(ranked) // 2], ranked[-1]:
            settings = self._config(node) | dict(self._placement(node).settings)
            flags = [
                f"--{name.replace('_', '-')}" + ("" if item is True else f"={item}")
                for name, value in settings.items()
                for item in (value if isinstance(value, list) else [value])
                if item is not False and item is not None
            ]
            with self.inside(node):
                self.measured[node] = subprocess.Popen([sys.executable, "-m", "agent", *flags])
        await super()._launch([node for node in nodes if node not in self.measured])

    async def _remove(self) -> None:
        for process in self.measured.values():
            process.kill()
            process.wait()
        await super()._remove()


class _Namespaces(NetnsTestbed, _Loopback):
    pass


def measure(args: Namespace) -> Iterator[Row]:
    topology = field(5 if args.quick else 50)
    for name, kind, options in (
        ("no forwarding", _Loopback, Options()),
        ("UDP relay", _Loopback, Options(forwarding="udp")),
        ("kernel routes", _Namespaces, Options(forwarding="kernel")),
    ):
        idle_s = 1 if args.quick else IDLE_S * args.runs
        yield from loop.run(_rows(name, kind(topology, options), idle_s))


async def _rows(name: str, testbed: _Loopback, idle_s: float) -> list[Row]:
    async with testbed:
        await optimum(testbed)
        await asyncio.sleep(idle_s / 10)  # for the last reports
        pids = {node: process.pid for node, process in testbed.measured.items()}
        began, before = time.monotonic(), {node: cpu_s(pid) for node, pid in pids.items()}
        await asyncio.sleep(idle_s)
        rows = [
            Row(
                f"{name}: idle CPU with {testbed.degrees[node]} neighbours",
                100 * (cpu_s(pid) - before[node]) / (time.monotonic() - began),
                "% of a core",
                max_value=0.3,
            )
            for node, pid in pids.items()
        ]
        peak_mib = max(memory_mib(pid, "VmHWM") for pid in pids.values())
        return [Row(f"{name}: peak resident memory", peak_mib, "MiB", max_value=40), *rows]
