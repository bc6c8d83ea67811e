"""The longest life that any routing could give, by linear programming.

The unknowns are the life, and what each link carries over all of it. Any such totals can be had by
splitting traffic in fixed shares, so no routing that changes over time does better.
"""

from collections import defaultdict
from importlib.util import find_spec
from typing import Any

from coordinator.topology.model import Topology


def can_bound() -> bool:
    return find_spec("ortools") is not None


def longest_life(topology: Topology, guess_s: float) -> float | None:
    """Every unit must be deliverable. Time counts in `guess_s`, to keep the unknowns near 1."""
    from ortools.linear_solver import pywraplp

    solver = pywraplp.Solver.CreateSolver("GLOP")
    life = solver.NumVar(0, solver.infinity(), "")
    nodes = {node.id: node for node in topology.nodes}
    sent: dict[str, list[Any]] = defaultdict(list)
    received: dict[str, list[Any]] = defaultdict(list)
    for link in topology.links:
        if not (nodes[link.source].sink or nodes[link.target].drained):
            carried = solver.NumVar(0, solver.infinity(), "")
            sent[link.source].append(carried)
            received[link.target].append(carried)
            if link.capacity is not None:
                solver.Add(carried <= link.capacity * life)
    for name, node in nodes.items():
        out, in_ = solver.Sum(sent[name]), solver.Sum(received[name])
        if not node.sink:
            solver.Add(out - in_ == node.rate * life)
        if node.capacity is not None:
            solver.Add((in_ if node.sink else out) <= node.capacity * life)
        if node.energy is not None:
            used = out + node.receive_energy * in_ + node.idle_energy * life
            solver.Add(used <= node.energy / guess_s)
    solver.Maximize(life)
    return life.solution_value() * guess_s if solver.Solve() == solver.OPTIMAL else None
