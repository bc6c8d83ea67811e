"""Restarts of a node whose kernel goes on forwarding. The referee watches for loops throughout."""

import pytest

from agent.common.errors import FairhopError
from agent.protocol.routes import Routes
from agent.protocol.tuning import Tuning
from coordinator.testbed.sim.mesh import Build
from coordinator.topology import generate
from coordinator.topology.change import Change, apply
from tests.meshes import mesh
from tests.networks import network, seconds_until, state

AWAY_S = 15
CHAIN = network("far-a a-b b-c c-gw", far={"rate": 2})
BOTH = pytest.mark.parametrize("discovers", [False, True])


def delivers(sim, name):
    hops = sim.forwarding(name)
    return sim.tables[name].settings.sink or (hops and all(delivers(sim, hop) for hop in hops))


def without_a_gap(sim, seconds):
    until, changes = sim.now + seconds, None
    while sim.now < until:
        sim.step(until)
        if changes != (changes := (sim.route_changes, [n.frozen for n in sim.nodes.values()])):
            assert all(delivers(sim, name) for name in sim.tables), f"a gap at {sim.now}"


@BOTH
@pytest.mark.parametrize("how", ["planned", "crash"])
@pytest.mark.parametrize("topology", [CHAIN, generate.grid(3, 3)], ids=["chain", "grid"])
def test_no_route_has_a_gap_whichever_node_restarts(topology, how, discovers):
    referee = mesh(topology, Build(discovers, kernel=True))
    sim = referee.simulation
    for name in sim.tables:
        sim.stop_for_restart(name, AWAY_S) if how == "planned" else sim.kill(name)
        without_a_gap(sim, 12 if how == "planned" else 1.3)
        sim.start(name)
        without_a_gap(sim, 4)
        referee.expect_optimum(topology)


@BOTH
def test_after_a_planned_restart_the_optimum_returns_without_a_wait(discovers):
    sim = mesh(CHAIN, Build(discovers, kernel=True)).simulation
    sim.stop_for_restart("b", AWAY_S)
    sim.advance(1)
    assert sim.nodes["a"].report().neighbours["b"].restarting
    sim.start("b")
    assert sim.settle(0.5)


def test_a_node_that_does_not_return_is_left_after_the_time_it_named():
    sim = mesh(CHAIN, Build(kernel=True)).simulation
    sim.stop_for_restart("b", AWAY_S)
    assert seconds_until(sim, lambda: state(sim, "a", "b") != "up") == pytest.approx(AWAY_S, 0.01)


def test_a_neighbour_of_the_first_release_is_asked_to_go_round():
    topology = network("a-b b-gw a-c:5 c-gw", w=0, a={"rate": 1})
    sim = mesh(topology, Build(kernel=True), a=Build(first_release=True)).simulation
    sim.stop_for_restart("b", AWAY_S)
    assert (sim.forwarding("a"), sim.forwarding("b")) == ({"c": 1}, {"gw": 1})


def test_a_next_hop_that_did_not_agree_to_wait_is_not_kept():
    sim = mesh(
        network("a-b b-gw1 b-gw2", a={"rate": 4}, gw1={"weight": 1}, gw2={"weight": 1}),
        Build(kernel=True),
    ).simulation
    sim.cut("b", "gw1")
    sim.stop_for_restart("b", AWAY_S)
    assert [*sim.forwarding("b")] == ["gw2"]


def cut_off_behind_a_restarting_node():
    """`c` loses its way out, and `a`, which it can reach, still routes to it through `b`."""
    topology = network("a-b b-c c-gw c>a", w=0, a={"rate": 1})
    referee = mesh(topology, Build(kernel=True))
    sim = referee.simulation
    sim.stop_for_restart("b", AWAY_S)
    sim.unplug("c", "b")
    sim.unplug("c", "gw")
    sim.advance(AWAY_S + Tuning().quarantine_s)


def test_what_a_restarting_node_believes_is_honoured_to_the_end(monkeypatch):
    cut_off_behind_a_restarting_node()
    ended = Routes.ended
    monkeypatch.setattr(Routes, "ended", lambda self, link, _, now: ended(self, link, 3.0, now))
    with pytest.raises(FairhopError, match="loop"):
        cut_off_behind_a_restarting_node()


@pytest.mark.parametrize("size", range(3, 9))
def test_a_ring_whose_way_out_drains_during_a_restart_settles(size):
    """`n0` returns and turns to the ring's far end, which has not yet heard that it is cut off."""
    ring = " ".join(f"n{k}-n{k + 1}" for k in range(size))
    topology = network(f"gw1-n0 {ring} n0>n{size}", w=0)
    referee = mesh(topology, Build())
    sim = referee.simulation
    topology = apply(topology, Change(node="gw1", drained=True))
    sim.change(topology)
    sim.start("n0")
    referee.expect_optimum(topology)
