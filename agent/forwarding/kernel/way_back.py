"""The addresses behind this node: hearing of them, routing to them, and passing them on.

An address that has moved away may still have pinned connections here. The kernel routes a packet of
this host before nftables can mark it, and fails it if there is no route. So such an address keeps a
*last resort*: a route through any neighbour, which only this host's packets find, after all others.
"""

from collections.abc import Collection, Iterable, Set
from functools import cache
from ipaddress import ip_interface
from itertools import islice

from agent.config.forwarding import ForwardingConfig
from agent.forwarding.kernel.gateways import Gateways
from agent.forwarding.kernel.replies import Replies, acceptable
from agent.forwarding.kernel.rtmsg import Gateway, Route, host_prefix
from agent.forwarding.kernel.tuning import MAX_LAST_RESORTS
from agent.forwarding.transport.endpoint import DataLink
from agent.forwarding.transport.mirror import MAX_FACTS

MAX_ADDRESSES = MAX_FACTS - 5  # port, gateway, mode, prefixes and pins are facts too


class WayBack:
    def __init__(
        self, config: ForwardingConfig, gateways: Gateways, inherited: Iterable[Route]
    ) -> None:
        self.routes: list[Route] = []
        self.last_resorts: list[Route] = []
        self._gone = {  # the longest gone first
            route.prefix: None
            for route in inherited
            if route.table in (0, config.pin_table)
            and acceptable(route.prefix, config.prefix, config.allow_address)
        }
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
        routes = {
            prefix: Route(prefix, via(link, ":" in prefix))
            for prefix, link in self._replies.routes.items()
            # Without a next hop nothing can bounce, and discarding would stop pinned replies too.
            if prefix not in direct and (link or next_hops)
        }
        known_before = [*self._gone, *(route.prefix for route in self.routes)]
        gone = [prefix for prefix in known_before if prefix not in routes]
        self.routes, self._gone = list(routes.values()), dict.fromkeys(gone[-MAX_LAST_RESORTS:])
        anyone = cache(lambda ipv6: next(filter(None, (via(link, ipv6) for link in up)), None))
        self.last_resorts = [
            Route(prefix, hop, table=self._config.pin_table)
            for prefix in self._gone
            if (hop := anyone(":" in prefix))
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
