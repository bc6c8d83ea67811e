"""The routing problem as a plain flow network, solved by a series of linear problems.

Each node becomes an arc that carries its load. Its penalty is convex, and one linear piece a unit
would be millions of pieces. So the penalty is replaced by chords around the present load: exact
for the nearest units and ever longer further out. Chords never lie below a convex function, so
what is cheaper along them is truly cheaper. When nothing is, no single unit can move with gain,
and for a convex problem that is the optimum.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from coordinator.analysis.circulation import Move, cheapest_circulation
from coordinator.analysis.metrics import penalty
from coordinator.topology.flows import Flows, Hop, fill, lanes_of, totals
from coordinator.topology.model import NodeSpec, Topology

PRECISION = 1e-9  # costs are rounded to this share of what a unit costs on an average arc
_ORIGIN, _DRAIN = 0, 1  # the vertices where every unit starts and ends


@dataclass(slots=True)
class _Arc:
    tail: int
    head: int
    capacity: int
    flow: int
    cost: float = 0.0  # for each unit
    growth: Callable[[int, int], float] | None = None  # instead: the cost between two flows

    def slope(self, low: int, high: int) -> float:
        return self.growth(low, high) / (high - low) if self.growth else self.cost

    def pieces(self, reach: int) -> Iterator[tuple[int, float]]:
        """Ways to change the flow: (units, cost of each), both negative for taking units off."""
        for sign, room in (1, self.capacity - self.flow), (-1, self.flow):
            near, room = 0, min(room, reach) if self.growth else room
            while near < room:
                far = min(room, near + max(1, near // 2 * 2)) if self.growth else room
                low, high = sorted((self.flow + sign * near, self.flow + sign * far))
                yield sign * (far - near), sign * self.slope(low, high)
                near = far


class Residual:
    """A feasible flow that can be improved."""

    def __init__(self, topology: Topology, flows: Mapping[Hop, int]) -> None:
        self._total = sum(node.rate for node in topology.nodes if not node.sink)
        self._vertices = 2 + 2 * len(topology.nodes)
        self._arcs: list[_Arc] = []
        self._lanes: list[tuple[Hop, _Arc]] = []
        # Units enter a node at its vertex and leave it from the next.
        vertex = {node.id: 2 + 2 * index for index, node in enumerate(topology.nodes)}
        sent, received = totals(flows)
        for node in topology.nodes:
            name, entry = node.id, vertex[node.id]
            if node.sink:
                arc = self._add(entry, _DRAIN, node.capacity, received[name])
            else:
                self._add(_ORIGIN, entry, node.rate, sent[name] - received[name])
                arc = self._add(entry, entry + 1, node.capacity, sent[name])
            if topology.w and penalty(topology, node, 0, self._total):
                arc.growth = partial(_weighted_penalty, topology, node)
        drained = {node.id for node in topology.nodes if node.drained}
        for hop, lanes in lanes_of(topology).items():
            if hop[1] not in drained:
                for lane, units in zip(lanes, fill(lanes, flows.get(hop, 0)), strict=True):
                    arc = self._add(vertex[hop[0]] + 1, vertex[hop[1]], lane.capacity, units)
                    arc.cost = (1 - topology.w) * lane.cost
                    self._lanes.append((hop, arc))

    def flows(self) -> Flows:
        flows: Flows = {}
        for hop, arc in self._lanes:
            if arc.flow:
                flows[hop] = flows.get(hop, 0) + arc.flow
        return flows

    def deliver_most(self) -> None:
        """Add as many units as fit, over few arcs but at any cost."""
        changes = [
            (arc, units) for arc in self._arcs for units in (arc.capacity - arc.flow, -arc.flow)
        ]
        changes = [(arc, units) for arc, units in changes if units]
        moves = [_move(arc, units, 1) for arc, units in changes]
        reward = Move(_DRAIN, _ORIGIN, self._total, -self._vertices)
        chosen = cheapest_circulation(self._vertices, [*moves, reward])
        for (arc, units), amount in zip(changes, chosen, strict=False):
            arc.flow += amount if units > 0 else -amount

    def improve(self) -> bool:
        """Move to a cheaper flow that delivers as much. False if there is none."""
        used = [arc for arc in self._arcs if arc.flow]
        objective = math.fsum(arc.flow * arc.slope(0, arc.flow) for arc in used)
        if not objective:
            return False
        tick = PRECISION * objective / sum(arc.flow for arc in used)
        reach = max((arc.flow for arc in used if arc.growth), default=self._total)
        # No cycle saves more than this, and dearer pieces would only stretch the range of costs.
        saving = math.fsum(arc.slope(arc.flow - 1, arc.flow) for arc in used)
        pieces = [
            (arc, units, cost)
            for arc in self._arcs
            for units, cost in arc.pieces(reach)
            if cost <= saving
        ]
        # Rounding up makes every gain a real one, and no change the choice among equals.
        moves = [_move(arc, units, math.floor(cost / tick) + 1) for arc, units, cost in pieces]
        chosen = cheapest_circulation(self._vertices, moves)
        if sum(move.cost * amount for move, amount in zip(moves, chosen, strict=True)) == 0:
            return False
        for (arc, units, _), amount in zip(pieces, chosen, strict=True):
            arc.flow += amount if units > 0 else -amount
        return True

    def _add(self, tail: int, head: int, capacity: int | None, flow: int) -> _Arc:
        limit = self._total if capacity is None else min(capacity, self._total)
        self._arcs.append(_Arc(tail, head, limit, flow))
        return self._arcs[-1]


def _weighted_penalty(topology: Topology, node: NodeSpec, low: int, high: int) -> float:
    return topology.w * penalty(topology, node, low, high)


def _move(arc: _Arc, units: int, cost: int) -> Move:
    if units > 0:
        return Move(arc.tail, arc.head, units, cost)
    return Move(arc.head, arc.tail, -units, cost)
