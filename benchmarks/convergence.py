"""How soon the routes in use come near the optimum, and how soon it is proven.

Cold starts in the simulator, with links of 10 ms, on several networks of each kind. Routes are
*near* once splitting every unit along them stays within 5% of the optimum. Times are link delays.
"""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import NamedTuple

from benchmarks.harness.row import Row
from benchmarks.harness.simulated import settle
from coordinator.analysis.carried import Yardstick
from coordinator.analysis.central import verify
from coordinator.experiments.parallel import running
from coordinator.testbed.base import Options
from coordinator.testbed.sim.simulation import BASE_DELAY_S, Simulation
from coordinator.topology.generate import field, grid
from coordinator.topology.model import Topology

DELAY_S = 0.01
NEAR = 0.05
NETWORKS_A_RUN = 3


class _Kind(NamedTuple):
    draw: Callable[..., Topology]
    jitter_s: float = 0  # the mean delay stays the same


_KINDS = {
    "50 nodes": _Kind(partial(field, 50)),
    "50 nodes, delays of 5 to 15 ms": _Kind(partial(field, 50), jitter_s=0.01),
    "50 nodes, hop counts": _Kind(partial(field, 50, costs=(1, 1), alpha=2)),
    "50 nodes, 15 sources at rate 500": _Kind(partial(field, 50, sources=15, rate=500)),
    "7x7 grid, 2 sinks": _Kind(partial(grid, 7, 7, 2, alpha=2)),
    "150 nodes, 3 sinks": _Kind(partial(field, 150, 3, alpha=2)),
}


def measure(args: Namespace) -> Iterator[Row]:
    for name in list(_KINDS)[:1] if args.quick else _KINDS:
        seeds = range(1 if args.quick else NETWORKS_A_RUN * args.runs)
        with running(partial(_start, name), seeds) as results:
            starts = list(results)
        for key, unit in ("near", "delays"), ("proof", "delays"), ("datagrams a node", ""):
            values = [start[key] for start in starts]
            details = {"samples": values}
            yield Row(f"{name}: {key}", median(values), unit, max(values), "worst", details=details)


def _start(name: str, seed: int) -> dict[str, float]:
    draw, jitter_s = _KINDS[name]
    topology, delay_s = draw(seed=seed), DELAY_S - BASE_DELAY_S - jitter_s / 2
    options = Options(delay_ms=1000 * delay_s, jitter_ms=1000 * jitter_s, seed=seed)
    simulation, yardstick = Simulation(topology, options), Yardstick(topology)
    near: list[float] = []  # the moments at which routes changed, since they were last far

    def judge(_: str) -> None:
        if yardstick.gap({name: node.routes for name, node in simulation.nodes.items()}) <= NEAR:
            near.append(simulation.now)
        else:
            near.clear()

    simulation.on_routes = judge
    simulation.start_all()
    settle(simulation)
    verify(topology, simulation.flows())
    return {
        "near": near[0] / DELAY_S,
        "proof": simulation.changed_at / DELAY_S,
        "datagrams a node": simulation.counters().datagrams / len(topology.nodes),
    }
