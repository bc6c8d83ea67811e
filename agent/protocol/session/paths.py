"""The links to one discovered neighbour, each measured by the hellos that arrive over it.

Wi-Fi repeats a lost unicast frame, which hides a poor link. It never repeats a multicast one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.protocol.link import Beacon
from agent.protocol.session.auth import direction
from agent.protocol.session.local import Address
from agent.protocol.session.quality import Delivery
from agent.protocol.session.wire import BadDatagram
from agent.protocol.tuning import FALLBACK_HANDICAP, MAX_PATHS


class Segment(NamedTuple):
    """An interface in one IP version: all that one multicast datagram reaches."""

    group: Address
    cost: float = 1.0  # of a link on it that loses nothing
    fallback: bool = False  # IPv4 beside IPv6, spoken only while a neighbour needs it


SegmentOf = Callable[[Address], Segment | None]


@dataclass(slots=True)
class Path:
    highest: int  # counter
    heard_at: float
    hellos: int = 0
    delivery: Delivery = field(default_factory=Delivery)
    reverse: int = 100  # percent, as the neighbour last said while the session used this path

    def cost(self, segment: Segment) -> float:
        handicap = FALLBACK_HANDICAP if segment.fallback else 1
        return handicap * segment.cost / (self.delivery.percent * self.reverse)


class Paths:
    def __init__(self, name: str) -> None:
        self.context = direction(name, "")  # of the MAC of its hellos, before its boot
        self.beacon: Beacon | None = None
        self.by_address: dict[Address, Path] = {}
        self._highest = 0

    def restart(self, beacon: Beacon) -> None:
        """A session begins, perhaps with another start of the neighbour. Estimates are kept."""
        self.beacon, self._highest = beacon, beacon.counter + 1
        for path in self.by_address.values():
            path.highest = beacon.counter

    def heard(self, source: Address, counter: int, now: float, *, measure: bool) -> Path:
        """Note an authentic hello. The same one may come by each path, but only once."""
        path = self.by_address.get(source) or Path(counter - 1, now)
        if counter < self._highest or counter <= path.highest:
            raise BadDatagram("replayed")
        if source not in self.by_address and len(self.by_address) == MAX_PATHS:
            del self.by_address[min(self.by_address, key=lambda a: self.by_address[a].heard_at)]
        self.by_address[source] = path
        if measure:
            path.delivery.arrived(counter - path.highest)
        self._highest = path.highest = counter
        path.heard_at = now
        path.hellos += 1
        return path

    def costs(self, segment_of: SegmentOf, since: float) -> dict[Address, float]:
        """Of the paths that have been heard of late."""
        return {
            address: path.cost(segment)
            for address, path in self.by_address.items()
            if path.heard_at >= since and (segment := segment_of(address))
        }
