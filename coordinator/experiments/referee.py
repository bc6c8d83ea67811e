"""Holds a simulation to the promises: never a loop, and in the end the optimum."""

from collections import defaultdict

from agent.common.errors import FairhopError
from coordinator.analysis.central import verify, without
from coordinator.experiments.connections import Connections
from coordinator.testbed.base import Options
from coordinator.testbed.sim.simulation import Simulation
from coordinator.topology.flows import upstream
from coordinator.topology.model import Topology

# Virtual seconds. A link that has flapped may be held down for a minute.
_PATIENCE_S = 180


class Referee:
    """A simulation that raises FairhopError at the event that closes a loop of routes, or at
    which pinned connections go on looping."""

    def __init__(
        self, topology: Topology, options: Options, simulation: Simulation | None = None
    ) -> None:
        self.simulation = simulation or Simulation(topology, options)
        self.simulation.audit = True
        self.simulation.on_routes = self._routes_changed
        self.connections = Connections(self.simulation)

    def expect_optimum(self, topology: Topology) -> None:
        """Let the network settle, then judge its flows and its routes."""
        sim = self.simulation
        if not sim.settle(_PATIENCE_S):
            raise FairhopError(f"not settled in {_PATIENCE_S} s: {sim.progress().waiting_for}")
        left = without(topology, sim.faults())
        closed = {"drained": True}
        nodes = [
            n if sim.nodes[n.id].accepting else n.model_copy(update=closed) for n in left.nodes
        ]
        left = left.model_copy(update={"nodes": tuple(nodes)})
        verify(left, sim.flows(), tolerance=1e-8)
        reaching = _reaching_a_sink(left)
        for name, node in sim.nodes.items():
            if node.flows and node.routes != node.flows:
                raise FairhopError(f"{name} has flows {node.flows} but routes {node.routes}")
            if bool(node.routes) != (name in reaching):
                can = "can" if name in reaching else "cannot"
                raise FairhopError(f"{name} {can} reach a sink and has routes {node.routes}")
        self.connections.expect_delivery()

    def _routes_changed(self, name: str) -> None:
        self._check_no_loop(name)
        self.connections.stir(name)

    def _check_no_loop(self, start: str) -> None:
        sim = self.simulation
        came_from, stack = {start: start}, [start]
        while stack:
            name = stack.pop()
            for hop in sim.forwarding(name):
                if hop == start:
                    loop = [name]
                    while loop[-1] != start:
                        loop.append(came_from[loop[-1]])
                    raise FairhopError(f"loop at {sim.now:.4f} s: {' -> '.join(loop[::-1])}")
                if hop not in came_from:
                    came_from[hop] = name
                    stack.append(hop)


def _reaching_a_sink(topology: Topology) -> set[str]:
    """The ordinary nodes that should have a next hop."""
    sinks = {node.id for node in topology.nodes if node.sink}
    closed = {node.id for node in topology.nodes if node.drained or node.capacity == 0}
    senders = defaultdict(list)
    for link in topology.links:
        if link.capacity != 0 and link.target not in closed:
            senders[link.target].append(link.source)
    return upstream(sinks, senders) - sinks
