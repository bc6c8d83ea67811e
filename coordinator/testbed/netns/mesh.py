"""A topology as namespaces and veth pairs, with faults made by nftables.

Links are unnumbered: a node has the same link addresses on every interface, and a host route to
each neighbour's. Nothing else is routed, so only neighbours can reach each other until a routing
daemon says otherwise.
"""

from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network

from agent.common.errors import InputError
from coordinator.testbed.netns.namespace import Namespace, missing
from coordinator.topology.model import Topology

Networks = dict[int, IPv4Network | IPv6Network]  # by IP version
LINK_NETWORKS: Networks = {4: IPv4Network("10.1.0.0/16"), 6: IPv6Network("fd00:1::/64")}
OWN_NETWORKS: Networks = {4: IPv4Network("10.2.0.0/16"), 6: IPv6Network("fd00:2::/64")}
SERVICE_ADDRESS = {4: "10.3.0.1", 6: "fd00:3::1"}  # every sink has it
MAX_NODES = 1_000  # each takes a process as well

# A new namespace copies its IPv4 settings from the host. Start as a stock, quiet machine instead.
_SETTINGS = {
    "net.ipv4.ip_forward": 0,
    "net.ipv6.conf.default.accept_ra": 0,
    "net.ipv6.conf.default.addr_gen_mode": 1,
}
_ODDS = 1_000_000  # nftables draws whole numbers


class Host(Namespace):
    """One node's namespace. Names in the kernel come from its number, never from its id."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.interface = f"to{number}"  # in each neighbour, the interface that leads here
        self.mac = "02:00:" + number.to_bytes(4).hex(":")
        self.link_local = f"fe80::{number:x}"
        # Both by IP version. Neighbours reach `link_address` over the link and by no other way;
        # `own_address` is on the loopback interface and waits for a daemon to route it.
        self.link_address = {v: str(network[number]) for v, network in LINK_NETWORKS.items()}
        self.own_address = {v: str(network[number]) for v, network in OWN_NETWORKS.items()}
        self.neighbours: set[Host] = set()
        self.cut_from: set[Host] = set()
        self.powered = True


class Mesh:
    """Index it by node id. `loss` and `duplicate` are the chances for each packet on each link."""

    def __init__(self, loss: float = 0.0, duplicate: float = 0.0) -> None:
        if need := missing():
            raise InputError(f"the netns testbed needs {need}")
        self.hosts: dict[str, Host] = {}
        self._loss = round(loss * _ODDS)
        self._duplicate = round(duplicate * _ODDS)

    def __getitem__(self, node: str) -> Host:
        return self.hosts[node]

    def close(self) -> None:
        while self.hosts:
            self.hosts.popitem()[1].close()

    def wire(self, topology: Topology) -> None:
        """Add the nodes and links that are not there yet."""
        if len(topology.nodes) > MAX_NODES:
            raise InputError(
                f"the netns testbed holds at most {MAX_NODES:,} nodes, not {len(topology.nodes):,}"
            )
        for node in topology.nodes:
            if node.id not in self.hosts:
                host = self.hosts[node.id] = Host(len(self.hosts) + 1)
                host.sysctl(_SETTINGS)
            if node.sink:
                self[node.id].ip(f"address replace {a} dev lo" for a in SERVICE_ADDRESS.values())
        added: dict[Host, list[Host]] = {}
        pairs = []
        for link in topology.links:
            a, b = self[link.source], self[link.target]
            if b not in a.neighbours:
                pairs.append(f"link add {_veth_end(a, b)} type veth peer {_veth_end(b, a)}")
                for here, there in (a, b), (b, a):
                    here.neighbours.add(there)
                    added.setdefault(here, []).append(there)
        next(iter(self.hosts.values())).ip(pairs)
        for host in self.hosts.values():
            host.ip(_configuration(host, added.get(host, [])))
            if self._loss or self._duplicate:
                self._filter(host)

    def cut(self, a: str, b: str) -> None:
        """Drop everything between two neighbours. The carrier stays up, so neither is told."""
        for here, there in (self[a], self[b]), (self[b], self[a]):
            here.cut_from.add(there)
            self._filter(here)

    def heal(self, a: str, b: str) -> None:
        for here, there in (self[a], self[b]), (self[b], self[a]):
            here.cut_from.discard(there)
            self._filter(here)

    def power(self, node: str, on: bool) -> None:
        """Off, a host takes no packet: its kernel would otherwise forward for a dead daemon."""
        if self[node].powered != on:
            self[node].powered = on
            self._filter(self[node])

    def _filter(self, host: Host) -> None:
        # Drop on arrival, since a drop on the way out would show as an error to the sender.
        arriving = [f'iifname "{other.interface}" drop' for other in host.cut_from]
        if not host.powered:
            arriving.append('iifname != "lo" drop')
        if self._loss:
            arriving.append(f'iifname != "lo" {_by_chance(self._loss)} drop')
        script = ["flush ruleset", _table("inet", "prerouting", arriving)]
        if self._duplicate:
            for version, family in (4, "ip"), (6, "ip6"):
                leaving = [
                    f'oifname "{other.interface}" {_by_chance(self._duplicate)} '
                    f'dup to {other.link_address[version]} device "{other.interface}"'
                    for other in host.neighbours
                ]
                script.append(_table(family, "postrouting", leaving))
        host.run("nft", "-f", "-", stdin="\n".join(script))


def _veth_end(here: Host, there: Host) -> str:
    return f"name {there.interface} address {here.mac} netns {here.path}"


def _configuration(host: Host, neighbours: list[Host]) -> Iterator[str]:
    yield "link set lo up"
    for address in host.own_address.values():
        yield f"address replace {address} dev lo"
    for other in neighbours:
        device = f"dev {other.interface}"
        yield f"link set {device} up"
        yield f"address add {host.link_local}/64 {device} nodad"
        for version, address in host.link_address.items():
            yield f"address add {address} {device} {'nodad' if version == 6 else ''}"
            yield f"route add {other.link_address[version]} {device}"
        # Permanent entries do not count towards the 1,024 that all namespaces share by default.
        for address in *other.link_address.values(), other.link_local:
            yield f"neighbour replace {address} lladdr {other.mac} {device} nud permanent"


def _by_chance(odds: int) -> str:
    return f"numgen random mod {_ODDS} <= {odds - 1}"


def _table(family: str, hook: str, rules: list[str]) -> str:
    body = "".join(f"{rule}\n" for rule in rules)
    chain = f"chain {hook} {{\ntype filter hook {hook} priority 0\n{body}}}"
    return f"table {family} faults {{\n{chain}\n}}\n"
