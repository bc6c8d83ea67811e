"""What one direction of a link does to datagrams, on a real clock or a simulated one."""

from collections.abc import Callable

from coordinator.topology.flows import Hop
from coordinator.topology.model import Conditions, Topology

HEADER_BYTES = 42  # Ethernet, IPv4 and UDP, which tbf counts too
QUEUE_S = 0.2  # a link of limited bandwidth drops what would wait longer


def conditions_of(topology: Topology) -> dict[Hop, Conditions]:
    """Parallel links are one wire here, with the conditions of the first that has any."""
    return {(x.source, x.target): x.emulate for x in reversed(topology.links) if x.emulate}


class Medium:
    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self._free_at = 0.0

    def carry(self, size: int, now: float, chance: Callable[[], float]) -> float | None:
        """How many seconds a datagram takes, or None if it is lost."""
        conditions, late_s = self.conditions, 0.0
        if conditions.bandwidth:
            if self._free_at > now + QUEUE_S:
                return None
            sending_s = 8 * (size + HEADER_BYTES) / conditions.bandwidth
            self._free_at = max(self._free_at, now) + sending_s
            late_s = self._free_at - now
        if conditions.loss and chance() < conditions.loss:
            return None
        jitter_ms = conditions.jitter * chance() if conditions.jitter else 0.0
        return late_s + (conditions.delay + jitter_ms) / 1000
