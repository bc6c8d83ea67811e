"""A whole rate that follows measured traffic without flapping."""

from math import exp

# The estimate must leave the rate by both of these before the rate moves. Half a unit would let
# traffic that hovers between two whole numbers change the routes at every sample.
MARGIN_UNITS = 0.75
MARGIN_SHARE = 0.1


class Meter:
    def __init__(self, rate: int, unit: float, smoothing_s: float, now: float) -> None:
        self.rate = rate
        self._estimate = float(rate)
        self._unit = unit
        self._smoothing_s = smoothing_s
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
