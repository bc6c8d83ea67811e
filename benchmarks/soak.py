"""The agents' memory over a bounded time of churn.

Nodes die, stop and return, links are cut and healed, and rates and costs change, each as soon as
the network has settled from the last. Half the nodes are never ended, and those are measured. The
first third of the time fills their caches and the allocator's pools.
"""

import random
import time
from argparse import Namespace, _ArgumentGroup
from collections.abc import Iterator
from itertools import cycle

from agent.common import loop
from benchmarks.harness.networks import optimum
from benchmarks.harness.row import Row
from benchmarks.harness.usage import memory_mib
from coordinator.analysis import central
from coordinator.testbed.base import Options
from coordinator.testbed.processes import ProcessTestbed
from coordinator.testbed.scenario import Step, play
from coordinator.topology.generate import field
from coordinator.topology.model import Topology

HELLO_S = 0.2  # short, to fit more faults into the time
ONE_PERCENT = 1.01  # the allocator moves by a few pages either way


def add_arguments(parser: _ArgumentGroup) -> None:
    parser.add_argument("--soak", type=float, default=180, metavar="S", help="(default 180)")


def measure(args: Namespace) -> Iterator[Row]:
    topology, seconds = (field(5), 1) if args.quick else (field(20), args.soak)
    yield loop.run(_soak(topology, seconds))


async def _soak(topology: Topology, seconds: float) -> Row:
    mortal = [node.id for node in topology.nodes if not node.sink][::2]
    testbed = ProcessTestbed(topology, Options(hello_s=HELLO_S))
    async with testbed:
        await optimum(testbed)
        pids = [pid for node, pid in testbed.pids.items() if node not in mortal]
        series: list[tuple[float, list[float]]] = []
        began = time.monotonic()
        for step in _churn(topology, mortal):
            await play(Step.model_validate(step), testbed)
            snapshot = await optimum(testbed)
            central.verify(snapshot.topology, snapshot.flows)
            series.append((time.monotonic() - began, [memory_mib(p, "RssAnon") for p in pids]))
            if series[-1][0] >= seconds and len(series) >= 3:
                break
    warm, last = series[len(series) // 3][1], series[-1][1]
    before, after = max(zip(warm, last, strict=True), key=lambda pair: pair[1] / pair[0])
    return Row(
        f"heap of the agent that grew most, after {len(series):,} verified changes",
        after,
        "MiB",
        before,
        "after a third of them",
        max_ratio=ONE_PERCENT,
        details={"seconds_and_heaps_mib": series},
    )


def _churn(topology: Topology, mortal: list[str]) -> Iterator[dict[str, object]]:
    rng = random.Random(0)
    sources = [node.id for node in topology.nodes if node.rate]
    for ending in cycle(("kill", "stop")):
        node, link = rng.choice(mortal), rng.choice(topology.links)
        pair = (link.source, link.target)
        yield {ending: node}
        yield {"set": {"node": rng.choice(sources), "rate": rng.randint(0, 4)}}
        yield {"cut": pair}
        yield {"start": node}
        yield {"set": {"link": pair, "cost": rng.uniform(1, 3)}}
        yield {"heal": pair}
