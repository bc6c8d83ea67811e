"""The addresses behind this node: hearing of them, routing to them, and passing them on."""

from collections.abc import Collection, Set
from functools import cache
from ipaddress import ip_interface
from itertools import islice

from agent.config.forwarding import ForwardingConfig
from agent.forwarding.kernel.gateways import Gateways
from agent.forwarding.kernel.replies import Replies, acceptable
from agent.forwarding.kernel.rtmsg import Gateway, Route, host_prefix
from agent.forwarding.transport.endpoint import DataLink
from agent.forwarding.transport.mirror import MAX_FACTS

MAX_ADDRESSES = MAX_FACTS - 5  # port, gateway, mode, prefixes and pins are facts too


class WayBack:
    def __init__(self, config: ForwardingConfig, gateways: Gateways) -> None:
        self.routes: list[Route] = []
        self.behind: dict[str, int] = {}  # address: distance. What to tell the next hops
        self.senders: set[DataLink] = set()  # the neighbours that name any
        self._config, self._gateways = config, gateways
        own = {str(ip_interface(address).network) for address in config.own_address}
        self._replies: Replies[DataLink] = Replies(own)
        self._refused = 0

    @property
    def deadline(self) -> float:
        return self._replies.deadline

    def update(
        self, up: Collection[DataLink], known: Set[DataLink], next_hops: Set[DataLink], now: float
    ) -> None:
        self._refused = 0
        heard = {link: self._addresses_behind(link) for link in up}
        self.senders = {link for link, addresses in heard.items() if addresses}
        self._replies.update(heard, next_hops, now)
        self.behind = dict(islice(self._replies.behind.items(), MAX_ADDRESSES))
        self._refused += len(self._replies.behind) - len(self.behind)

        # Hellos must cross the link itself, or a broken link would look alive.
        direct = {host_prefix(link.peer.host) for link in (*up, *known)}
        via = cache(self._via)
        self.routes = [
            Route(prefix, via(link, ":" in prefix))
            for prefix, link in self._replies.routes.items()
            if prefix not in direct
        ]

    def problems(self) -> list[str]:
        if not self._refused:
            return []
        return [
            f"{self._refused} addresses get no replies: they cover a --prefix, are of another"
            f" IP version, lie outside --allow-address or are more than {MAX_ADDRESSES}"
        ]

    def _via(self, link: DataLink | None, ipv6: bool) -> frozenset[tuple[Gateway, int]]:
        gateway = link and self._gateways.to(link, ipv6)
        return frozenset({(gateway, 1)} if gateway else ())

    def _addresses_behind(self, link: DataLink) -> dict[str, int]:
        named = {key: fact for key, fact in link.facts.items() if "/" in key}
        accepted = {
            prefix: distance
            for prefix, distance in named.items()
            if isinstance(distance, int)
            and acceptable(prefix, self._config.prefix, self._config.allow_address)
        }
        self._refused += len(named) - len(accepted)
        return accepted
