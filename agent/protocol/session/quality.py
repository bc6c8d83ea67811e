"""How well a link works: its delivery ratio, and how often it has failed of late."""

from dataclasses import dataclass

from agent.protocol.tuning import ETX_HYSTERESIS, ETX_WINDOW, FREE_FLAPS, Tuning


@dataclass(slots=True)
class Delivery:
    """The share of a neighbour's datagrams that arrive, read from gaps in their counters."""

    percent: int = 100  # moves only on a real change, since routes move with it
    _mean: float = 1.0
    _weight: int = ETX_WINDOW // 8  # a new link is presumed good, but not for long

    def arrived(self, advance: int) -> None:
        """Note a datagram whose counter is `advance` above the highest so far."""
        if advance <= 0:  # late, so it was counted as lost
            self._mean = min(1.0, self._mean + 1 / self._weight)
            return
        self._weight = min(self._weight + advance, ETX_WINDOW)
        keep = 1 - 1 / self._weight
        self._mean = self._mean * keep ** min(advance, ETX_WINDOW) + (1 - keep)
        measured = max(1, round(100 * self._mean))
        if measured == 100 or abs(measured - self.percent) > ETX_HYSTERESIS * self.percent:
            self.percent = measured


@dataclass(slots=True)
class Damper:
    """Holds a flapping link down, twice as long for each further flap."""

    until: float = float("-inf")
    _flaps: float = 0.0
    _last_at: float = float("-inf")

    def flapped(self, tuning: Tuning, now: float) -> None:
        self._flaps = 1 + self._flaps * 0.5 ** ((now - self._last_at) / tuning.flap_half_life_s)
        self._last_at = now
        if self._flaps > FREE_FLAPS:
            self.until = now + min(tuning.hello_s * 2**self._flaps, tuning.max_hold_down_s)
