"""From the addresses in a neighbour table to socket addresses."""

import asyncio
import socket
from collections import defaultdict
from collections.abc import Callable
from ipaddress import IPv6Address

from agent.common import logs
from agent.common.address import Endpoint, Peer, Sockaddr, literal, parse_destinations, reason
from agent.config.schema import Config
from agent.model.table import Table
from agent.protocol.node import Node

# A neighbour with several addresses is called at all of them. It answers from one, and the node
# carries on with that.
Destination = Sockaddr | frozenset[Sockaddr]

MAX_RETRY_HELLOS = 8


class Locator:
    """Tells a node where to call each neighbour, and looks again while one is quiet."""

    def __init__(self, config: Config, family: int, located: Callable[[], None]) -> None:
        self._config = config
        self._family = family
        self._located = located
        self._log = logs.get(config.id)
        self._overrides: dict[str, list[str]] = defaultdict(list)
        for assignment in config.peer:
            name, _, where = assignment.rpartition("=")
            self._overrides[name].append(where)
        self._written: dict[str, str] = {}
        self._lookups: dict[str, asyncio.Task[None]] = {}

    def update(self, node: Node, table: Table) -> None:
        written = {
            neighbour.id: text
            for neighbour in table.neighbours
            if (text := ",".join(self._overrides.get(neighbour.id, ())) or neighbour.address)
        }
        for name in list(self._lookups):
            if written.get(name) != self._written[name]:
                self._lookups.pop(name).cancel()
        for name, text in written.items():
            if text != self._written.get(name):
                endpoints = parse_destinations(text)
                if all(map(_is_fixed, endpoints)):
                    self._locate(node, name, [Peer(str(literal(h)), p) for h, p in endpoints])
                else:
                    self._lookups[name] = asyncio.create_task(self._follow(node, name, endpoints))
        self._written = written

    def close(self) -> None:
        for lookup in self._lookups.values():
            lookup.cancel()

    async def _follow(self, node: Node, name: str, endpoints: list[Endpoint]) -> None:
        known: set[Peer] = set()
        failures, stale = 0, True
        while True:
            if stale:
                found = set()
                for endpoint in endpoints:
                    try:
                        found |= await self._resolve(endpoint)
                    except OSError as error:
                        if not failures:
                            self._log.warning("cannot resolve %s: %s", endpoint.host, reason(error))
                if found and found != known:
                    known = found
                    self._locate(node, name, list(found))
                    self._located()
            failures = failures + 1 if stale else 0
            await asyncio.sleep(self._config.hello * min(1 + failures // 4, MAX_RETRY_HELLOS))
            stale = node.address(name) is None

    async def _resolve(self, endpoint: Endpoint) -> set[Peer]:
        host, _, scope = endpoint.host.partition("%")
        if address := literal(host):
            hosts = {str(address)}
        else:
            answers = await asyncio.get_running_loop().getaddrinfo(
                host, endpoint.port, type=socket.SOCK_DGRAM
            )
            hosts = {str(answer[4][0]).partition("%")[0] for answer in answers}
        return {
            Peer(host, endpoint.port, index)
            for host in hosts
            for index in (self._scopes(scope) if _is_link_local(host) else [0])
        }

    def _scopes(self, named: str) -> list[int]:
        """A link-local address means something only together with an interface of this host."""
        if named:
            return [int(named) if named.isdecimal() else socket.if_nametoindex(named)]
        wanted = self._config.interface
        return [
            index
            for index, name in socket.if_nameindex()
            if (name in wanted if wanted else name != "lo")
        ]

    def _locate(self, node: Node, name: str, peers: list[Peer]) -> None:
        if self._family == socket.AF_INET:
            peers = [peer for peer in peers if ":" not in peer.host]
        addresses = [peer.sockaddr(self._family) for peer in peers]
        if addresses:
            node.locate(name, addresses[0] if len(addresses) == 1 else frozenset(addresses))
        else:
            self._log.warning("%s has only IPv6 addresses, but this node is bound to IPv4", name)


def _is_link_local(host: str) -> bool:
    address = literal(host)
    return isinstance(address, IPv6Address) and address.is_link_local


def _is_fixed(endpoint: Endpoint) -> bool:
    return literal(endpoint.host) is not None and not _is_link_local(endpoint.host)
