"""From the death of the busiest relay until every source has a route, on fields of 50 nodes.

Each field is run once by each daemon, set up as in the `babeld` benchmark, whose options count here
too. The relay is the one that the daemon's own routes load most, of those with a way round them. It
dies at a random point between two hellos. The time ends when the kernels' tables lead from every
source to a sink.
"""

import asyncio
import sys
from argparse import Namespace, _ArgumentGroup
from collections.abc import Iterator
from contextlib import closing
from statistics import median

from agent.common import loop
from benchmarks.harness import babel
from benchmarks.harness.agents import Agents
from benchmarks.harness.observer import Observer
from benchmarks.harness.outage import TIMEOUT_S, repaired_s
from benchmarks.harness.row import Row
from coordinator.topology import load
from coordinator.topology.generate import field
from coordinator.topology.model import Topology

TARGET = 0.7


def add_arguments(parser: _ArgumentGroup) -> None:
    parser.add_argument("--outages", type=int, default=10, metavar="N", help="fields (default 10)")


def measure(args: Namespace) -> Iterator[Row]:
    peer = babel.version()
    fields, nodes, hello_s = (1, 14, 0.25) if args.quick else (args.outages, 50, 1.0)
    topologies = [load(path).topology for path in args.topology or ()]
    topologies = topologies or [field(nodes, seed=seed) for seed in range(1, fields + 1)]
    ours, theirs = [], []
    for number, topology in enumerate(topologies, 1):
        print(f"  network {number} of {len(topologies)}", file=sys.stderr)
        ours.append(loop.run(_fairhop(topology, hello_s)))
        theirs.append(loop.run(_babeld(topology, hello_s, args.babeld_config)))
    samples = {"samples": ours, "peer_samples": theirs}
    yield Row("median", median(ours), "s", median(theirs), peer, TARGET, details=samples)
    yield Row("each daemon's longest", max(ours), "s", max(theirs), peer)
    mine, other = max(zip(ours, theirs, strict=True), key=lambda pair: pair[0] - pair[1])
    yield Row("the network on which fairhop compares worst", mine, "s", other, peer)


async def _fairhop(topology: Topology, hello_s: float) -> float:
    with closing(Agents(topology, hello_s)) as agents, closing(Observer(agents.mesh)) as observer:
        agents.start()
        await observer.up_at(TIMEOUT_S)
        await agents.optimum(TIMEOUT_S)
        await asyncio.sleep(2 * hello_s)  # for the routes back
        return await repaired_s(agents, observer, hello_s)


async def _babeld(topology: Topology, hello_s: float, statements: list[str]) -> float:
    with (
        closing(babel.Babel(topology, hello_s, statements)) as daemons,
        closing(Observer(daemons.mesh)) as observer,
    ):
        await observer.routed_s(topology, daemons.start(), TIMEOUT_S)
        await asyncio.sleep(babel.REST_HELLOS * hello_s)
        return await repaired_s(daemons, observer, hello_s)
