"""What a set of flows amounts to, worked out from the topology alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from coordinator.topology.flows import Hop, fill, lanes_of, totals
from coordinator.topology.model import LinkSpec, NodeSpec, Topology


@dataclass(frozen=True, slots=True)
class Metrics:
    loads: dict[str, int]  # of every node: what it sends, or for a sink what it takes in
    unrouted: dict[str, int]  # only nodes that have any
    delivered: int
    objective: float
    total_cost: float
    max_load: int  # over ordinary nodes
    jain: float  # over ordinary nodes; 1 when none has a load


def measure(topology: Topology, flows: Mapping[Hop, int]) -> Metrics:
    """Measure any flows, also unfinished ones. Those on no link of the topology are left out."""
    lanes = lanes_of(topology)
    flows = {hop: units for hop, units in flows.items() if hop in lanes}
    sent, received = totals(flows)
    loads = {n.id: received[n.id] if n.sink else sent[n.id] for n in topology.nodes}
    ordinary = [node for node in topology.nodes if not node.sink]
    left = {n.id: min(n.rate, n.rate + received[n.id] - sent[n.id]) for n in ordinary}
    total_cost = math.fsum(_cost(lanes[hop], units) for hop, units in flows.items())
    penalties = math.fsum(penalty(topology, node, 0, loads[node.id]) for node in topology.nodes)
    carried = [loads[node.id] for node in ordinary]
    squares = sum(load * load for load in carried)
    return Metrics(
        loads=loads,
        unrouted={name: units for name, units in left.items() if units > 0},
        delivered=sum(loads[node.id] for node in topology.nodes if node.sink),
        objective=(1 - topology.w) * total_cost + topology.w * penalties,
        total_cost=total_cost,
        max_load=max(carried, default=0),
        jain=sum(carried) ** 2 / (len(carried) * squares) if squares else 1.0,
    )


def load_reduction(baseline: Metrics, balanced: Metrics) -> float:
    """The share of the baseline's maximum load that balancing removes."""
    return 1 - balanced.max_load / baseline.max_load if baseline.max_load else 0.0


def cost_increase(baseline: Metrics, balanced: Metrics) -> float:
    """What balancing adds to the baseline's total cost, as a share of it."""
    return balanced.total_cost / baseline.total_cost - 1 if baseline.total_cost else 0.0


def penalty(topology: Topology, node: NodeSpec, low: int, high: int) -> float:
    """How much a node's penalty grows as its load goes from `low` to `high`."""
    weight = (0.0 if node.sink else 1.0) if node.weight is None else node.weight
    if node.slopes:
        beyond = max(0, high - max(low, len(node.slopes)))
        return weight * (math.fsum(node.slopes[low:high]) + beyond * node.slopes[-1])
    alpha = node.alpha or topology.alpha
    if high >= 2 * low:
        return weight * (math.pow(high, alpha) - math.pow(low, alpha))
    # Subtracting two large, close powers would lose the digits that matter.
    return weight * math.pow(low, alpha) * math.expm1(alpha * math.log1p((high - low) / low))


def _cost(lanes: Sequence[LinkSpec], units: int) -> float:
    return sum(lane.cost * share for lane, share in zip(lanes, fill(lanes, units), strict=True))
