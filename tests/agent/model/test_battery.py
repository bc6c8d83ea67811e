import random

import pytest

from agent.model.battery import Gauge
from agent.model.table import Settings
from tests.networks import network, settled


def weight(charge, size=1.0, **settings):
    gauge = Gauge(size)
    gauge.read(charge)
    return gauge.weigh(Settings(**settings)).weight


def test_the_weight_follows_the_energy_left_whatever_the_size():
    assert weight(1) == 1
    assert weight(0.5) == pytest.approx(4, rel=0.2)
    assert weight(1, size=0.5) == 4
    assert weight(0.5, weight=3) == 3 * weight(0.5)
    assert weight(0, size=0.001, weight=1e12) == 1e12


@pytest.mark.parametrize("percent", range(1, 100))
def test_a_reading_that_wobbles_changes_the_weight_at_most_once(percent):
    rng, gauge = random.Random(percent), Gauge()
    gauge.read(min(percent + 1, 99) / 100)
    changes = [gauge.read(min(percent + rng.randint(-1, 1), 99) / 100) for _ in range(200)]
    assert sum(changes) <= (1 if percent > 18 else 2)  # low down, a point is more than a step


def test_recharging_brings_the_weight_back():
    gauge = Gauge()
    assert gauge.read(0.1)
    assert gauge.read(1)
    assert gauge.weigh(Settings()).weight == 1


def test_a_nearly_empty_node_relays_only_what_has_no_other_way():
    weak = {name: {"weight": weight(0.03)} for name in "cde"}
    links = "a-b b-gw a-c c-d d-e e-gw only-b"
    topology = network(links, a={"rate": 9}, only={"rate": 1}, b={"weight": weight(0.01)}, **weak)
    assert settled(topology).nodes["b"].flows == {"gw": 1}
