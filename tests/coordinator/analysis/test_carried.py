import math

import pytest

from coordinator.analysis.carried import Yardstick
from coordinator.analysis.central import minimum_cost, solve, without
from coordinator.analysis.metrics import measure
from coordinator.convergence import Faults, Pair
from coordinator.experiments.instances import instance
from coordinator.topology import generate, load

RELAYS = {"b": {"gw": 1}, "c": {"gw": 1}}


def as_routes(flows):
    routes = {}
    for (source, target), units in flows.items():
        routes.setdefault(source, {})[target] = units
    return routes


def test_units_split_by_weight(diamond):
    yardstick = Yardstick(load(diamond).topology)
    assert yardstick.gap(RELAYS | {"a": {"b": 7, "c": 7}}) == 0
    # Loads of 4, 1.5 and 2.5, and costs of 1.5 + 3.75 + 4.
    expected = (16 + 2.25 + 6.25 + 9.25) / 2 / 16.5 - 1
    assert yardstick.gap(RELAYS | {"a": {"b": 3, "c": 5}}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("faults", "routes", "routed"),
    [
        (Faults(dead={"b"}), RELAYS, 0.75),
        (Faults(cut={Pair(("c", "gw"))}), RELAYS, 0.25),
        (Faults(), {"b": {"gw": 1}}, 0.25),
        (Faults(), {"b": {"a": 1}, "c": {"a": 1}}, 0),
    ],
    ids=["dead hop", "cut link", "no route", "loop"],
)
def test_lost_units_make_the_gap_infinite(diamond, faults, routes, routed):
    yardstick = Yardstick(without(load(diamond).topology, faults))
    routes = routes | {"a": {"b": 1, "c": 3}}
    reach = yardstick.reach(routes)
    assert (reach.routed, reach.stranded, yardstick.gap(routes)) == (routed, {"a"}, math.inf)


@pytest.mark.parametrize("seed", range(30))
def test_the_optimum_of_any_instance_has_no_gap(seed):
    topology = instance(seed, 15)
    assert Yardstick(topology).gap(as_routes(solve(topology))) == 0


@pytest.mark.parametrize("seed", range(5))
def test_the_gap_of_whole_flows_is_that_of_their_objective(seed):
    topology = generate.field(20, seed=seed)
    cheapest, best = minimum_cost(topology), measure(topology, solve(topology)).objective
    expected = measure(topology, cheapest).objective / best - 1
    assert Yardstick(topology).gap(as_routes(cheapest)) == pytest.approx(expected, abs=1e-9)
