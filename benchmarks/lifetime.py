"""The life until the first battery is empty, as a share of the longest that any routing could give.

On random fields at alpha 2, in the simulator. They take turns in four kinds: all nodes or 30% are
sources, and the batteries are equal or from 30 to 100% of the largest.
"""

import random
from argparse import Namespace, _ArgumentGroup
from collections.abc import Iterator
from functools import partial
from statistics import fmean

from agent.common.errors import FairhopError
from benchmarks.harness.row import Row
from coordinator.experiments.lifetime.bound import can_bound, longest_life
from coordinator.experiments.lifetime.drain import Lives, drain
from coordinator.experiments.parallel import running
from coordinator.topology.generate import field

TARGET = 0.97


def add_arguments(parser: _ArgumentGroup) -> None:
    parser.add_argument("--fields", type=int, default=50, metavar="N", help="(default 50)")
    parser.add_argument("--field-nodes", type=int, default=20, metavar="N", help="(default 20)")


def measure(args: Namespace) -> Iterator[Row]:
    if not can_bound():
        raise FairhopError("needs OR-Tools")
    fields, nodes = (1, 5) if args.quick else (args.fields, args.field_nodes)
    with running(partial(_live, nodes), range(fields)) as results:
        found = list(results)
    for key in "minimum_cost", "fixed_weights", "battery_aware":
        shares = [getattr(lives, key).seconds / bound_s for lives, bound_s in found]
        costs = [getattr(k, key).route_cost / k.minimum_cost.route_cost for k, _ in found]
        what, target = key.replace("_", " "), TARGET if key == "battery_aware" else None
        yield Row(f"{what}: life, mean", fmean(shares), details={"shares": shares})
        yield Row(f"{what}: life, worst", min(shares), min_value=target)
        yield Row(f"{what}: route cost against minimum", fmean(costs))
    rebalancing = fmean(lives.rebalancing_bytes for lives, _ in found) / nodes
    start = fmean(lives.start_bytes for lives, _ in found) / nodes
    yield Row("control bytes a node to rebalance", rebalancing, "", start, "a cold start")


def _live(nodes: int, seed: int) -> tuple[Lives, float]:
    rng, uneven = random.Random(seed), seed & 2
    topology = field(nodes, seed=seed, alpha=2, sources=nodes * 3 // 10 if seed & 1 else None)
    powered = [
        n
        if n.sink
        else n.model_copy(update={"energy": 1e5 * (rng.uniform(0.3, 1) if uneven else 1)})
        for n in topology.nodes
    ]
    topology = topology.model_copy(update={"nodes": tuple(powered)})
    lives = drain(topology, seed)
    bound_s = longest_life(topology, lives.minimum_cost.seconds)
    if bound_s is None:
        raise FairhopError(f"field {seed} has no bound")
    return lives, bound_s
