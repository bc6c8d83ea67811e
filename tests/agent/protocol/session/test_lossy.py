"""Links that deliver one datagram in seven."""

import pytest

from coordinator.experiments.referee import Referee
from coordinator.testbed.base import Options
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
