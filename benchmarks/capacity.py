"""The most traffic a node that a mesh carries with 99% of transfers on time, beside babeld.

Each random field has 28 nodes with radios of 8 Mbit/s and two gateways without a limit. Every node
moves files of 40 kB at the same pace, up or down, each over a new TCP connection, and a transfer is
on time within 2 s. Bisection finds the highest pace that holds for `--level-seconds`, in steps of
5% of the max-flow bound. The bound counts payload alone, so headers and acknowledgements put about
7% of it out of reach.

Both daemons run at once, on two copies of the mesh, with equal link costs and 1 s hellos. fairhop
has alpha 3 and the same rate on every node.
"""

import asyncio
import sys
import time
from argparse import Namespace, _ArgumentGroup
from collections.abc import Iterator
from contextlib import closing
from statistics import median
from typing import get_args

import networkx as nx

from agent.common import loop
from agent.common.errors import FairhopError
from benchmarks.harness import babel
from benchmarks.harness.agents import Agents
from benchmarks.harness.daemons import Daemons
from benchmarks.harness.row import Row
from benchmarks.harness.transfers import RADIO_BITS_S, Direction, Transfers, fit_radio
from coordinator.topology.generate import field
from coordinator.topology.model import Topology

Shares = dict[Direction, float]  # of the bound

LATE = 0.01
STEPS = 20  # up to the bound
TARGET = 0.75
TIMEOUT_S = 120
REST_HELLOS = 8  # once every node is online, until babeld has found its best routes


def add_arguments(parser: _ArgumentGroup) -> None:
    parser.add_argument(
        "--mesh-seed",
        action="append",
        type=int,
        metavar="N",
        help="measure this random field, not those from 1 to 5 (repeatable)",
    )
    parser.add_argument(
        "--level-seconds", type=float, default=10, metavar="S", help="of each pace (default 10)"
    )


def measure(args: Namespace) -> Iterator[Row]:
    peer = babel.version()
    results = []
    for seed in args.mesh_seed or range(1, 2 if args.quick else 6):
        print(f"  mesh {seed}", file=sys.stderr)
        nodes, sinks = (5, 1) if args.quick else (28, 2)
        topology = field(nodes, sinks, seed=seed, rate=4, costs=(1, 1), alpha=3)
        ours, theirs = loop.run(_compare(topology, args))
        results.append((ours, theirs))
        for direction in ours:
            most, what = bound(topology, direction) / 1e6, f"mesh {seed}, {direction}"
            yield Row(what, ours[direction] * most, "Mbit/s", theirs[direction] * most, peer)
            yield Row(f"{what}, against the bound", ours[direction] * most, "Mbit/s", most)
    for direction in get_args(Direction):
        shares, peers = ([result[k][direction] for result in results] for k in (0, 1))
        what = f"{direction}: share of the bound"
        yield Row(f"{what}, median", median(shares), "", median(peers), peer, min_value=TARGET)
        yield Row(f"{what}, worst mesh", min(shares), "", min(peers), peer)


def bound(topology: Topology, direction: Direction) -> float:
    """The most bits a second for each node that any routing could carry, by maximum flow.

    A node's own uploads pass its radio, and its own downloads do not.
    """
    sources = [node.id for node in topology.nodes if not node.sink]
    graph: nx.DiGraph[object] = nx.DiGraph()
    graph.add_edges_from((((n, "in"), (n, "out")) for n in sources), capacity=RADIO_BITS_S)
    graph.add_edges_from(((link.source, "out"), (link.target, "in")) for link in topology.links)
    graph.add_edges_from(((node.id, "in"), "sinks") for node in topology.nodes if node.sink)
    entry = "in" if direction == "up" else "out"
    low, high = 0, RADIO_BITS_S * len(sources)
    while high - low > 1000:
        bits_s = (low + high) // 2
        graph.add_edges_from((("sources", (n, entry)) for n in sources), capacity=bits_s)
        fits = nx.maximum_flow_value(graph, "sources", "sinks") == bits_s * len(sources)
        low, high = (bits_s, high) if fits else (low, bits_s)
    return low


async def _compare(topology: Topology, args: Namespace) -> tuple[Shares, Shares]:
    hello_s = 0.25 if args.quick else 1.0
    with (
        closing(Agents(topology, hello_s)) as agents,
        closing(babel.Babel(topology, hello_s, own_addresses=True)) as babeld,
    ):
        both = agents, babeld
        for daemons in both:
            for node in topology.nodes:
                if not node.sink:
                    fit_radio(daemons.mesh[node.id])
        sinks = [node.id for node in topology.nodes if node.sink]
        traffic = [Transfers(daemons.mesh, sinks) for daemons in both]
        try:
            await asyncio.gather(*map(_start, both, traffic, [hello_s] * 2))
            await agents.optimum(TIMEOUT_S)
            ours, theirs = await asyncio.gather(*(_search(topology, t, args) for t in traffic))
        finally:
            for transfers in traffic:
                transfers.close()
        for daemons in both:
            daemons.check()
        return ours, theirs


async def _start(daemons: Daemons, transfers: Transfers, hello_s: float) -> None:
    await transfers.open()
    began = daemons.start()
    while not await transfers.all_online():
        daemons.check()
        if time.monotonic() > began + TIMEOUT_S:
            raise FairhopError(f"not every node reaches a gateway after {TIMEOUT_S} s")
        await asyncio.sleep(hello_s)
    if isinstance(daemons, babel.Babel):
        await asyncio.sleep(REST_HELLOS * hello_s)


async def _search(topology: Topology, transfers: Transfers, args: Namespace) -> Shares:
    steps, seconds = (1, 0.3) if args.quick else (STEPS, args.level_seconds)
    shares = {}
    for direction in get_args(Direction):
        most = await asyncio.to_thread(bound, topology, direction)
        holds, fails = 0, steps + 1
        while fails - holds > 1:
            step = (holds + fails) // 2
            if await transfers.carries(direction, most * step / steps, seconds, LATE):
                holds = step
            else:
                fails = step
        shares[direction] = holds / steps
    return shares
