"""Cold starts in the simulator, checked against the central solver."""

from collections.abc import Callable

from agent.common.errors import FairhopError
from coordinator.analysis.central import verify
from coordinator.testbed.base import Options
from coordinator.testbed.sim.simulation import Simulation
from coordinator.topology.model import Topology

_PATIENCE_S = 600  # virtual


def started(topology: Topology, seed: int) -> Simulation:
    simulation = Simulation(topology, Options(seed=seed))
    simulation.start_all()
    return simulation


def settle(simulation: Simulation, watch: Callable[[], None] = lambda: None) -> None:
    """Run to the agents' proof, calling `watch` after each moment."""
    give_up = simulation.now + _PATIENCE_S
    while not simulation.settled():
        if simulation.now > give_up:
            raise FairhopError(f"not settled: {simulation.progress().waiting_for}")
        simulation.step()
        watch()


def cold_start_datagrams(topology: Topology, seed: int) -> int:
    simulation = started(topology, seed)
    settle(simulation)
    verify(topology, simulation.flows())
    return simulation.counters().datagrams
