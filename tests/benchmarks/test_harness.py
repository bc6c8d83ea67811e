import time
from contextlib import closing

import pytest

from benchmarks.capacity import bound
from benchmarks.harness.babel import Babel, cheapest
from benchmarks.harness.observer import Observer, all_delivered, flows_along
from benchmarks.harness.outage import busiest_avoidable
from benchmarks.harness.row import Row
from benchmarks.harness.transfers import RADIO_BITS_S
from coordinator.analysis import central, metrics
from coordinator.testbed.netns.mesh import SERVICE_ADDRESS, Mesh
from coordinator.testbed.netns.namespace import missing
from coordinator.topology import load
from coordinator.topology.generate import field, grid, line
from tests import needs


@pytest.fixture
def namespaces():
    needs.that(not missing(), f"needs {missing()}")
    needs.module("pyroute2")


@pytest.mark.parametrize(
    ("target", "met"),
    [
        ({"peer": 4, "max_ratio": 0.5}, True),
        ({"peer": 3, "max_ratio": 0.5}, False),
        ({"peer": 0, "max_ratio": 0.5}, False),
        ({"peer": 4, "min_ratio": 0.5}, True),
        ({"peer": 5, "min_ratio": 0.5}, False),
        ({"peer": 100, "max_value": 1}, False),
        ({"max_value": 2}, True),
        ({"min_value": 2}, True),
        ({"peer": 1, "min_value": 3}, False),
        ({"peer": 1}, None),
    ],
)
def test_a_row_is_judged_by_its_target(target, met):
    assert Row("figure", 2, **target).met is met


@pytest.mark.parametrize(
    ("routes", "delivered"),
    [
        ({"a": {"b": 1, "gw": 1}, "b": {"gw": 1}}, True),
        ({"a": {"b": 1, "gw": 1}, "b": {}}, False),
        ({"a": {"b": 1, "gw": 1}, "b": {"a": 1, "gw": 1}}, False),
        ({"b": {"gw": 1}}, False),
    ],
)
def test_a_source_has_a_route_only_if_every_branch_arrives(routes, delivered):
    assert all_delivered(routes, ["a"], {"gw"}) is delivered


def test_the_relay_that_dies_is_the_busiest_with_a_way_round_it():
    assert busiest_avoidable(line(3), {"n0": 3, "n1": 2, "n2": 1}) == "n2"
    ring = grid(2, 2)
    relays = [node.id for node in ring.nodes if not node.sink]
    assert busiest_avoidable(ring, dict(zip(relays, (1, 3, 2), strict=True))) == relays[1]


def test_the_bound_shares_the_busiest_radio_among_those_whose_traffic_it_sends():
    assert bound(line(5), "up") == pytest.approx(RADIO_BITS_S / 5, rel=1e-3)
    assert bound(line(5), "down") == pytest.approx(RADIO_BITS_S / 4, rel=1e-3)


@pytest.mark.system
async def test_the_observer_times_and_weighs_the_kernels_routes(namespaces, diamond, eventually):
    topology = load(diamond).topology
    with closing(Mesh()) as mesh:
        mesh.wire(topology)

        def route(node, **weights):
            hops = (f"nexthop via {mesh[h].link_address[4]} weight {n}" for h, n in weights.items())
            mesh[node].ip([f"route replace {SERVICE_ADDRESS[4]} {' '.join(hops)}"])

        with closing(Observer(mesh)) as observer:
            began = time.monotonic()
            route("a", b=3, c=1)
            route("b", gw=1)
            incomplete_s = time.monotonic() - began
            route("c", gw=1)
            routed_s = await observer.routed_s(topology, began, 60)
            assert incomplete_s < routed_s < time.monotonic() - began
            flows = {("a", "b"): 3, ("a", "c"): 1, ("b", "gw"): 3, ("c", "gw"): 1}
            assert flows_along(observer.routes(), topology) == flows
            mesh["c"].ip([f"route replace unreachable {SERVICE_ADDRESS[4]}"])
            eventually(lambda: observer.routes()["c"] == {})


@pytest.mark.system
def test_babeld_is_given_the_topologys_costs(namespaces, eventually):
    """Left to itself, it finds the minimum-cost routes."""
    needs.command("babeld", "setpriv")
    topology = field(10, seed=1)
    costs = cheapest(topology)
    least = metrics.measure(topology, central.minimum_cost(topology)).total_cost
    with closing(Babel(topology, hello_s=0.3)) as babel, closing(Observer(babel.mesh)) as observer:
        babel.start()

        def total_cost():
            routes = observer.routes()
            if all_delivered(routes, [node.id for node in topology.nodes], {"gw0"}):
                return sum(costs[hop] * n for hop, n in flows_along(routes, topology).items())
            return None

        eventually(lambda: total_cost() == pytest.approx(least))
