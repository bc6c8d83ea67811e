import pytest

from coordinator.analysis.metrics import cost_increase, load_reduction, measure, penalty
from coordinator.topology.model import LinkSpec, NodeSpec, Topology

NETWORK = Topology(
    w=0.25,
    alpha=2,
    nodes=[
        NodeSpec(id="a", rate=4),
        NodeSpec(id="b", rate=1, weight=2, slopes=(1, 5)),
        NodeSpec(id="idle"),
        NodeSpec(id="gw", sink=True, weight=0.5, alpha=3),
    ],
    links=[
        LinkSpec(source="a", target="b", cost=7),
        LinkSpec(source="a", target="b", cost=2, capacity=1),
        LinkSpec(source="a", target="gw", cost=1),
        LinkSpec(source="b", target="gw", cost=3),
        LinkSpec(source="gw", target="a"),
    ],
)
FLOWS = {("a", "b"): 3, ("b", "gw"): 4}


def test_every_figure_of_a_small_network():
    metrics = measure(NETWORK, FLOWS)
    assert metrics.loads == {"a": 3, "b": 4, "idle": 0, "gw": 4}
    assert (metrics.unrouted, metrics.delivered, metrics.max_load) == ({"a": 1}, 4, 4)
    assert metrics.total_cost == 2 + 7 + 7 + 4 * 3
    assert metrics.objective == pytest.approx(0.75 * 28 + 0.25 * (9 + 2 * 16 + 0.5 * 64))
    assert metrics.jain == pytest.approx(49 / (3 * 25))


def test_flows_on_no_link_or_out_of_a_sink_are_left_out():
    stray = {("a", "gone"): 2, ("gw", "a"): 1}
    assert measure(NETWORK, FLOWS | stray) == measure(NETWORK, FLOWS)


def test_no_flow_divides_nothing_by_zero():
    empty = measure(NETWORK, {})
    assert (empty.unrouted, empty.jain) == ({"a": 4, "b": 1}, 1)
    assert load_reduction(empty, empty) == cost_increase(empty, empty) == 0


def test_changes_are_shares_of_the_baseline():
    baseline, balanced = measure(NETWORK, {("a", "gw"): 4}), measure(NETWORK, {("b", "gw"): 1})
    assert load_reduction(baseline, balanced) == 0.75
    assert cost_increase(baseline, balanced) == -0.25


def test_one_more_unit_on_a_huge_load_keeps_its_digits():
    load = 10**11
    assert penalty(NETWORK, NodeSpec(id="a"), load, load + 1) == pytest.approx(
        2 * load + 1, rel=1e-14
    )
