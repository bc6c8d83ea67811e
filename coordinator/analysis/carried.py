"""What the routes in use would do with the nodes' units, at any moment of a convergence.

Each node splits all that it holds among its next hops by their weights, as it would packets. Units
are lost at a node with no route, on the way to a dead node, on a cut link and in a loop.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from coordinator.analysis.central import solve
from coordinator.analysis.metrics import Metrics, measure, penalty
from coordinator.topology.flows import lanes_of
from coordinator.topology.model import LinkSpec, NodeSpec, Topology

Routes = Mapping[str, Mapping[str, int]]  # each node's next hops, with their weights

_WHOLE = 1 - 1e-9


@dataclass(frozen=True, slots=True)
class Reach:
    routed: float  # the share of all units that arrive at a sink; 1 if there are none
    stranded: frozenset[str]  # the sources that lose any of theirs


class Yardstick:
    """Judges routes on one network: what is left of the topology after the faults of the moment."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._nodes = {node.id: node for node in topology.nodes}
        self._lanes = lanes_of(topology)
        self._rates = {n.id: n.rate for n in topology.nodes if n.rate and not n.sink}

    def reach(self, routes: Routes) -> Reach:
        arriving = self._arriving(routes)
        shares = {name: arriving.get(name, 0.0) for name in self._rates}
        units = sum(self._rates.values())
        routed = sum(self._rates[name] * share for name, share in shares.items())
        stranded = frozenset(name for name, share in shares.items() if share < _WHOLE)
        return Reach(routed / units if stranded else 1.0, stranded)

    def gap(self, routes: Routes) -> float:
        """How far the objective lies above the optimum, as a share of it.

        It is infinite while units are lost that the optimum delivers. Units that the optimum leaves
        at their source are left there here too.
        """
        best, arriving = self._best, self._arriving(routes)
        loads: dict[str, float] = defaultdict(float)
        for name, rate in self._rates.items():
            loads[name] = rate - best.unrouted.get(name, 0)
            if loads[name] and arriving.get(name, 0.0) < _WHOLE:
                return math.inf
        cost = penalties = 0.0
        for name in reversed(arriving):
            if load := loads[name]:
                node = self._nodes[name]
                penalties += self._penalty(node, load)
                hops = {} if node.sink else routes[name]
                for hop, weight in hops.items():
                    units = load * weight / sum(hops.values())
                    loads[hop] += units
                    cost += _cost(self._lanes.get((name, hop), []), units)
        excess = (1 - self._topology.w) * cost + self._topology.w * penalties - best.objective
        if excess <= 1e-9 * best.objective:
            return 0.0
        return excess / best.objective if best.objective else math.inf

    @cached_property
    def _best(self) -> Metrics:
        return measure(self._topology, solve(self._topology))

    def _arriving(self, routes: Routes) -> dict[str, float]:
        """The share of each node's units that arrive. A node comes after all its next hops."""
        senders, waiting = defaultdict(list), {}
        for name in self._nodes:
            usable = [hop for hop in routes.get(name, ()) if (name, hop) in self._lanes]
            waiting[name] = len(usable)
            for hop in usable:
                senders[hop].append(name)
        ready = [name for name, count in waiting.items() if not count]
        shares = {name: float(self._nodes[name].sink) for name in ready}
        for hop in ready:
            for name in senders[hop]:
                waiting[name] -= 1
                if not waiting[name]:
                    hops = routes[name]
                    kept = sum(w * shares[h] for h, w in hops.items() if (name, h) in self._lanes)
                    shares[name] = kept / sum(hops.values())
                    ready.append(name)
        return shares

    def _penalty(self, node: NodeSpec, load: float) -> float:
        topology, whole = self._topology, int(load)
        if node.slopes:
            last = penalty(topology, node, whole, whole + 1)
            return penalty(topology, node, 0, whole) + (load - whole) * last
        return penalty(topology, node, 0, 1) * math.pow(load, node.alpha or topology.alpha)


def _cost(lanes: list[LinkSpec], units: float) -> float:
    """Parallel links fill cheapest first, and the last takes what is left."""
    cost = 0.0
    for lane in lanes:
        taken = units if lane is lanes[-1] or lane.capacity is None else min(units, lane.capacity)
        cost, units = cost + taken * lane.cost, units - taken
    return cost
