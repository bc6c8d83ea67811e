"""A topology as namespaces and veth pairs, with faults made by nftables.

Links are unnumbered: a node has the same link addresses on every interface, and a host route to
each neighbour's. Nothing else is routed, so only neighbours can reach each other until a routing
daemon says otherwise.
"""

from collections.abc import Iterator, Mapping

from agent.common.errors import InputError
from coordinator.testbed.addresses import LINK_NETWORKS, OWN_NETWORKS
from coordinator.testbed.medium import by_chance, conditions_of, tbf
from coordinator.testbed.netns.namespace import Namespace, missing
from coordinator.topology.flows import Hop
from coordinator.topology.model import Conditions, Topology

SERVICE_ADDRESS = {4: "10.3.0.1", 6: "fd00:3::1"}  # every sink has it
MAX_NODES = 1_000  # each takes a process as well

# A new namespace copies its IPv4 settings from the host. Start as a stock, quiet machine instead.
_SETTINGS = {
    "net.ipv4.ip_forward": 0,
    "net.ipv6.conf.default.accept_ra": 0,
    "net.ipv6.conf.default.addr_gen_mode": 1,
}


class Host(Namespace):
    """One node's namespace. Names in the kernel come from its number, never from its id."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number
        self.interface = f"to{number}"  # in each neighbour, the interface that leads here
        self.mac = "02:00:" + number.to_bytes(4).hex(":")
        self.link_local = f"fe80::{number:x}"
        # Both by IP version. Neighbours reach `link_address` over the link and by no other way;
        # `own_address` is on the loopback interface and waits for a daemon to route it.
        self.link_address = {v: str(network[number]) for v, network in LINK_NETWORKS.items()}
        self.own_address = {v: str(network[number]) for v, network in OWN_NETWORKS.items()}
        self.neighbours: set[Host] = set()
        self.cut_from: set[Host] = set()
        self.loss_from: dict[Host, float] = {}
        self.bandwidth_to: dict[Host, float] = {}
        self.powered = True


class Mesh:
    """Index it by node id. `loss` and `duplicate` are the chances for each packet on each link."""

    def __init__(self, loss: float = 0.0, duplicate: float = 0.0) -> None:
        if need := missing():
            raise InputError(f"the netns testbed needs {need}")
        self.hosts: dict[str, Host] = {}
        self._loss = loss
        self._duplicate = duplicate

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
        self.emulate(conditions_of(topology))

    def emulate(self, conditions: Mapping[Hop, Conditions]) -> None:
        """Give the links this loss and bandwidth, and the others none."""
        losses: dict[Host, dict[Host, float]] = {host: {} for host in self.hosts.values()}
        limits: dict[Host, dict[Host, float]] = {host: {} for host in self.hosts.values()}
        for (a, b), given in conditions.items():
            if given.loss:
                losses[self[b]][self[a]] = given.loss
            if given.bandwidth:
                limits[self[a]][self[b]] = given.bandwidth
        for host in self.hosts.values():
            if losses[host] != host.loss_from:
                host.loss_from = losses[host]
                self._filter(host)
            if limits[host] != host.bandwidth_to:
                host.run("tc", "-batch", "-", stdin="".join(_shaping(host, limits[host])))
                host.bandwidth_to = limits[host]

    def cut(self, a: str, b: str, *, one_way: bool = False) -> None:
        """Drop all between two neighbours, or from `a` to `b`. The carrier stays up."""
        for here, there in [(self[b], self[a]), (self[a], self[b])][: 1 if one_way else 2]:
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
            arriving.append(f'iifname != "lo" {by_chance(self._loss)} drop')
        for other, loss in host.loss_from.items():
            arriving.append(f'iifname "{other.interface}" {by_chance(loss)} drop')
        script = [_table("inet", "prerouting", arriving)]
        if self._duplicate:
            for version, family in (4, "ip"), (6, "ip6"):
                leaving = [
                    f'oifname "{other.interface}" {by_chance(self._duplicate)} '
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


def _shaping(host: Host, limits: Mapping[Host, float]) -> Iterator[str]:
    for other in host.bandwidth_to.keys() - limits.keys():
        yield f"qdisc del dev {other.interface} root\n"
    for other, bandwidth in limits.items():
        yield f"qdisc replace dev {other.interface} root {tbf(bandwidth)}\n"


def _table(family: str, hook: str, rules: list[str]) -> str:
    body = "".join(f"{rule}\n" for rule in rules)
    chain = f"chain {hook} {{\ntype filter hook {hook} priority 0\n{body}}}"
    # Declaring it first lets the deletion succeed. The agent's own tables stay.
    table = f"table {family} faults"
    return f"{table}\ndelete {table}\n{table} {{\n{chain}\n}}\n"
