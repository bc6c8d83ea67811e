"""Which neighbour leads back to each node's own address. No I/O and no clock.

Every node tells its next hops which addresses lie behind it, and how many links away. Replies go
to the neighbour that names the fewest. Three rules make that safe while routes change:

- Addresses travel only along routes, which have no loop, and a node does not believe its own next
  hops. An address that comes round by a stale link is further than the real one and never wins.
- An address that nobody names any more is withdrawn at once, but its route stays for LINGER_S. The
  old path thus works until the new one has reached the sink.
- After that, or when the neighbour has gone, its replies are discarded for HOLD_S. They would
  otherwise match a sink's prefix and bounce between this node and one that still points here.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import ip_network
from math import inf
from typing import Generic, TypeVar

from agent.forwarding.kernel.tuning import HOLD_S, LINGER_S

MAX_DISTANCE = 255  # no IP packet gets further

Hop = TypeVar("Hop")


@lru_cache(maxsize=1 << 14)
def acceptable(prefix: str, served: tuple[str, ...], allowed: tuple[str, ...]) -> bool:
    """Whether a neighbour may say that `prefix` lies behind it."""
    try:
        network = ip_network(prefix)
    except ValueError:
        return False
    if str(network) != prefix or "%" in prefix:  # the kernel's table is compared as text
        return False
    if network.is_multicast or network.is_loopback or network.is_link_local:
        return False

    def overlapping(prefixes: tuple[str, ...]) -> list[int]:
        others = (other for other in map(ip_network, prefixes) if other.version == network.version)
        return [other.prefixlen for other in others if other.overlaps(network)]

    return (
        any((":" in other) == (":" in prefix) for other in served)
        and all(length < network.prefixlen for length in overlapping(served))
        and (not allowed or any(length <= network.prefixlen for length in overlapping(allowed)))
    )


@dataclass(slots=True)
class _Entry(Generic[Hop]):
    hop: Hop | None
    withdrawn_at: float | None = None


class Replies(Generic[Hop]):
    def __init__(self, own: Set[str]) -> None:
        self._own = own
        self._entries: dict[str, _Entry[Hop]] = {}
        self.behind = dict.fromkeys(own, 0)  # address: distance. What to tell the next hops
        self.deadline = inf  # when to call update() even without news

    @property
    def routes(self) -> dict[str, Hop | None]:
        """The neighbour for each address. None discards."""
        return {address: entry.hop for address, entry in self._entries.items()}

    def update(
        self, heard: Mapping[Hop, Mapping[str, int]], next_hops: Set[Hop], now: float
    ) -> None:
        """`heard` has an item for every neighbour that is up."""
        before = self.routes
        self.behind = dict.fromkeys(self._own, 0)
        for hop, addresses in heard.items():
            if hop in next_hops:
                continue
            for address, distance in addresses.items():
                best = self.behind.get(address, MAX_DISTANCE + 1)
                stays = distance + 1 == best and before.get(address) == hop  # wins a tie
                if distance >= 0 and (distance + 1 < best or stays):
                    self.behind[address] = distance + 1
                    self._entries[address] = _Entry(hop)
        self.deadline = inf
        for address in self._entries.keys() - self.behind.keys():
            self._age(address, heard.keys(), now)

    def _age(self, address: str, up: Set[Hop], now: float) -> None:
        entry = self._entries[address]
        if entry.withdrawn_at is None:
            entry.withdrawn_at = now
        discard_at = entry.withdrawn_at + LINGER_S
        if now >= discard_at + HOLD_S:
            del self._entries[address]
        elif now >= discard_at or entry.hop not in up:
            entry.hop = None
            self.deadline = min(self.deadline, discard_at + HOLD_S)
        else:
            self.deadline = min(self.deadline, discard_at)
