"""What one direction of a link does to datagrams, on a real clock or a simulated one."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from coordinator.convergence import Pair
from coordinator.topology.flows import Hop
from coordinator.topology.model import Conditions, Topology

HEADER_BYTES = 42  # Ethernet, IPv4 and UDP, which tbf counts too
QUEUE_S = 0.2  # a link of limited bandwidth drops what would wait longer
_ODDS = 1_000_000  # nftables draws whole numbers

Key = TypeVar("Key")


def conditions_of(topology: Topology) -> dict[Hop, Conditions]:
    """Parallel links are one wire here, with the conditions of the first that has any."""
    return {(x.source, x.target): x.emulate for x in reversed(topology.links) if x.emulate}


def severed(topology: Topology) -> set[Pair]:
    """The links that lose everything in some direction, and so count as cut."""
    return {Pair(hop) for hop, given in conditions_of(topology).items() if given.loss == 1}


def by_chance(share: float) -> str:
    """An nftables match for this share of packets."""
    return f"numgen random mod {_ODDS} <= {max(1, round(share * _ODDS)) - 1}"


def tbf(bandwidth: float) -> str:
    """The queueing discipline that does in the kernel what `Medium` does to bandwidth."""
    burst = max(1600, round(bandwidth / 8 / 250))  # a full frame, or a tick of the slowest clock
    return f"tbf rate {bandwidth:.0f}bit burst {burst} latency {1000 * QUEUE_S:.0f}ms"


def delays_only(topology: Topology) -> dict[Hop, Conditions]:
    """What is left to the agents where the kernel makes loss and limits bandwidth."""
    return {
        hop: Conditions(delay=given.delay, jitter=given.jitter)
        for hop, given in conditions_of(topology).items()
        if given.delay or given.jitter
    }


class Medium:
    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self._free_at = 0.0

    @staticmethod
    def renew(
        media: Mapping[Key, "Medium"], wanted: Mapping[Key, Conditions]
    ) -> dict[Key, "Medium"]:
        """Media for these conditions. Those that stay keep their queues."""
        renewed = {key: media.get(key) or Medium(wanted[key]) for key in wanted}
        for key, medium in renewed.items():
            medium.conditions = wanted[key]
        return renewed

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
