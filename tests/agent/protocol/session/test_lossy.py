"""Links that lose datagrams, up to six in seven."""

import pytest

from coordinator.experiments.referee import Referee
from coordinator.testbed.base import Options
from coordinator.topology.change import Change, apply
from coordinator.topology.generate import grid
from tests.networks import diamond


@pytest.fixture(params=range(3))
def sim(request):
    referee = Referee(diamond(), Options(loss=0.85, delay_ms=9, seed=request.param))
    referee.simulation.start_all()
    referee.expect_optimum(diamond())
    return referee.simulation


def test_sessions_last_and_cost_little(sim):
    def sessions():
        return [sim.nodes[end].session(relay) for end in ("a", "gw") for relay in "bc"]

    before, sent = sessions(), sim.counters().bytes
    sim.advance(60)
    assert sessions() == before
    assert (sim.counters().bytes - sent) / 60 / 8 < 600  # a second, at each end of a link


def test_a_dead_neighbour_is_noticed_as_soon_as_on_a_good_link(sim):
    sim.kill("b")
    sim.advance(2.6)
    assert list(sim.nodes["a"].routes) == ["c"]


@pytest.mark.parametrize("seed", range(2))
def test_loss_does_not_stall_the_many_pushes_that_high_rates_need(seed):
    topology = grid(4, 4, 1, seed=seed, rate=1000, alpha=2)
    referee = Referee(topology, Options(loss=0.3, seed=seed))
    sim, seconds = referee.simulation, 0
    sim.start_all()
    referee.expect_optimum(topology)
    for node in [node for node in topology.nodes if not node.sink][::3]:
        topology, began = apply(topology, Change(node=node.id, rate=4000)), sim.now
        sim.change(topology)
        referee.expect_optimum(topology)
        seconds += sim.changed_at - began
    assert seconds < 10  # virtual; about 20 if every lost probe waited for its repeat
