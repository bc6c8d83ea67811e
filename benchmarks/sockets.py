"""100 and 1,000 agents on real UDP sockets, up to the verified optimum.

The fields have constant density, a sink for every 50 nodes and the paper's 30% of sources. Each run
draws another. The agents share a process for each core, with the hellos `fairhop run` would choose.
"""

import os
import time
from argparse import Namespace
from collections.abc import Iterator
from statistics import median

from agent.common import loop
from benchmarks.harness.networks import optimum
from benchmarks.harness.row import Row
from benchmarks.harness.usage import cpu_s, memory_mib, parent
from coordinator.analysis import central
from coordinator.testbed.base import Options
from coordinator.testbed.choice import default_hello_s
from coordinator.testbed.processes import ProcessTestbed
from coordinator.topology.generate import field, line

NODES_A_SINK = 50


def measure(args: Namespace) -> Iterator[Row]:
    central.solve(line(2))  # loads the library, which is no part of its time
    sizes = (5, 20) if args.quick else (100, 1000)
    runs = {size: [loop.run(_run(size, seed)) for seed in range(args.runs)] for size in sizes}
    small, large = ({k: median(run[k] for run in runs[n]) for k in runs[n][0]} for n in sizes)
    for size, figures in zip(sizes, (small, large), strict=True):
        yield Row(
            f"{size:,} agents to the verified optimum",
            figures["optimal_s"],
            "s",
            figures["central_s"],
            "central solver",
            details={"samples": runs[size]},
        )
    each, fewer = f"a node of {sizes[1]:,}", f"of {sizes[0]:,}"
    for what, key, unit in ("datagrams", "datagrams", ""), ("CPU", "cpu_ms", "ms"):
        yield Row(f"{what} {each}", large[key], unit, small[key], fewer, max_ratio=2)
    yield Row(f"heap {each}", large["heap_kib"], "KiB", small["heap_kib"], fewer)


async def _run(size: int, seed: int) -> dict[str, float]:
    sinks = max(1, size // NODES_A_SINK)
    topology = field(size - sinks, sinks, sources=size * 3 // 10, seed=seed)
    hello_s = default_hello_s("processes", topology)
    testbed = ProcessTestbed(topology, Options(hello_s, processes=os.cpu_count()))
    async with testbed:
        snapshot = await optimum(testbed)
        pids = set(testbed.pids.values())
        cpu = sum(map(cpu_s, pids))
        # The process that they were forked from holds the interpreter and the modules alone.
        heap = sum(memory_mib(p, "RssAnon") - memory_mib(parent(p), "RssAnon") for p in pids)
    began = time.perf_counter()
    central.solve(topology)
    central_s = time.perf_counter() - began
    central.verify(topology, snapshot.flows)
    assert snapshot.outcome.optimal_s is not None
    return {
        "optimal_s": snapshot.outcome.optimal_s,
        "central_s": central_s,
        "datagrams": snapshot.outcome.counters.datagrams / size,
        "cpu_ms": 1000 * cpu / size,
        "heap_kib": 1024 * heap / size,
    }
