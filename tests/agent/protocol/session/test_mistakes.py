"""Neighbours that are set up differently: what works all the same, and what is named."""

import pytest

from agent.protocol.tuning import MAX_MISTAKES, Tuning
from coordinator.testbed.sim.mesh import Build
from coordinator.topology.change import Change, apply
from tests.meshes import Hosts, mesh
from tests.networks import diamond, network, seconds_until, settled, state

TUNING = Tuning()


def test_a_second_host_with_an_id_is_refused_until_the_first_is_gone():
    hosts = Hosts(x=1, y=1)
    gw, first = hosts.start("gw", sink=True), hosts.start("a", "x", rate=1)
    hosts.run(1)
    session, twin = first.session("gw"), hosts.start("twin", "y", name="a", rate=5)
    hosts.run(60)
    assert (first.session("gw"), gw.report().load, twin.routes) == (session, 1, {})
    assert gw.report().mistakes == (
        "two hosts have the id 'a': the one at a is used, and the one at twin is refused",
    )
    assert twin.report().mistakes == ("'gw' refuses this node: another host has the id 'a'",)
    del hosts.nodes["a"]
    hosts.run(2 * TUNING.mistake_s)
    assert (gw.report().load, gw.report().mistakes, twin.report().mistakes) == (5, (), ())


def test_two_hosts_with_one_id_notice_each_other():
    hosts = Hosts(air=1)
    twins = hosts.start("a"), hosts.start("b", name="a")
    hosts.run(30)
    assert [node.report().mistakes for node in twins] == [
        (f"the host at {other} has the id 'a' too",) for other in "ba"
    ]


def test_a_node_is_no_twin_of_its_own_last_start():
    hosts = Hosts(air=1)
    hosts.start("a")
    hosts.run(2)
    recording, again = list(hosts.sent), hosts.start("a")
    for source, _, data in recording:
        again.receive(data, source, hosts.now)
    hosts.run(1)
    assert again.report().mistakes == ()


def test_another_key_is_named_at_both_ends_for_as_long_as_it_lasts():
    hosts = Hosts(air=1)
    a, b = hosts.start("a"), hosts.start("b", key=bytes(32))
    hosts.run(30)
    assert a.report().mistakes == ("the node at b has another key",)
    assert b.report().mistakes == ("the node at a has another key",)
    assert not a.neighbour_states()
    hosts.start("b")
    hosts.run(TUNING.mistake_s + 1)
    assert (a.report().mistakes, a.neighbour_states()) == ((), {"b": "up"})


def test_another_key_is_named_between_listed_neighbours():
    sim = settled(diamond())
    sim.nodes["b"].rekey([bytes(32)])
    sim.advance(5)
    assert "'b' calls with another key" in sim.nodes["a"].report().mistakes[0]


def test_strangers_can_make_only_so_many_mistakes():
    hosts = Hosts(air=1)
    a = hosts.start("a")
    hosts.start("b", key=bytes(32))
    hosts.run(0.01)
    forged = next(data for source, _, data in hosts.sent if source[0] == "b")
    for i in range(1000):
        a.receive(forged, (f"h{i}", "air"), hosts.now)
    assert len(a.report().mistakes) == MAX_MISTAKES


def test_another_w_is_named():
    hosts = Hosts(air=1)
    a = hosts.start("a", w=0.2)
    hosts.start("gw", sink=True)
    hosts.run(30)
    assert a.report().mistakes == (
        "'gw' has w = 0.5 and this node has 0.2, so the routes are optimal for neither",
    )
    assert a.routes == {"gw": 1}


def test_a_change_of_w_everywhere_is_no_mistake():
    sim = settled(diamond())
    sim.change(apply(diamond(), Change(w=0.1)))
    for _ in range(20):
        sim.advance(0.5)
        assert not any(report.mistakes for report in sim.reports().values())


@pytest.mark.parametrize("discovers", [False, True])
def test_each_node_is_timed_by_its_own_hellos(discovers):
    slow, quick = Build(discovers, hello_factor=8), Build(discovers, hello_factor=0.25)
    sim = mesh(diamond(), Build(discovers), b=slow, c=quick).simulation
    sim.advance(20)
    a, sent = sim.nodes["a"], sim.nodes["a"].counters().datagrams
    sim.advance(100)
    assert a.counters().datagrams - sent <= 202, "it pings the slow one"
    assert {name: link.hello_s for name, link in a.report().neighbours.items()} == {
        "b": 8,
        "c": 0.25,
    }
    sim.kill("c")
    assert seconds_until(sim, lambda: state(sim, "a", "c") == "down") <= TUNING.dead_s / 4


@pytest.mark.parametrize("discovers", [False, True])
def test_the_only_way_out_is_never_held_down(discovers):
    sim = mesh(network("a-gw", a={"rate": 1}), Build(discovers)).simulation
    for _ in range(8):
        sim.cut("a", "gw")
        sim.advance(4)
        sim.heal("a", "gw")
        assert seconds_until(sim, lambda: sim.nodes["a"].routes) <= 1.1


def test_a_lost_carrier_moves_traffic_at_once():
    sim = mesh(diamond(), Build()).simulation
    sim.unplug("a", "b")
    assert seconds_until(sim, lambda: list(sim.nodes["a"].routes) == ["c"]) < 0.001
