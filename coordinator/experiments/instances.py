"""Random networks that mix everything the model allows and everything that is hard for min-sum."""

import random
from typing import Any

from coordinator.topology import generate
from coordinator.topology.model import LinkSpec, NodeSpec, Topology

MIN_NODES = 3
_COSTS = [(1, 3), (1, 3), (1, 1), (1, 1), (1, 1.002), (0.01, 500)]  # ties and near ties too


def instance(seed: int, max_nodes: int, min_nodes: int = MIN_NODES) -> Topology:
    rng = random.Random(seed)
    rate = rng.choice([1, 1, 1, 4, 30, 2000])
    topology = _shape(rng, rng.randint(min_nodes, max_nodes))
    # Each kind of twist is absent from most networks, so that plain ones are common too.
    one_way, link_limits, node_limits, weights, parallel = (
        rng.choice([0, 0, rng.random()]) for _ in range(5)
    )
    sources = rng.choice([0.3, 1])

    def capacity(share: float, loads: int) -> int | None:
        return rng.randint(0, loads * rate) if rng.random() < share else None

    nodes = []
    for node in topology.nodes:
        values: dict[str, Any] = {"id": node.id, "sink": node.sink}
        if not node.sink and rng.random() < sources:
            values["rate"] = rng.randint(1, rate)
        if rng.random() < weights:
            values["weight"] = rng.choice([0, 0.25, 1, 6])
            if rng.random() < 0.3:
                values["slopes"] = sorted(rng.randint(0, 9) for _ in range(rng.randint(1, 5)))
            else:
                values["alpha"] = rng.choice([1, 1.2, 2, 2.5])
        nodes.append(NodeSpec(**values, capacity=capacity(node_limits / 2, 20 if node.sink else 8)))

    links = []
    for link in topology.links:
        if rng.random() >= one_way / 2:  # this also makes islands
            links.append(link.model_copy(update={"capacity": capacity(link_limits, 6)}))
            if rng.random() < parallel / 4:
                ends = {"source": link.source, "target": link.target}
                links.append(
                    LinkSpec(**ends, cost=link.cost / 2, capacity=rng.randint(1, 2 * rate))
                )
    w = rng.choice([0, 0.1, 0.5, 0.5, 0.5, 0.9, 1])
    return Topology(w=w, alpha=rng.choice([1, 1.5, 2, 2]), nodes=tuple(nodes), links=tuple(links))


def _shape(rng: random.Random, size: int) -> Topology:
    sinks, seed, costs = rng.choice([1, 1, 2, 3]), rng.getrandbits(32), rng.choice(_COSTS)
    match rng.choice(["field", "field", "field", "grid", "line", "tree", "hubs"]):
        case "field":
            return generate.field(size, sinks, seed=seed, costs=costs)
        case "grid":
            rows = max(2, int(size**0.5))
            return generate.grid(rows, max(2, size // rows), sinks, seed=seed, costs=costs)
        case "line":
            return generate.line(size, sinks, seed=seed, costs=costs)
        case "tree":
            return generate.tree(size, rng.randint(2, 4), seed=seed, costs=costs)
    return _hubs(rng, size, sinks, costs)


def _hubs(rng: random.Random, size: int, sinks: int, costs: tuple[float, float]) -> Topology:
    """Each new node joins two others, preferring those with many links."""
    names = [f"n{k}" for k in range(size)] + [f"gw{k}" for k in range(sinks)]
    rng.shuffle(names)
    ends, links = names[:1], []
    for name in names[1:]:
        for other in dict.fromkeys(rng.choices(ends, k=2)):
            ends += [name, other]
            for a, b in (name, other), (other, name):
                links.append(LinkSpec(source=a, target=b, cost=round(rng.uniform(*costs), 6)))
    nodes = tuple(NodeSpec(id=name, sink=name.startswith("gw")) for name in names)
    return Topology(nodes=nodes, links=tuple(links))
