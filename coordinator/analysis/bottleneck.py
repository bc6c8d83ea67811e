"""The least maximum load that any routing could reach, and the nodes that force it.

A limit on every ordinary node's load is feasible if a maximum flow under it still delivers all that
can be delivered. If not, the minimum cut says how far short it falls and across how many nodes,
which gives the next limit to try. The nodes of the last such cut are the ones that force it.
"""

import math
from typing import NamedTuple

import networkx as nx

from coordinator.topology.flows import lanes_of
from coordinator.topology.model import LinkSpec, NodeSpec, Topology

MAX_LINKS = 50_000  # beyond which this would take longer than the run that it comments on

_SOURCE, _SINK = ("", "source"), ("", "sink")


class Bottleneck(NamedTuple):
    load: int
    nodes: list[str]  # no way round them has room, so one must carry at least that load


def bottleneck(topology: Topology) -> Bottleneck | None:
    """None for a network too large to ask."""
    if len(topology.links) > MAX_LINKS:
        return None
    ordinary = [node for node in topology.nodes if not node.sink]
    graph = _network(topology)
    total = sum(node.rate for node in ordinary)

    def cut(limit: int) -> tuple[int, list[str]]:
        for node in ordinary:
            graph[node.id, "in"][node.id, "out"]["capacity"] = min(limit, _capacity(node))
        delivered, (near, _) = nx.minimum_cut(graph, _SOURCE, _SINK)
        held = [node for node in ordinary if _capacity(node) > limit]
        crossed = [n.id for n in held if (n.id, "in") in near and (n.id, "out") not in near]
        return int(delivered), crossed

    possible, _ = cut(total)
    found = Bottleneck(0, [])
    while True:
        delivered, nodes = cut(found.load)
        if delivered == possible:
            return found
        found = Bottleneck(found.load - (delivered - possible) // len(nodes), nodes)


def _network(topology: Topology) -> "nx.DiGraph[tuple[str, str]]":
    """Each node is an arc that its load crosses. An arc with no capacity given has no limit."""
    graph: nx.DiGraph[tuple[str, str]] = nx.DiGraph()
    graph.add_nodes_from((_SOURCE, _SINK))
    for node in topology.nodes:
        if node.sink:
            graph.add_edge((node.id, "in"), _SINK, capacity=_capacity(node))
        else:
            graph.add_edge(_SOURCE, (node.id, "in"), capacity=node.rate)
            graph.add_edge((node.id, "in"), (node.id, "out"))
    drained = {node.id for node in topology.nodes if node.drained}
    for (a, b), lanes in lanes_of(topology).items():
        if b not in drained:
            graph.add_edge((a, "out"), (b, "in"), capacity=sum(map(_capacity, lanes)))
    return graph


def _capacity(part: NodeSpec | LinkSpec) -> float:
    return math.inf if part.capacity is None else part.capacity
