"""Containers on one bridge as a mesh: where each node is, and whom it hears.

The bridge is a shared medium, like a radio channel. Each container drops the frames of all but its
neighbours, known by their MAC addresses, so other packets must be routed from hop to hop. A network
for each link would do the same, but Docker takes a second to attach each.

Every address lies in the bridge's subnet. So no packet for a sink can leave the host by the default
route, and Docker's rules for internal networks let all of them pass.
"""

from dataclasses import dataclass
from ipaddress import IPv4Network
from pathlib import Path

from agent.common.errors import InputError
from coordinator.topology.model import Topology

MAX_NODES = 1_000  # a Linux bridge has 1,023 ports
SINK_NAME = "sink"  # of the address that every sink has

# /proc/sys is read-only in a container, so the agent cannot set these itself.
SYSCTLS = {
    "net.ipv4.ip_forward": 1,
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
    "net.ipv4.conf.eth0.rp_filter": 0,
    "net.ipv4.conf.all.send_redirects": 0,
    "net.ipv4.conf.eth0.send_redirects": 0,
    "net.ipv4.conf.eth0.accept_local": 1,
    "net.ipv4.conf.all.arp_ignore": 1,  # addresses on the loopback are reached by routes alone
    "net.ipv4.fib_multipath_hash_policy": 3,
    "net.ipv4.fib_multipath_hash_fields": 0x37,
    "net.ipv4.icmp_ratelimit": 0,  # or traceroute shows stars for healthy hops
}
SEED = "net.ipv4.fib_multipath_hash_seed"  # needs Linux 6.11


@dataclass(frozen=True, slots=True)
class Station:
    number: int  # from 1, in the order of the topology
    address: str  # on the bridge
    own_address: str  # on its loopback; replies are routed to it
    mac: str
    sink: bool
    neighbours: tuple[str, ...]

    @property
    def seed(self) -> int:
        return self.number * 2_654_435_761 % (1 << 31)


class Wiring:
    def __init__(self, topology: Topology, subnet: IPv4Network) -> None:
        self.subnet = subnet
        block = 1024 if subnet.prefixlen <= 20 else subnet.num_addresses // 4
        if len(topology.nodes) >= block:
            raise InputError(f"the subnet {subnet} is too small for {len(topology.nodes):,} nodes")
        self.gateway, self.coordinator = str(subnet[1]), str(subnet[2])
        self.service_address = str(subnet[3])
        neighbours: dict[str, dict[str, None]] = {node.id: {} for node in topology.nodes}
        for link in topology.links:
            neighbours[link.source][link.target] = neighbours[link.target][link.source] = None
        self.stations = {
            node.id: Station(
                number=number,
                address=str(subnet[block + number]),
                own_address=str(subnet[2 * block + number]),
                mac="02:fa:00:00:" + number.to_bytes(2).hex(":"),
                sink=node.sink,
                neighbours=tuple(neighbours[node.id]),
            )
            for number, node in enumerate(topology.nodes, 1)
        }

    def loopback(self, node: str) -> list[str]:
        station = self.stations[node]
        return [station.own_address, *[self.service_address] * station.sink]

    def heard(self, node: str) -> list[str]:
        """The MAC addresses that a node takes frames from: its neighbours' and its own."""
        return [self.stations[name].mac for name in (node, *self.stations[node].neighbours)]


def check_size(topology: Topology, what: str) -> None:
    if len(topology.nodes) > MAX_NODES:
        raise InputError(f"{what} holds at most {MAX_NODES:,} nodes, not {len(topology.nodes):,}")


def has_seed() -> bool:
    """Docker refuses to start a container with a setting that the kernel lacks."""
    return Path("/proc/sys", *SEED.split(".")).exists()


def only_neighbours(macs: str, coordinator: str) -> str:
    """The nftables rule that makes the bridge a mesh."""
    return f"iifname eth0 ip saddr != {coordinator} ether saddr != {{ {macs} }} drop"
