"""Flows between pairs of nodes, and how they fall on a topology's links and nodes."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from coordinator.topology.model import LinkSpec, Topology

Hop = tuple[str, str]  # source, target
Flows = dict[Hop, int]


def lanes_of(topology: Topology) -> dict[Hop, list[LinkSpec]]:
    """The links that may carry data, grouped by their ends, cheapest first."""
    sinks = {node.id for node in topology.nodes if node.sink}
    lanes = defaultdict(list)
    for link in topology.links:
        if link.source not in sinks:
            lanes[link.source, link.target].append(link)
    for parallel in lanes.values():
        parallel.sort(key=lambda link: link.cost)
    return dict(lanes)


def fill(lanes: Sequence[LinkSpec], units: int) -> list[int]:
    """Spread units over parallel links, cheapest first. The last takes whatever is left."""
    shares = []
    for lane in lanes[:-1]:
        shares.append(units if lane.capacity is None else min(units, lane.capacity))
        units -= shares[-1]
    return [*shares, units]


def totals(flows: Mapping[Hop, int]) -> tuple[Counter[str], Counter[str]]:
    """The units that each node sends, and those it receives."""
    sent: Counter[str] = Counter()
    received: Counter[str] = Counter()
    for (source, target), units in flows.items():
        sent[source] += units
        received[target] += units
    return sent, received


def upstream(starts: Iterable[str], senders: Mapping[str, Iterable[str]]) -> set[str]:
    """These nodes, and all that can reach one of them."""
    found = set(starts)
    stack = list(found)
    while stack:
        for name in senders[stack.pop()]:
            if name not in found:
                found.add(name)
                stack.append(name)
    return found
