"""The model of pins meets the cases that it is there for, and its checks can fail."""

import pytest

from agent.common.errors import FairhopError
from agent.forwarding.interface import Contact
from coordinator.experiments import connections
from coordinator.experiments.referee import Referee
from coordinator.testbed.base import Options
from coordinator.topology.change import Change, apply
from coordinator.topology.model import LinkSpec, NodeSpec, Topology

COSTS = {"ab": 1, "bc": 1, "cg": 1, "ca": 1, "ag": 50, "ba": 90}
RING = Topology(
    nodes=[*(NodeSpec(id=name, rate=1) for name in "abc"), NodeSpec(id="g", sink=True)],
    links=[LinkSpec(source=a, target=b, cost=cost) for (a, b), cost in COSTS.items()],
)


def with_old_pins():
    """Connections run a, b, c, g, while the plan has b go by a, and a straight to g."""
    referee = Referee(RING, Options())
    referee.simulation.start_all()
    referee.expect_optimum(RING)
    for _ in range(12):
        referee.connections.stir("a")
    moved = apply(apply(RING, Change(link=("a", "g"), cost=1)), Change(link=("b", "a"), cost=0.1))
    referee.simulation.change(moved)
    referee.expect_optimum(moved)
    assert referee.connections.seen["kept off the plan"]
    return referee, moved


def test_a_broken_path_closes_a_loop_that_one_packet_ends():
    referee, topology = with_old_pins()
    referee.simulation.cut("c", "g")
    referee.expect_optimum(topology)
    seen = referee.connections.seen
    assert seen["1 looping requests"] and not seen["2 looping requests"]


def test_without_the_rule_for_low_ttls_the_loop_is_caught(monkeypatch):
    referee, topology = with_old_pins()
    monkeypatch.setattr(connections, "LOW_TTL", 0)
    referee.simulation.cut("c", "g")
    with pytest.raises(FairhopError, match="requests keep looping"):
        referee.expect_optimum(topology)


def test_a_connection_that_stays_with_a_drained_node_is_caught(monkeypatch):
    referee, topology = with_old_pins()
    monkeypatch.setattr(Contact, "usable", lambda self, by_sink: True)
    referee.simulation.withdraw("c", True)
    with pytest.raises(FairhopError, match="stuck on"):
        referee.expect_optimum(topology)
