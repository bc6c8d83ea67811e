"""The routes in use, while min-sum still runs and while demand keeps moving."""

import random
from collections import Counter
from graphlib import TopologicalSorter

import pytest

from agent.protocol.link import FIELDS, FIRST_FIELDS
from agent.protocol.plc.message import slope_above
from coordinator.analysis.central import solve
from coordinator.analysis.metrics import measure
from coordinator.experiments.referee import Referee
from coordinator.testbed.base import Options
from coordinator.topology import generate
from coordinator.topology.change import Change, apply

DELAY_S = 0.01


def started(topology):
    referee = Referee(topology, Options(delay_ms=9))
    referee.simulation.start_all()
    return referee, referee.simulation


def gap(topology, sim):
    """How far above the optimum it is to split every unit along the routes in use."""
    routes = {name: node.routes for name, node in sim.nodes.items()}
    load = Counter({node.id: node.rate for node in topology.nodes})
    costs = {(link.source, link.target): link.cost for link in topology.links}
    objective = 0
    for name in reversed([*TopologicalSorter(routes).static_order()]):
        assert routes[name] or topology.node(name).sink
        for hop, weight in routes[name].items():
            units = load[name] * weight / sum(routes[name].values())
            load[hop] += units
            objective += (1 - topology.w) * costs[name, hop] * units
        objective += topology.w * load[name] ** topology.alpha * bool(routes[name])
    return objective / measure(topology, solve(topology)).objective - 1


def stir(topology, sim, changes, pause_s):
    rng = random.Random(1)
    sources = [node for node in topology.nodes if not node.sink]
    for _ in range(changes):
        node = topology.node(rng.choice(sources).id)
        topology = apply(topology, Change(node=node.id, rate=(node.rate + rng.randint(1, 7)) % 8))
        sim.change(topology)
        sim.advance(pause_s)
        yield topology


def negotiating(sim):
    return {name for name, node in sim.nodes.items() if node.phase == "negotiating"}


def test_routes_follow_min_sum_long_before_it_ends():
    topology = generate.field(40, seed=9, alpha=2, costs=(1, 1))
    _, sim = started(topology)
    sim.advance(9 * DELAY_S)
    assert gap(topology, sim) > 0.1
    sim.advance(21 * DELAY_S)
    assert negotiating(sim)
    assert gap(topology, sim) < 0.05


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_moving_demand_is_tracked_and_its_end_is_exact(seed):
    topology = generate.field(20, 2, seed=seed, alpha=2)
    referee, sim = started(topology)
    referee.expect_optimum(topology)
    gaps = []
    for step, moved in enumerate(stir(topology, sim, 40, 0.15)):
        if step >= 20:
            assert negotiating(sim) == sim.nodes.keys()
            gaps.append(gap(moved, sim))
    assert sum(gaps) / len(gaps) < 0.06
    referee.expect_optimum(moved)


@pytest.mark.parametrize("seed", range(8))
def test_neighbours_that_have_yet_to_join_in_leave_no_false_price_behind(seed):
    topology = generate.field(12, 2, seed=seed, alpha=2)
    referee, sim = started(topology)
    referee.expect_optimum(topology)
    prices = []
    for _ in stir(topology, sim, 50, 0.02):
        links = [node.link(k) for node in sim.nodes.values() for k in node.neighbour_states()]
        prices += [slope_above(bid) for link in links if (bid := link.said.minsum.bid)]
    assert min(prices) > -100  # nobody pays for units; an immovable flow would offer thousands


def test_rare_changes_are_left_to_the_pushes():
    topology = generate.field(12, seed=3, alpha=2)
    referee, sim = started(topology)
    referee.expect_optimum(topology)
    for _ in stir(topology, sim, 12, 0.5):
        assert not negotiating(sim)


@pytest.mark.parametrize("fields", [FIRST_FIELDS, len(FIELDS)], ids=["released", "present"])
def test_nobody_tracks_near_an_agent_that_cannot(fields):
    topology = generate.field(12, seed=3, alpha=2)
    referee, sim = started(topology)
    sim.advance(2.5 * DELAY_S)
    for other in sim.tables["n0"].neighbours:
        sim.nodes[other.id].link("n0").fields = sim.nodes["n0"].link(other.id).fields = fields
    referee.expect_optimum(topology)
    *_, moved = stir(topology, sim, 20, 0.1)
    assert bool(negotiating(sim)) == (fields > FIRST_FIELDS)
    referee.expect_optimum(moved)


def test_swings_under_a_steep_penalty_end_well_before_the_round_limit():
    topology = generate.field(20, sources=6, rate=1000, alpha=2, seed=3)
    referee = Referee(topology, Options(seed=3))
    referee.simulation.start_all()
    referee.simulation.advance(0.2)  # 200 link delays; the limit is 234 rounds at this rate
    assert all(node.phase != "negotiating" for node in referee.simulation.nodes.values())
    referee.expect_optimum(topology)
