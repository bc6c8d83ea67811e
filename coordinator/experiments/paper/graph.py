"""A topology as the functions that min-sum works on, plain or with its nodes split."""

from typing import NamedTuple

from agent.common.errors import InputError
from coordinator.analysis.metrics import penalty
from coordinator.experiments.paper.plc import Plc, convolve
from coordinator.topology.flows import Hop, lanes_of
from coordinator.topology.model import NodeSpec, Topology


class Site(NamedTuple):
    rate: int
    penalty: Plc | None  # None on a sink


class Edge(NamedTuple):
    tail: int
    head: int
    cost: Plc


class Graph(NamedTuple):
    vertices: list[Site]
    edges: list[Edge]
    hops: list[Hop]  # what the first edges stand for; any others join the halves of a node


def graph_of(topology: Topology, *, split: bool = False) -> Graph:
    """No link gets more capacity than the sum of all rates, which cannot bind.

    With `split`, each node is an in-half and an out-half without penalties, joined by an edge that
    costs the node's penalty.
    """
    for node in topology.nodes:
        if node.drained or (node.sink and (node.weight or node.capacity is not None)):
            raise InputError(
                f"Algorithm 1 cannot drain a node, or weigh or limit a sink: {node.id}"
            )
    total = sum(node.rate for node in topology.nodes if not node.sink)
    lanes = lanes_of(topology)
    costs = {
        hop: convolve(
            Plc(0, [(1 - topology.w) * lane.cost] * _at_most(total, lane.capacity))
            for lane in parallel
        ).up_to(total)
        for hop, parallel in lanes.items()
    }
    most = {node.id: 0 for node in topology.nodes}  # that its links let a node send
    for (source, _), cost in costs.items():
        most[source] += cost.end
    vertices: list[Site] = []
    joints, entries, exits = [], {}, {}
    penalties = _Penalties(topology)
    for node in topology.nodes:
        entries[node.id] = len(vertices)
        if node.sink:
            vertices.append(Site(0, None))
        elif split:
            free = Plc(0, [0.0] * total)
            joints.append(Edge(len(vertices), len(vertices) + 1, penalties.of(node, total)))
            vertices += Site(node.rate, free), Site(0, free)
        else:
            vertices.append(Site(node.rate, penalties.of(node, most[node.id])))
        exits[node.id] = len(vertices) - 1
    edges = [Edge(exits[a], entries[b], cost) for (a, b), cost in costs.items()]
    return Graph(vertices, edges + joints, list(costs))


class _Penalties:
    """Most nodes have the same penalty, so its slopes are worked out once."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._known: dict[object, list[float]] = {}

    def of(self, node: NodeSpec, most: int) -> Plc:
        slopes = self._known.setdefault((node.weight, node.alpha, node.slopes), [])
        for load in range(len(slopes), most):
            slope = self._topology.w * penalty(self._topology, node, load, load + 1)
            slopes.append(max([slope, *slopes[-1:]]))  # rounding must not break convexity
        return Plc(0, slopes[: _at_most(most, node.capacity)])


def _at_most(units: int, capacity: int | None) -> int:
    return units if capacity is None else min(units, capacity)
