"""Minimum-cost circulations from a library: OR-Tools where it is installed, else networkx.

Each is imported on first use, since most commands never need either.
"""

from collections.abc import Sequence
from typing import NamedTuple

# OR-Tools multiplies each cost by the number of vertices and adds them along paths, in 64 bits.
_ORTOOLS_RANGE = 2**58


class Move(NamedTuple):
    """Up to `units` may go from one vertex to another at `cost` each, which may be negative."""

    tail: int
    head: int
    units: int
    cost: int


def cheapest_circulation(vertices: int, moves: Sequence[Move]) -> list[int]:
    """The units to put on each move so that every vertex balances, at the least total cost."""
    if not moves:
        return []
    units = _by_ortools(vertices, moves)
    return _by_networkx(moves) if units is None else units


def _by_ortools(vertices: int, moves: Sequence[Move]) -> list[int] | None:
    """None if it is missing, or if the costs span more than its integers can hold."""
    try:
        from ortools.graph.python.min_cost_flow import SimpleMinCostFlow
    except ImportError:
        return None
    tails, heads, units, costs = zip(*moves, strict=True)
    if max(map(abs, costs)) * vertices > _ORTOOLS_RANGE:
        return None
    solver = SimpleMinCostFlow()
    arcs = solver.add_arcs_with_capacity_and_unit_cost(tails, heads, units, costs)
    if solver.solve() != solver.OPTIMAL:
        return None
    return [*solver.flows(arcs).tolist()]


def _by_networkx(moves: Sequence[Move]) -> list[int]:
    import networkx as nx

    graph: nx.MultiDiGraph[int] = nx.MultiDiGraph()
    for key, move in enumerate(moves):
        graph.add_edge(move.tail, move.head, key, capacity=move.units, weight=move.cost)
    _, flow = nx.network_simplex(graph)
    return [flow[move.tail][move.head][key] for key, move in enumerate(moves)]
