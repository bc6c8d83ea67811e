"""A validated topology, and the neighbour tables that follow from it."""

from collections import defaultdict
from typing import Annotated

from pydantic import Field

from agent.table import (
    Alpha,
    Capacity,
    Cost,
    Frozen,
    Lane,
    Neighbour,
    NodeId,
    Rate,
    Settings,
    Share,
    Slopes,
    Table,
    Weight,
)

Coordinate = Annotated[float, Field(allow_inf_nan=False)]


class Node(Frozen):
    id: NodeId
    sink: bool = False
    rate: Rate = 0
    weight: Weight | None = None
    alpha: Alpha | None = None
    slopes: Slopes | None = None
    capacity: Capacity | None = None
    drained: bool = False
    x: Coordinate | None = None
    y: Coordinate | None = None


class Link(Frozen):
    """One direction. Several links may join the same pair."""

    source: NodeId
    target: NodeId
    cost: Cost = 1.0
    capacity: Capacity | None = None


class Topology(Frozen):
    w: Share = 0.5
    alpha: Alpha = 1.5
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]

    def settings(self, node: Node) -> Settings:
        return Settings(
            w=self.w,
            sink=node.sink,
            rate=0 if node.sink else node.rate,
            weight=node.weight,
            alpha=node.alpha or self.alpha,
            slopes=node.slopes,
            capacity=node.capacity,
            drained=node.drained,
        )

    def tables(self, revision: int = 0) -> dict[str, Table]:
        """Every node's table, without addresses."""
        lanes: dict[str, dict[str, list[Lane]]] = {n.id: defaultdict(list) for n in self.nodes}
        for link in self.links:
            lanes[link.source][link.target].append(Lane(cost=link.cost, capacity=link.capacity))
            lanes[link.target].setdefault(link.source, [])
        return {
            node.id: Table(
                id=node.id,
                revision=revision,
                settings=self.settings(node),
                neighbours=tuple(
                    Neighbour(id=name, lanes=tuple(out)) for name, out in lanes[node.id].items()
                ),
            )
            for node in self.nodes
        }
