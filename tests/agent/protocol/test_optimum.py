"""The agents reach the optimum, and keep it as the problem changes."""

import random

import pytest

from coordinator.analysis.central import verify
from coordinator.experiments.chaos import chaos, trial
from coordinator.topology import generate
from coordinator.topology.change import Change, apply
from coordinator.topology.model import LinkSpec, NodeSpec, Topology
from tests.networks import diamond, network, settled


@pytest.mark.parametrize("seed", range(30))
def test_random_networks_match_the_central_solver(seed):
    trial(seed, 16, print)


@pytest.mark.parametrize("seed", range(60))
def test_random_faults_make_no_loop_and_end_at_the_optimum(seed):
    chaos(seed, 9, print)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(11656, id="a finished neighbour of a negotiating node begins to track"),
        pytest.param(12647, id="the last relay restarts while its sink drains"),
        pytest.param(17626, id="a relay restarts as planned before the sink withdraws"),
    ],
)
def test_rare_schedules_end_at_the_optimum(seed):
    chaos(seed, 12, print)


def test_load_is_split_where_that_costs_less():
    sim = settled(diamond())
    assert sim.flows() == {("a", "b"): 2, ("a", "c"): 2, ("b", "gw"): 2, ("c", "gw"): 2}
    assert sim.nodes["a"].routes == {"b": 2, "c": 2}


def test_the_price_is_what_one_more_unit_costs():
    # Half of: two links at 1, the fifth unit at a (9) and the third at b (5).
    assert settled(diamond()).nodes["a"].report().price == 8


def test_a_near_tie_is_decided_exactly():
    topology = network("a-b:1.000000001 a-c b-gw c-gw", w=0, a={"rate": 3})
    assert settled(topology).nodes["a"].flows == {"c": 3}


def test_overload_leaves_the_dearest_units_where_they_arise():
    topology = network("far-near near-gw", far={"rate": 5}, near={"rate": 2, "capacity": 4})
    reports = settled(topology).reports()
    assert {name: report.unrouted for name, report in reports.items()} == {
        "far": 3,
        "near": 0,
        "gw": 0,
    }
    assert reports["far"].price is None


def test_a_sink_whose_capacity_shrinks_hands_units_back():
    topology = network("a-b b-c c-d d-gw", a={"rate": 5})
    sim = settled(topology, delay_ms=5, jitter_ms=20)
    sim.change(apply(topology, Change(node="gw", capacity=2)))
    assert sim.settle(10)
    assert sim.nodes["a"].report().unrouted == 3


def test_an_island_says_so_and_carries_nothing():
    sim = settled(network("a-gw x-y y-z z-x", a={"rate": 1}, x={"rate": 2}))
    assert sim.flows() == {("a", "gw"): 1}
    assert (sim.nodes["x"].routes, sim.nodes["x"].report().unrouted) == ({}, 2)


def test_parallel_links_fill_cheapest_first():
    nodes = (NodeSpec(id="a", rate=5), NodeSpec(id="b"), NodeSpec(id="gw", sink=True))
    links = (
        LinkSpec(source="a", target="gw", cost=9),
        LinkSpec(source="a", target="gw", cost=1, capacity=2),
        LinkSpec(source="a", target="b", cost=2, capacity=1),
        LinkSpec(source="b", target="gw", cost=2),
    )
    assert settled(Topology(w=0, nodes=nodes, links=links)).nodes["a"].flows == {"gw": 4, "b": 1}


def test_rates_in_the_millions_and_prices_past_64_bits():
    sim = settled(network("a-b a-c b-gw c-gw", alpha=4, a={"rate": 3_000_000}))
    assert sim.nodes["a"].flows == {"b": 1_500_000, "c": 1_500_000}
    assert sim.counters().largest_datagram < 300


def test_a_cycle_longer_than_a_trail_is_found():
    names = [f"n{k}" for k in range(60)]
    links = " ".join(f"{a}-{b}" for a, b in zip(["gw", *names], [*names, "gw"], strict=True))
    topology = network(links, w=0, n29={"rate": 1})
    sim = settled(topology)
    assert sim.nodes["n29"].flows == {"n28": 1}
    sim.change(apply(topology, Change(link=("n10", "n9"), cost=3)))
    assert sim.settle(60)
    assert sim.nodes["n29"].flows == {"n30": 1}


def test_a_change_that_only_makes_a_tie_moves_nothing():
    topology = network("a-b a-c:2 b-gw c-gw idle-b idle-c:2", w=0, a={"rate": 3})
    sim = settled(topology)
    before = {name: node.routes for name, node in sim.nodes.items()}
    for link in ("a", "c"), ("idle", "c"):
        topology = apply(topology, Change(link=link, cost=1))
    sim.change(topology)
    assert sim.settle(60)
    assert {name: node.routes for name, node in sim.nodes.items()} == before


def test_a_node_without_flow_points_the_cheapest_way():
    sim = settled(network("idle-gw:9 idle-b b-gw", w=0, b={"rate": 1}))
    assert sim.nodes["idle"].routes == {"b": 1}


def test_min_sum_does_the_bulk_of_the_work():
    sim = settled(generate.field(30, seed=1))
    assert sim.counters().pushes < 15  # without it, each of the 30 units would need one


@pytest.mark.system
def test_a_network_of_several_basins_settles_without_wandering_prices():
    topology = generate.field(120, 3, sources=36, alpha=2, seed=1)
    sim = settled(topology)
    assert sim.counters().datagrams < 120 * 2 * len(topology.links)


def test_a_dense_network_with_large_rates_fills_its_last_links_exactly():
    rng, names = random.Random(0), [f"n{k}" for k in range(16)]
    links = [
        LinkSpec(source=a, target=b, cost=rng.randint(1, 10_000), capacity=rng.randint(300, 1000))
        for a in names
        for b in rng.sample(names, 6)
        if a != b
    ]
    links += [LinkSpec(source=name, target="gw", capacity=1000) for name in names[-3:]]
    nodes = [NodeSpec(id=name, rate=1000 * (name in names[:3])) for name in names]
    sim = settled(Topology(w=0, nodes=(*nodes, NodeSpec(id="gw", sink=True)), links=tuple(links)))
    assert [sim.flows()[name, "gw"] for name in names[-3:]] == [1000] * 3


def test_a_thousand_times_the_rates_cost_at_most_five_times_the_datagrams():
    small, large = (
        settled(generate.field(20, sources=6, rate=rate, seed=1)).counters().datagrams
        for rate in (1, 1000)
    )
    assert large <= 5 * small


def test_the_result_does_not_depend_on_the_order_of_starts():
    topology = generate.grid(3, 4, alpha=2)
    sim = settled(topology)
    for name in list(sim.nodes):
        sim.kill(name)
    for name in sorted(sim.tables, reverse=True):
        sim.start(name)
        sim.advance(1.3)
    assert sim.settle(60)
    verify(topology, sim.flows())
