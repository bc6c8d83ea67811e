import pytest

from tests.networks import network, settled


@pytest.mark.parametrize("delays", range(1, 8))
def test_a_link_may_end_at_any_moment_of_a_push_across_it(delays):
    sim = settled(network("a-b b-c c-d d-gw", a={"rate": 1}))
    sim.change(network("a-b b-c c-d d-gw", a={"rate": 3}))
    sim.advance(delays / 1000)
    sim.change(network("a-gw:50 b-c c-d d-gw", a={"rate": 3}))
    assert sim.settle(20)  # the referee checks the ledgers on the way
    assert sim.flows() == {("a", "gw"): 3}
    assert [sim.reports()[name].unrouted for name in "bcd"] == [0, 0, 0]
