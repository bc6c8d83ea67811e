"""A cap on control traffic delays the optimum, and no repair."""

from agent.protocol.tuning import Tuning
from coordinator.analysis.central import verify
from coordinator.testbed.base import Options
from coordinator.testbed.sim.simulation import Simulation
from coordinator.topology import generate
from tests.networks import diamond

CAP = 1500


def started(topology, cap):
    sim = Simulation(topology, Options(delay_ms=9), Tuning(control_rate=cap))
    sim.audit = True
    sim.start_all()
    return sim


def busiest(sim):
    return max(node.counters().bytes for node in sim.nodes.values()) / sim.now


def test_no_node_exceeds_the_cap_and_the_optimum_still_comes():
    topology = generate.field(14, seed=2, alpha=2)
    free, capped = started(topology, None), started(topology, CAP)
    assert free.settle(60)
    assert capped.settle(600)
    verify(topology, capped.flows())
    assert busiest(free) > 10 * CAP
    assert busiest(capped) < 1.15 * CAP  # it may be one step ahead


def test_routes_come_and_are_repaired_as_soon_as_without_a_cap():
    def times(cap):
        sim = started(diamond(), cap)
        while not sim.routed():
            sim.step()
        first = sim.now
        (relay,) = sim.nodes["a"].routes
        sim.kill(relay)
        while not sim.routed():
            sim.step()
        return first, sim.now

    assert all(capped <= free for capped, free in zip(times(100), times(None), strict=True))


def test_a_cap_below_the_hellos_does_not_stop_the_optimiser():
    sim = started(diamond(), 10)
    assert sim.settle(3000)
    verify(diamond(), sim.flows())
