"""Drains the batteries under the real agents, until the first is empty.

Flows stand still between changes of weight, so the simulator runs only while the agents rebalance,
and that takes no time on the batteries' clock. All nodes read their batteries at the same moments:
whenever one has lost a set share of what it had left.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from agent.common.errors import FairhopError, InputError
from agent.model.battery import EMPTY, Gauge
from coordinator.analysis.central import minimum_cost
from coordinator.analysis.metrics import measure
from coordinator.testbed.base import Options
from coordinator.testbed.sim.simulation import Simulation
from coordinator.topology.flows import Flows, totals
from coordinator.topology.model import Topology

DEFAULT_ENERGY = 100_000.0
READ_SHARE = 0.3  # more frequent readings take longer to simulate, and add little life
_PATIENCE_S = 600  # virtual, for one rebalancing


class Period(NamedTuple):
    seconds: float
    flows: Flows
    charges: dict[str, float]  # at its end, from 0 to 1


class Life(NamedTuple):
    """Until the first battery is empty. Infinite if none is ever drained."""

    seconds: float
    route_cost: float  # the mean over that time
    first_empty: str | None


class Lives(NamedTuple):
    minimum_cost: Life
    fixed_weights: Life
    battery_aware: Life
    schedule: list[Period]
    start_bytes: int  # of control traffic, to the first optimum
    rebalancing_bytes: int


def prepared(topology: Topology) -> tuple[Topology, list[str]]:
    """With batteries, and only the units that can be delivered; and a note of each such change."""
    notes, nodes = [], list(topology.nodes)
    if all(node.energy is None for node in nodes):
        notes.append(f"no node has an energy, so every ordinary node gets {DEFAULT_ENERGY:,.0f}")
        nodes = [n if n.sink else n.model_copy(update={"energy": DEFAULT_ENERGY}) for n in nodes]
    if unrouted := measure(topology, minimum_cost(topology)).unrouted:
        notes.append(f"units that cannot be delivered are left out: {sum(unrouted.values()):,}")
        nodes = [n.model_copy(update={"rate": n.rate - unrouted.get(n.id, 0)}) for n in nodes]
    if not topology.w:
        notes.append("w is 0, so weights count for nothing, and the charges neither")
    return topology.model_copy(update={"nodes": tuple(nodes)}), notes


def drain(topology: Topology, seed: int = 0, watch: Callable[[float], None] | None = None) -> Lives:
    """`watch` is told what share of the work is done."""
    full = {node.id: node.energy for node in topology.nodes if node.energy is not None}
    cheapest = _steady(topology, minimum_cost(topology), full)
    if cheapest.first_empty is None:
        raise InputError("no battery is ever drained: no node with an energy sends, or idles")
    sim = Simulation(topology, Options(seed=seed))
    sim.start_all()
    fixed = _steady(topology, _settled(sim), full)
    start_bytes = sim.counters().bytes

    gauges = {name: Gauge(energy / max(full.values())) for name, energy in full.items()}
    left, schedule = dict(full), list[Period]()
    while True:
        sim.change(_weighed(topology, gauges))
        flows = _settled(sim)
        rest, use = _steady(topology, flows, left), _use(topology, flows)
        if rest.first_empty is None:  # mains-powered nodes have taken over
            life = rest
            break
        last = left[rest.first_empty] <= EMPTY * full[rest.first_empty]
        seconds = rest.seconds * (1 if last else READ_SHARE)
        left = {name: max(0.0, energy - seconds * use[name]) for name, energy in left.items()}
        charges = {name: left[name] / full[name] for name in full}
        schedule.append(Period(seconds, flows, charges))
        if last:
            lived = sum(period.seconds for period in schedule)
            cost = sum(p.seconds * measure(topology, p.flows).total_cost for p in schedule)
            life = Life(lived, cost / lived, rest.first_empty)
            break
        for name, gauge in gauges.items():
            gauge.read(charges[name])
        if watch:
            watch(math.log(max(min(charges.values()), EMPTY), EMPTY))
    return Lives(cheapest, fixed, life, schedule, start_bytes, sim.counters().bytes - start_bytes)


def _settled(sim: Simulation) -> Flows:
    if not sim.settle(_PATIENCE_S):
        raise FairhopError(f"the agents did not settle: {sim.progress().waiting_for}")
    return sim.flows()


def _weighed(topology: Topology, gauges: Mapping[str, Gauge]) -> Topology:
    nodes = [
        node.model_copy(update={"weight": gauges[node.id].weigh(topology.settings(node)).weight})
        if node.id in gauges
        else node
        for node in topology.nodes
    ]
    return topology.model_copy(update={"nodes": tuple(nodes)})


def _use(topology: Topology, flows: Flows) -> dict[str, float]:
    """Each node's energy a second."""
    sent, received = totals(flows)
    return {
        node.id: sent[node.id] + node.receive_energy * received[node.id] + node.idle_energy
        for node in topology.nodes
    }


def _steady(topology: Topology, flows: Flows, left: Mapping[str, float]) -> Life:
    """The life if these flows never changed."""
    use = _use(topology, flows)
    lasts = [(energy / use[name], name) for name, energy in left.items() if use[name]]
    seconds, name = min(lasts, default=(math.inf, None))
    return Life(seconds, measure(topology, flows).total_cost, name)
