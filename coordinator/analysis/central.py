"""The optimum as one computer that knows the whole graph finds it.

It checks the agents and gives them something to be compared with. It shares no arithmetic with
them, and no agent ever uses a route from here.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from agent.common.errors import FairhopError
from coordinator.analysis.metrics import measure
from coordinator.analysis.residual import Residual
from coordinator.convergence import Faults
from coordinator.topology.flows import Flows, Hop, lanes_of, totals
from coordinator.topology.model import Topology


def solve(topology: Topology) -> Flows:
    """Flows that deliver as many units as possible and, among those, minimise the objective."""
    start = _shortest_paths(topology)
    if _fits(topology, start):
        if topology.w == 0:
            return start
        network = Residual(topology, start)
    else:
        network = Residual(topology, {})
        network.deliver_most()
    while network.improve():
        pass
    return network.flows()


def minimum_cost(topology: Topology) -> Flows:
    """The optimum at w = 0. Where no capacity binds, each node has a single next hop."""
    return solve(topology.model_copy(update={"w": 0.0}))


def verify(topology: Topology, flows: Mapping[Hop, int], *, tolerance: float = 1e-6) -> None:
    """Raise FairhopError unless the flows are feasible and as good as the central solver's."""
    for violation in _violations(topology, flows):
        raise FairhopError(f"the flows are not feasible: {violation}")
    found, best = measure(topology, flows), measure(topology, solve(topology))
    if found.delivered != best.delivered:
        raise FairhopError(
            f"the flows deliver {found.delivered} units, the central solver's {best.delivered}"
        )
    if not math.isclose(found.objective, best.objective, rel_tol=tolerance):
        raise FairhopError(
            f"the flows have objective {found.objective:.12g}, "
            f"the central solver's {best.objective:.12g}"
        )


def without(topology: Topology, faults: Faults) -> Topology:
    """What is left after faults. It is not validated again: every sink may be dead."""
    return topology.model_copy(
        update={
            "nodes": tuple(node for node in topology.nodes if node.id not in faults.dead),
            "links": tuple(x for x in topology.links if faults.works(x.source, x.target)),
        }
    )


def _shortest_paths(topology: Topology) -> Flows:
    """Every unit on its cheapest path, whatever the capacities.

    Every run is compared with this, and importing a library for it would take longer than it does.
    """
    senders = defaultdict(list)
    for (source, target), lanes in lanes_of(topology).items():
        senders[target].append((source, lanes[0].cost))
    drained = {node.id for node in topology.nodes if node.drained}
    queue = sorted((0.0, node.id, "") for node in topology.nodes if node.sink)
    next_hop: dict[str, str] = {}  # nearest to a sink first
    while queue:
        distance, name, hop = heapq.heappop(queue)
        if name not in next_hop:
            next_hop[name] = hop
            for source, cost in () if name in drained else senders[name]:
                if source not in next_hop:
                    heapq.heappush(queue, (distance + cost, source, name))
    loads = Counter({node.id: node.rate for node in topology.nodes})
    flows = {}
    for name, hop in reversed(next_hop.items()):
        if hop and loads[name]:
            flows[name, hop] = loads[name]
            loads[hop] += loads[name]
    return flows


def _fits(topology: Topology, flows: Flows) -> bool:
    """Whether the cheapest lane of each link, and each node, has room for these flows."""
    limits = {node.capacity for node in topology.nodes} | {link.capacity for link in topology.links}
    if limits <= {None}:
        return True
    lanes = lanes_of(topology)
    cheapest = topology.model_copy(update={"links": tuple(lanes[hop][0] for hop in flows)})
    return not any(_violations(cheapest, flows))


def _violations(topology: Topology, flows: Mapping[Hop, int]) -> Iterator[str]:
    lanes = lanes_of(topology)
    for hop, units in flows.items():
        room = sum(math.inf if x.capacity is None else x.capacity for x in lanes.get(hop, ()))
        if not 0 <= units <= room:
            yield f"{units} units go from {hop[0]!r} to {hop[1]!r}, where there is room for {room}"
    sent, received = totals(flows)
    for node in topology.nodes:
        name = node.id
        load = received[name] if node.sink else sent[name]
        if node.capacity is not None and load > node.capacity:
            yield f"{name!r} has load {load} and capacity {node.capacity}"
        if node.drained and received[name]:
            yield f"{name!r} is drained and takes {received[name]} units"
        if not node.sink and not 0 <= sent[name] - received[name] <= node.rate:
            yield f"{name!r} has rate {node.rate}, takes {received[name]} and sends {sent[name]}"
