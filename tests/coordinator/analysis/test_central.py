import random
import subprocess
import sys
from itertools import permutations, product

import pytest

from agent.common.errors import FairhopError
from coordinator.analysis.central import minimum_cost, solve, verify, without
from coordinator.analysis.metrics import measure
from coordinator.convergence import Faults
from coordinator.topology.generate import field, grid
from coordinator.topology.model import LinkSpec, NodeSpec, Topology
from tests import needs


@pytest.fixture(params=["ortools", "networkx"])
def library(request, monkeypatch):
    if request.param == "ortools":
        needs.module("ortools")
    else:
        monkeypatch.setitem(sys.modules, "ortools.graph.python.min_cost_flow", None)


def tiny(seed):
    rng = random.Random(seed)
    nodes = [
        NodeSpec(
            id=name,
            sink=name.startswith("gw"),
            rate=0 if name.startswith("gw") else rng.randint(0, most),
            weight=rng.choice([None, None, 0, 2.5]),
            alpha=rng.choice([None, 1, 3]),
            slopes=rng.choice([None, None, (0, 1, 6)]),
            capacity=rng.choice([None, None, None, 1, 2]),
            drained=rng.random() < 0.1,
        )
        for name, most in {"a": 2, "b": 1, "c": 1, "gw0": 0, "gw1": 0}.items()
    ]
    hops = [*permutations("abc", 2), *product("abc", ["gw0", "gw1"]), ("gw0", "gw1")]
    links = [
        LinkSpec(
            source=a, target=b, cost=rng.choice([1, 1.5, 4]), capacity=rng.choice([None, 1, 2])
        )
        for a, b in rng.choices(hops, k=6)
    ]
    return Topology(w=rng.choice([0, 0.3, 0.8, 1]), alpha=2, nodes=nodes, links=links)


def by_brute_force(topology):
    """(units delivered, objective) of the best among all flows on all links."""
    total = sum(node.rate for node in topology.nodes)
    links = [link for link in topology.links if not topology.node(link.source).sink]
    results = []
    for units in product(*(range(min(total, link.capacity or total) + 1) for link in links)):
        used = list(zip(links, units, strict=True))
        delivered, objective = 0, (1 - topology.w) * sum(link.cost * x for link, x in used)
        for node in topology.nodes:
            sent = sum(x for link, x in used if link.source == node.id)
            taken = sum(x for link, x in used if link.target == node.id)
            load = taken if node.sink else sent
            conserved = node.sink or 0 <= sent - taken <= node.rate
            if not conserved or load > (node.capacity or load) or (node.drained and taken):
                break
            if node.slopes:
                phi = sum(node.slopes[min(k, 2)] for k in range(load))
            else:
                phi = load ** (node.alpha or topology.alpha)
            objective += topology.w * topology.settings(node).effective_weight * phi
            delivered += load * node.sink
        else:
            results.append((delivered, objective))
    return max(results, key=lambda result: (result[0], -result[1]))


def test_it_matches_brute_force_on_the_whole_model(library):
    for seed in range(150):
        topology = tiny(seed)
        found = measure(topology, solve(topology))
        assert (found.delivered, found.objective) == pytest.approx(by_brute_force(topology)), seed


def two_ways(rate, *, alpha=2, weight=1, cost=1):
    """A source with two relays, of which the second has the given weight and cost."""
    return Topology(
        alpha=alpha,
        nodes=[
            NodeSpec(id="s", rate=rate, weight=0),
            NodeSpec(id="a"),
            NodeSpec(id="b", weight=weight),
            NodeSpec(id="gw", sink=True),
        ],
        links=[
            LinkSpec(source="s", target="a"),
            LinkSpec(source="s", target="b", cost=cost),
            LinkSpec(source="a", target="gw"),
            LinkSpec(source="b", target="gw"),
        ],
    )


@pytest.mark.parametrize(("alpha", "weight"), [(2, 2), (8, 128)])
def test_millions_of_units_are_split_to_the_unit(library, alpha, weight):
    flows = solve(two_ways(9_000_000, alpha=alpha, weight=weight))
    assert (flows["s", "a"], flows["s", "b"]) == (6_000_000, 3_000_000)


def test_a_near_tie_is_decided(library):
    assert solve(two_ways(3, cost=1 - 1e-7))["s", "b"] == 2
    assert solve(two_ways(3, cost=1 + 1e-7))["s", "b"] == 1


def test_one_very_dear_link_does_not_blur_the_cheap_ones(library):
    near = two_ways(3, cost=1 - 1e-6)
    dear = LinkSpec(source="s", target="gw", cost=1e12)
    assert solve(near.model_copy(update={"links": (*near.links, dear)})) == solve(near)


def test_both_libraries_agree_on_a_field(monkeypatch):
    needs.module("ortools")
    topology = field(40, 3, rate=1000, seed=4)
    flows = solve(topology)
    monkeypatch.setitem(sys.modules, "ortools.graph.python.min_cost_flow", None)
    verify(topology, flows, tolerance=1e-9)


def test_minimum_cost_gives_each_node_one_next_hop_among_equals():
    topology = grid(5, 5)
    flows = minimum_cost(topology)
    assert len(flows) == len({source for source, _ in flows}) == 24
    assert measure(topology, flows).total_cost == 60


def test_minimum_cost_loads_no_library():
    program = (
        "import sys\n"
        "from coordinator.analysis.central import minimum_cost\n"
        "from coordinator.topology.generate import grid\n"
        "assert minimum_cost(grid())\n"
        "assert not {'networkx', 'numpy', 'ortools'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("flows", "cause"),
    [
        ({("s", "a"): 2, ("a", "gw"): 2}, "objective 4, the central solver's 3"),
        ({("s", "a"): 1, ("a", "gw"): 1}, "deliver 1 units, the central solver's 2"),
        ({("s", "gw"): 2}, "room for 0"),
        ({("s", "a"): 2, ("a", "gw"): 1}, "'a' has rate 0, takes 2 and sends 1"),
    ],
)
def test_verify_names_what_is_wrong(flows, cause):
    with pytest.raises(FairhopError, match=cause):
        verify(two_ways(2), flows)


@pytest.mark.parametrize("change", [{"capacity": 0}, {"drained": True}])
def test_verify_refuses_flows_through_a_closed_node(change):
    topology = two_ways(2)
    nodes = [n.model_copy(update=change) if n.id == "b" else n for n in topology.nodes]
    with pytest.raises(FairhopError, match="not feasible: 'b'"):
        verify(topology.model_copy(update={"nodes": nodes}), solve(topology))


def test_faults_remove_nodes_and_both_directions_of_links():
    topology = two_ways(2)
    left = without(topology, Faults(cut={frozenset(("gw", "a"))}))
    assert solve(left) == {("s", "b"): 2, ("b", "gw"): 2}
    assert solve(without(topology, Faults(dead={"gw"}))) == {}
