"""Nodes that find each other, keep each other with one hello, and choose between links."""

import pytest

from agent.protocol.session import neighbourhood, wire
from agent.protocol.session.auth import Keys, direction
from agent.protocol.tuning import MAX_CANDIDATES, MAX_INTROS, Tuning
from coordinator.testbed.sim.mesh import Build
from coordinator.topology import generate
from tests.meshes import KEY, Hosts, mesh
from tests.networks import diamond, seconds_until, settled, state

FINDS = Build(discovers=True)
TUNING = Tuning()


def pair(**wires):
    hosts = Hosts(**wires or {"air": 1})
    a, gw = hosts.start("a", rate=1), hosts.start("gw", sink=True)
    hosts.run(0.5)
    assert a.routes == {"gw": 1}
    return hosts, a, gw


@pytest.mark.parametrize("loss", [0, 0.3])
def test_nodes_that_are_told_of_no_neighbour_reach_the_optimum(loss):
    sim = mesh(generate.grid(3, 3), FINDS, loss=loss).simulation
    assert not any(node.table.neighbours for node in sim.nodes.values())


def test_a_node_that_discovers_works_beside_listed_ones_of_either_version():
    sim = mesh(diamond(), FINDS, b=Build(), c=Build(first_release=True)).simulation
    sim.advance(30)
    assert sim.nodes["a"].routes == {"b": 2, "c": 2}


@pytest.mark.parametrize("links", ["a-gw", "diamond"])
def test_idle_bytes_are_no_more_than_with_a_table(links):
    def idle_bytes(sim):
        sim.advance(300)  # counters have grown to their usual size
        before = sim.counters().bytes
        sim.advance(20)
        return sim.counters().bytes - before

    topology = diamond() if links == "diamond" else generate.line(1)
    assert idle_bytes(mesh(topology, FINDS).simulation) <= idle_bytes(settled(topology))


def test_one_small_hello_serves_fourteen_neighbours():
    hosts = Hosts(air=1)
    nodes = [hosts.start(f"n{i}", sink=i == 0) for i in range(15)]
    hosts.run(4)
    hosts.sent.clear()
    hosts.run(10)
    assert all([*node.neighbour_states().values()] == ["up"] * 14 for node in nodes)
    assert len(hosts.sent) == 15 * 10
    assert all(target == "all" and len(data) <= 32 for _, target, data in hosts.sent)


def test_hellos_do_not_keep_a_session_that_their_sender_has_left():
    sim = mesh(diamond(), FINDS).simulation
    sim.cut("a", "b", both_ways=False)
    seconds_until(sim, lambda: sim.nodes["b"].link("a") is None)
    sim.blocked.add(("b", "a"))
    sim.advance(0.01)  # the BYE is lost
    sim.blocked.remove(("b", "a"))
    assert state(sim, "a", "b") == "up"
    assert seconds_until(sim, lambda: state(sim, "a", "b") != "up") <= TUNING.dead_s


def test_a_node_that_leaves_is_forgotten_and_no_longer_called():
    hosts, a, _ = pair()
    del hosts.nodes["gw"]
    hosts.run(3 * TUNING.dead_s)
    assert a.neighbour_states() == {"gw": "down"}
    hosts.sent.clear()
    hosts.run(TUNING.forget_s)
    assert a.neighbour_states() == {}
    assert {target for _, target, _ in hosts.sent} == {"all"}


def test_no_more_neighbours_are_kept_than_the_limit(monkeypatch):
    monkeypatch.setattr(neighbourhood, "MAX_DISCOVERED", 2)
    hosts = Hosts(x=1, y=1, z=1)
    hub = hosts.start("hub", sink=True)
    for name in "xyz":
        hosts.start(name, name)
        hosts.run(1)
    assert hub.neighbour_states() == {"x": "up", "y": "up"}
    assert "more than 2 nodes are in reach" in hub.report().mistakes[0]
    del hosts.nodes["x"]
    hosts.run(20)
    assert hub.neighbour_states() == {"y": "up", "z": "up"}


def test_a_recording_keeps_no_dead_node_alive_and_leaves_nothing_behind():
    hosts, _, gw = pair()
    hosts.run(3)
    recording = [(source, data) for source, _, data in hosts.sent if source[0] == "a"]
    del hosts.nodes["a"]
    fresh = hosts.start("gw2", name="gw", sink=True)
    for _ in range(30):
        for source, data in recording:
            for node in gw, fresh:
                node.receive(data, source, hosts.now)
        hosts.run(0.1)
    assert (gw.link("a"), fresh.neighbour_states()) == (None, {})
    hosts.run(2 * TUNING.dead_s)
    hosts.sent.clear()
    hosts.run(2)
    assert "a" not in {target for _, target, _ in hosts.sent}


def test_a_recording_of_many_nodes_costs_a_bounded_number_of_datagrams():
    hosts, a, _ = pair()
    for i in range(10 * MAX_CANDIDATES):
        intro = wire.encode(wire.Intro(f"gone{i}", bytes(8), b""))
        a.receive(Keys([KEY]).seal(direction("", ""), intro), (f"h{i}", "air"), hosts.now)
    assert len(a.poll(hosts.now)) <= MAX_INTROS + MAX_CANDIDATES
    assert (a.neighbour_states(), a.routes) == ({"gw": "up"}, {"gw": 1})


def test_an_intro_from_beyond_the_interfaces_is_ignored():
    hosts = Hosts(air=1, wan=1)
    a = hosts.start("a", "air")
    hosts.start("b", "wan")
    hosts.run(0.01)
    a.receive(next(data for source, _, data in hosts.sent if source[0] == "b"), ("b", "wan"), 0.01)
    assert a.dropped == {"off-link": 1}


def test_cost_follows_the_loss_of_multicast_although_unicast_gets_through():
    hosts, a, _ = pair(air=2)
    hosts.loss["air"] = 0.3
    hosts.run(400)
    link = a.report().neighbours["gw"]
    assert 1.5 < link.etx < 2.8  # 1 / 0.7 ** 2 is 2.04
    assert [lane.cost for lane in link.lanes] == [2]


def test_of_two_links_both_ends_use_the_better_within_one_session():
    hosts = Hosts(radio=3, cable=1)
    a, gw = hosts.start("a", "radio", rate=1), hosts.start("gw", sink=True)
    hosts.run(2)
    session, price = a.session("gw"), a.report().price
    hosts.plug("a", "radio", "cable")
    hosts.run(5)
    assert (a.address("gw"), gw.address("a")) == (("gw", "cable"), ("a", "cable"))
    assert a.report().price == pytest.approx(price - 1)  # w is 0.5

    hosts.loss["cable"] = 0.7
    hosts.run(200)
    assert (a.address("gw"), gw.address("a")) == (("gw", "radio"), ("a", "radio"))
    assert a.session("gw") == session


@pytest.mark.parametrize("carrier", ["lost", "kept"])
def test_a_session_outlives_the_failure_of_one_of_two_links(carrier):
    hosts, a, gw = pair(radio=3, cable=1)
    hosts.run(5)
    session = a.session("gw")
    hosts.broken.add("cable")
    if carrier == "lost":
        hosts.plug("gw", "radio")
        gw.sever(lambda address: address[1] == "cable", hosts.now)
    hosts.run(0.01 if carrier == "lost" else TUNING.dead_s)
    assert (a.address("gw"), gw.address("a")) == (("gw", "radio"), ("a", "radio"))
    hosts.run(10)
    assert (a.session("gw"), a.routes) == (session, {"gw": 1})
