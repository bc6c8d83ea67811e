"""Neighbours that die, restart, flap, pause or hear only one way."""

import random

from agent.protocol.tuning import Tuning
from coordinator.testbed.base import Options
from coordinator.testbed.sim.simulation import Simulation
from coordinator.topology import generate
from coordinator.topology.change import Change, apply
from tests.networks import diamond, network, seconds_until, settled, state

DEAD_S = Tuning().dead_s


def test_a_settled_network_sends_one_small_hello_a_second_to_each_neighbour():
    sim = settled(diamond())
    sim.advance(5)
    before = sim.counters()
    sim.advance(100)
    after = sim.counters()
    assert 792 <= after.datagrams - before.datagrams <= 800
    assert after.bytes - before.bytes < 800 * 36


def test_a_dead_relay_is_left_as_soon_as_it_is_missed():
    sim = settled(diamond())
    sim.kill("b")
    assert seconds_until(sim, lambda: state(sim, "a", "b") == "down") <= DEAD_S
    assert list(sim.nodes["a"].routes) == ["c"]


def test_a_clean_stop_moves_the_neighbours_first():
    sim = settled(network("a-b b-gw a-c c-d d-gw", w=0, a={"rate": 1}))
    seen = []
    check_no_loop = sim.on_routes
    sim.on_routes = lambda name: (check_no_loop(name), seen.append(dict(sim.nodes["a"].routes)))
    sim.stop("b")
    assert sim.nodes["a"].routes == {"c": 1}
    assert all(seen), "a was without a route for a moment"
    assert seconds_until(sim, lambda: state(sim, "a", "b") == "down") < 0.01


def test_draining_turns_a_route_round_without_a_gap():
    topology = network("far-a a-b b-gw far-c:5 c-gw", w=0, far={"rate": 1}, a={"rate": 1})
    sim = settled(topology)
    assert sim.nodes["far"].routes == {"a": 1}
    sim.change(apply(topology, Change(node="b", drained=True)))
    while not sim.settled():
        sim.step()
        assert sim.nodes["a"].routes
        assert sim.nodes["far"].routes
    assert (sim.nodes["a"].routes, sim.nodes["far"].routes) == ({"far": 1}, {"c": 2})


def test_a_restart_within_milliseconds_is_accepted_at_once():
    sim = settled(diamond())
    old = sim.nodes["a"].session("b")
    sim.start("b")
    assert seconds_until(sim, lambda: sim.nodes["a"].session("b") not in (old, None)) < 0.005
    assert sim.settle(0.5)
    assert sim.nodes["a"].routes == {"b": 2, "c": 2}


def test_a_link_that_works_one_way_is_down_at_both_ends():
    sim = settled(diamond())
    sim.cut("a", "b", both_ways=False)
    sim.advance(DEAD_S + 1)
    assert (state(sim, "a", "b"), state(sim, "b", "a")) == ("one-way", "down")
    assert sim.nodes["a"].routes == {"c": 4}


def test_a_lossy_link_stays_up():
    sim = settled(diamond(), loss=0.4, duplicate=0.05, delay_ms=5, jitter_ms=20)
    sessions = [sim.nodes["a"].session(name) for name in "bc"]
    sim.advance(900)
    assert [sim.nodes["a"].session(name) for name in "bc"] == sessions


def test_a_flapping_link_is_held_down_and_then_forgiven():
    sim = settled(diamond())
    waits = []
    for _ in range(4):
        sim.cut("a", "b")
        sim.advance(DEAD_S + 0.1)
        sim.heal("a", "b")
        waits.append(seconds_until(sim, lambda: state(sim, "a", "b") == "up"))
    assert max(waits[:2]) < 1 < 4 < waits[2] < waits[3]


def test_nodes_cut_off_from_the_sink_say_so_without_counting_up():
    sim = settled(generate.grid(5, 5))
    sim.kill("gw0")
    took = seconds_until(sim, lambda: not any(node.routes for node in sim.nodes.values()))
    assert took < DEAD_S + 0.1
    assert sim.settle(10)
    assert sum(report.unrouted for report in sim.reports().values()) == 24


def test_a_gateway_that_withdraws_and_returns_gets_its_share_back():
    sim = settled(network("a-b b-gw1 a-c c-gw2", a={"rate": 4}))
    for withdrawn, routes in (True, {"c": 4}), (False, {"b": 2, "c": 2}):
        sim.withdraw("gw1", withdrawn)
        assert sim.settle(5)
        assert sim.nodes["a"].routes == routes


def test_an_agent_paused_for_a_minute_recovers():
    sim = settled(diamond())
    sim.pause("b")
    sim.advance(60)
    assert sim.nodes["a"].routes == {"c": 4}
    sim.resume("b")
    assert sim.settle(10)
    assert sim.nodes["a"].routes == {"b": 2, "c": 2}


def test_a_neighbour_that_never_comes_holds_nothing_up_for_long():
    sim = Simulation(diamond(), Options())
    for name in "a", "c", "gw":
        sim.start(name)
    assert sim.settle(DEAD_S + 1)
    assert sim.nodes["a"].routes == {"c": 4}


def test_measured_etx_moves_flow_off_a_lossy_link_and_then_holds_still():
    topology = network("a-b a-c:1.5 b-gw c-gw", w=0, a={"rate": 1})
    sim = Simulation(topology, Options(), Tuning(measure_etx=True))
    sim.start_all()
    assert sim.settle(5)
    assert sim.nodes["a"].routes == {"b": 1}
    rng, seen = random.Random(1), []
    while sim.now < 1200:
        sim.blocked = {pair for pair in [("a", "b"), ("b", "a")] if rng.random() < 0.3}
        sim.step()
        if sim.now > 400:
            seen.append(sim.nodes["a"].report().neighbours["b"].etx)
    assert sim.nodes["a"].routes == {"c": 1}
    assert all(1.5 < etx < 2.8 for etx in seen)  # 1 / 0.7 ** 2 is 2.04
    assert len(set(seen)) <= 3
