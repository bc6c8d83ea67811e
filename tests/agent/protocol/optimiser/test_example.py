"""The figures of the worked example in docs/algorithm.md."""

import pytest

from coordinator.analysis.metrics import measure
from coordinator.topology.change import Change, apply
from tests.networks import network, settled


def test_the_agents_give_the_figures_of_the_example():
    topology = network("a-b a-c:1.5 b-gw c-gw", alpha=2, a={"rate": 4})
    sim = settled(topology)
    assert sim.nodes["a"].routes == {"b": 2, "c": 2}
    assert measure(topology, sim.flows()).objective == pytest.approx(16.5)
    prices = {"a": 8, "b": 3, "c": 2.75, "gw": 0}
    assert {name: r.price for name, r in sim.reports().items()} == prices
    assert [sim.nodes["b"].link("a").rank, sim.nodes["a"].link("b").rank] == [32, 16]

    pushes = sim.counters().pushes
    topology = apply(topology, Change(link=("a", "b"), cost=6))
    sim.change(topology)
    assert sim.settle(5)
    assert sim.nodes["a"].routes == {"b": 1, "c": 3}
    assert measure(topology, sim.flows()).objective == pytest.approx(20.25)
    assert sim.counters().pushes == pushes + 1
