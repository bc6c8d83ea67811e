import random

import pytest

from agent.forwarding.meter import Meter


def rates(traffic, start):
    """Every rate that a meter moves to, given the packets of each second."""
    meter = Meter(start, unit=10, smoothing_s=10, now=0)
    return [meter.rate for now, amount in enumerate(traffic, 1) if meter.sample(amount, now)]


def test_the_rate_follows_traffic_up_and_down():
    assert rates([50] * 60 + [0] * 60, start=1) == [2, 3, 4, 5, 4, 3, 2, 1, 0]


@pytest.mark.parametrize("mean", [25, 10_000])
def test_noisy_traffic_leaves_the_rate_alone(mean):
    rng = random.Random(0)
    traffic = [round(mean * rng.uniform(0.8, 1.2)) for _ in range(1000)]
    assert rates(traffic, start=mean // 10) == []


def test_a_short_burst_leaves_the_rate_alone():
    assert rates([20] * 5 + [80] + [20] * 30, start=2) == []
