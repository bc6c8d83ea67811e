"""Reports count as a proof only when they belong together."""

from coordinator.convergence import Faults, Pair, assess, flows_of
from coordinator.topology.change import Change, apply
from tests.networks import diamond, settled


def test_consistent_reports_show_the_optimum():
    sim = settled(diamond())
    progress = assess(sim.tables, sim.reports())
    assert (progress.settled, progress.routed, progress.settled_nodes) == (True, True, 4)
    assert flows_of(sim.reports()) == sim.flows()


def test_settled_reports_of_different_moments_do_not():
    topology = diamond()
    sim = settled(topology)
    old = sim.reports()["b"]
    sim.change(apply(apply(topology, Change(node="a", rate=8)), Change(node="b", weight=1)))
    assert sim.settle(5)
    reports = sim.reports() | {"b": old}
    assert "latest table" in assess({"b": sim.tables["b"]}, reports).waiting_for
    reports["b"] = old.model_copy(update={"revision": 1})
    assert assess(sim.tables, reports).waiting_for == "a is not in step with b"


def test_a_fault_must_have_been_noticed():
    sim = settled(diamond())
    for faults in Faults(dead={"b"}), Faults(cut={Pair("ab")}):
        progress = assess(sim.tables, sim.reports(), faults)
        assert (progress.waiting_for, progress.routed) == ("a sees b as up", False)


def test_a_node_that_does_not_report_is_dead_only_once_its_neighbours_agree():
    sim = settled(diamond())
    sim.kill("b")
    assert not assess(sim.tables, sim.reports()).settled
    assert sim.settle(10)
    assert assess(sim.tables, sim.reports()).settled


def test_no_reports_prove_nothing():
    assert assess(diamond().tables(), {}).waiting_for == "no agent has reported"
