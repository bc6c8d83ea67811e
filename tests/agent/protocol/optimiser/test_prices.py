"""Prices that are of no use to a neighbour are kept back, and the proof holds all the same."""

import random

import pytest

from coordinator.analysis.central import verify
from coordinator.topology import generate
from coordinator.topology.change import Change, apply
from tests.networks import network, settled


def heard_price(sim, node, neighbour):
    return sim.nodes[node].link(neighbour).heard.prices.ahead.price


def after(sim, topology, **change):
    topology = apply(topology, Change(**change))
    sim.change(topology)
    assert sim.settle(20)
    verify(topology, sim.flows())
    return topology


def test_a_small_change_is_not_told_across_a_link_that_is_far_from_use():
    topology = network("a-gw b-gw a-b:21", w=0, a={"rate": 1}, b={"rate": 1})
    sim = settled(topology)
    told = heard_price(sim, "a", "b")
    after(sim, topology, link=("b", "gw"), cost=2)
    assert sim.nodes["b"].report().price == 2
    assert heard_price(sim, "a", "b") == told


def test_small_changes_at_both_ends_add_up_to_a_new_route():
    topology = network("a-gw b-gw:30 a-b:5", w=0, a={"rate": 1})
    sim = settled(topology)
    for step in range(1, 19):
        topology = after(sim, topology, link=("a", "gw"), cost=1 + step)
        topology = after(sim, topology, link=("b", "gw"), cost=30 - step)
    assert sim.flows() == {("a", "b"): 1, ("b", "gw"): 1}


@pytest.mark.parametrize("seed", range(6))
def test_the_true_prices_are_a_dual_solution_whatever_was_kept_back(seed):
    rng, topology = random.Random(seed), generate.field(14, seed=seed, w=0, costs=(1, 9))
    sim = settled(topology, jitter_ms=5, seed=seed)
    for _ in range(8):
        link = rng.choice(topology.links)
        topology = after(sim, topology, link=(link.source, link.target), cost=rng.uniform(1, 9))
        prices = {name: report.price for name, report in sim.reports().items()}
        for node in topology.nodes:
            ways = [k.cost + prices[k.target] for k in topology.links if k.source == node.id]
            assert prices[node.id] == pytest.approx(0 if node.sink else min(ways))
