import json

import pytest

from coordinator.testing import FairhopError, Network


@pytest.mark.parametrize("testbed", ["sim", "processes"])
def test_each_fault_leads_to_the_new_optimum(diamond, testbed):
    with Network(diamond, testbed=testbed, hello=0.2) as network:
        assert network.wait(verify=True).routes["a"] == {"b": 2, "c": 2}
        network.cut("a", "b")
        assert network.wait().loads == {"a": 4, "b": 0, "c": 4, "gw": 4}
        network.stop("c")
        assert network.wait().unrouted == {"a": 4}
        network.heal("a", "b")
        network.start("c")
        network.set(node="b", capacity=1)
        assert network.wait(verify=True).loads == {"a": 4, "b": 1, "c": 3, "gw": 4}


def test_a_fault_may_come_before_the_first_wait(diamond):
    with Network(diamond, hello=0.2) as network:
        network.kill("b")
        assert network.wait(60).loads == {"a": 4, "c": 4, "gw": 4}


def test_a_paused_node_counts_as_dead_for_the_block(diamond):
    with Network(json.loads(diamond.read_text()), hello=0.2) as network:
        before = network.wait()
        with network.paused("b"):
            assert network.wait().loads == {"a": 4, "c": 4, "gw": 4}
        assert network.wait().flows == before.flows


async def test_it_works_inside_an_event_loop(diamond):
    with Network(diamond, testbed="sim", w=0) as network:
        assert network.wait().flows == {("a", "b"): 4, ("b", "gw"): 4}


def test_a_timeout_says_what_is_missing(diamond):
    lossy = Network(diamond, testbed="sim", loss=1)
    with lossy, pytest.raises(TimeoutError, match=r"not settled in 0\.1 s: a "):
        lossy.wait(0.1)


def test_mistakes_are_named_and_do_no_harm(diamond):
    with pytest.raises(FairhopError, match="no testbed 'simulator'"):
        Network(diamond, testbed="simulator")
    network = Network(diamond, testbed="sim")
    with pytest.raises(FairhopError, match="not running"):
        network.wait()
    with network:
        with pytest.raises(FairhopError, match="'gx'"):
            network.kill("gx")
        with pytest.raises(FairhopError, match="rate is -1"):
            network.set(node="a", rate=-1)
        network.kill("b")
        with pytest.raises(FairhopError, match="cannot be paused"), network.paused("b"):
            pass
        network.start("b")
        assert network.wait().objective == pytest.approx(16.5)


def test_the_fixture_follows_its_option_and_closes_the_network(pytester, diamond):
    pytester.makepyfile(
        f"""
        import pytest
        from coordinator.testing import FairhopError

        networks = []

        def test_runs_in_the_simulator(fairhop_network):
            networks.append(fairhop_network({str(diamond)!r}, delay=60_000, hello=3600))
            assert networks[0].wait(30).max_load == 4

        def test_has_ended():
            with pytest.raises(FairhopError, match="not running"):
                networks[0].wait()
        """
    )
    pytester.runpytest_subprocess("--fairhop-testbed", "sim").assert_outcomes(passed=2)
