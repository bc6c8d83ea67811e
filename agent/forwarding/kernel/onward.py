"""The way to the sinks: which neighbours take this node's traffic, and the routes through them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from hashlib import blake2s
from ipaddress import ip_interface, ip_network

from agent.config.forwarding import ForwardingConfig
from agent.forwarding.interface import Snapshot
from agent.forwarding.kernel.gateways import Gateways
from agent.forwarding.kernel.rtmsg import Gateway, Route
from agent.forwarding.kernel.tuning import MAX_NEXT_HOPS
from agent.forwarding.split import kernel_weights
from agent.forwarding.transport.endpoint import DataLink
from agent.forwarding.transport.mirror import MAX_TEXT


class Onward:
    def __init__(self, config: ForwardingConfig, gateways: Gateways) -> None:
        self.next_hops: Mapping[DataLink, int] = {}
        self._gateways = gateways
        # Packets that start here must carry an address that replies can find.
        first = {own.version: str(own.ip) for own in map(ip_interface, config.own_address[::-1])}
        self._sources = {prefix: first.get(ip_network(prefix).version) for prefix in config.prefix}
        self.summary = _summary(config.prefix)  # for neighbours to compare with theirs

    def follow(self, snapshot: Snapshot, up: Mapping[str, DataLink]) -> None:
        flows = self._detour(snapshot) if snapshot.stranded else snapshot.routes
        self.next_hops = {up[hop]: flow for hop, flow in flows.items() if hop in up}

    def routes(self, table: int = 0) -> list[Route]:
        via = {ipv6: self._via(ipv6) for ipv6 in {":" in prefix for prefix in self._sources}}
        return [
            Route(prefix, via[":" in prefix], source, table)
            for prefix, source in self._sources.items()
            if via[":" in prefix]
        ]

    def problems(self, up: Iterable[DataLink]) -> list[str]:
        problems = [
            f"neighbour {link.name!r} has --prefix {theirs} and this node {self.summary}:"
            " traffic to a prefix that either lacks is lost"
            for link in up
            if (theirs := link.facts.get("prefixes", self.summary)) != self.summary
            and str(theirs).isprintable()
        ]
        if len(self.next_hops) > MAX_NEXT_HOPS:
            problems.append(
                f"a route holds {MAX_NEXT_HOPS} next hops, so lighter ones are left out"
            )
        return problems

    def unroutable(self) -> list[str]:
        ipv6 = any(":" in prefix for prefix in self._sources)
        return [
            f"next hop {link.name!r} has named no IPv6 gateway, so IPv6 does not use it:"
            " it needs a link-local address and the same --prefix"
            for link in self.next_hops
            if ipv6 and self._gateways.to(link, False) and not self._gateways.to(link, True)
        ]

    def _detour(self, snapshot: Snapshot) -> dict[str, int]:
        """Nobody routes through a stranded sink, so it can use any neighbour without a loop."""
        present = {link.name for link in self.next_hops}
        choices = [
            (name not in present, contact.rank, name)
            for name, contact in snapshot.contacts.items()
            if contact.usable(by_sink=True)
        ]
        return {min(choices)[-1]: 1} if choices else {}

    def _via(self, ipv6: bool) -> frozenset[tuple[Gateway, int]]:
        flows = Counter[Gateway]()
        for link, flow in self.next_hops.items():
            if gateway := self._gateways.to(link, ipv6):
                flows[gateway] += flow
        heaviest = dict(flows.most_common(MAX_NEXT_HOPS))
        return frozenset(kernel_weights(heaviest).items() if heaviest else ())


def _summary(prefixes: Iterable[str]) -> str:
    """The list itself if it fits into a fact, and otherwise its length and a digest."""
    distinct = sorted(set(prefixes))
    listed = ",".join(distinct)
    if len(listed) <= MAX_TEXT:
        return listed
    return (
        f"({len(distinct)} of them, digest {blake2s(listed.encode(), digest_size=4).hexdigest()})"
    )
