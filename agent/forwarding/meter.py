"""A whole rate that follows measured traffic without flapping."""

import asyncio
import time
from collections.abc import Callable
from math import exp

from agent.forwarding.interface import Surroundings
from agent.model.table import MAX_RATE

# The estimate must leave the rate by both of these before the rate moves. Half a unit would let
# traffic that hovers between two whole numbers change the routes at every sample.
MARGIN_UNITS = 0.75
MARGIN_SHARE = 0.1
SAMPLES = 10  # of the traffic, in each smoothing time


class Meter:
    def __init__(self, rate: int, unit: float, smoothing_s: float, now: float) -> None:
        self.rate = rate
        self._estimate = float(rate)
        self._unit = unit
        self._smoothing_s = smoothing_s
        self._sampled_at = now

    def skip(self, now: float) -> None:
        """The traffic since the last sample is unknown."""
        self._sampled_at = now

    def sample(self, amount: int, now: float) -> bool:
        """Take in the traffic since the last sample. True if the rate has moved."""
        elapsed_s, self._sampled_at = now - self._sampled_at, now
        if elapsed_s <= 0:
            return False
        measured = amount / elapsed_s / self._unit
        self._estimate += (measured - self._estimate) * (1 - exp(-elapsed_s / self._smoothing_s))
        if abs(self._estimate - self.rate) < max(MARGIN_UNITS, MARGIN_SHARE * self.rate):
            return False
        self.rate = round(self._estimate)
        return True


async def measure(surroundings: Surroundings, rate: int, take: Callable[[], int | None]) -> None:
    """Report each move of the rate. `take` gives the traffic since its last call, if it knows."""
    config = surroundings.config
    assert config.rate_unit
    meter = Meter(rate, config.rate_unit, config.rate_smoothing, time.monotonic())
    while True:
        await asyncio.sleep(max(config.rate_smoothing / SAMPLES, 0.01))
        if (amount := take()) is None:
            meter.skip(time.monotonic())
        elif meter.sample(amount, time.monotonic()):
            surroundings.on_rate(min(meter.rate, MAX_RATE))
