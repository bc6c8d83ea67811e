"""The shell script that makes a container's links what the testbed wants them to be.

It replaces whatever an earlier one did, and leaves the agent's own nftables alone.
"""

from collections.abc import Iterator, Mapping, Set

from coordinator.deploy.wiring import Wiring, only_neighbours
from coordinator.testbed.medium import by_chance, tbf
from coordinator.topology.flows import Hop
from coordinator.topology.model import Conditions

READY = "/dev/shm/wired"  # the agent waits for this file, which a restart removes


def script(
    wiring: Wiring, node: str, conditions: Mapping[Hop, Conditions], blocked: Set[Hop], mesh: bool
) -> str:
    stations = wiring.stations
    drops = [only_neighbours(", ".join(wiring.heard(node)), wiring.gateway)] if mesh else []
    limits = {}
    for other in stations[node].neighbours:
        # Dropping on the way in tells the sender nothing, as a broken link would.
        if (other, node) in blocked:
            drops.append(f"ether saddr {stations[other].mac} drop")
        elif loss := conditions.get((other, node), Conditions()).loss:
            drops.append(f"ether saddr {stations[other].mac} {by_chance(loss)} drop")
        if bandwidth := conditions.get((node, other), Conditions()).bandwidth:
            limits[stations[other].mac] = bandwidth
    # Not `docker run --mac-address`, which a new client refuses to pass to an old engine.
    mac = f"[ -e {READY} ] || ip link set eth0 address {stations[node].mac}"
    addresses = [f"ip address replace {a} dev lo" for a in wiring.loopback(node)] if mesh else []
    return "\n".join(
        ["set -e", mac, *addresses, *_filters(drops), *_queues(limits), f"touch {READY}"]
    )


def _filters(drops: list[str]) -> Iterator[str]:
    yield "nft --file - <<END"
    yield "table inet faults\ndelete table inet faults\ntable inet faults {\nchain arriving {"
    yield "type filter hook prerouting priority raw"
    yield from drops
    yield "}\n}\nEND"


def _queues(limits: Mapping[str, float]) -> Iterator[str]:
    """All links share one interface, so htb sorts the frames into a tbf for each."""
    yield "tc qdisc del dev eth0 root 2>/dev/null || true"
    if limits:
        yield "tc qdisc add dev eth0 root handle 1: htb"
    for number, (mac, bandwidth) in enumerate(limits.items(), 1):
        name = f"1:{number:x}"
        yield f"tc class add dev eth0 parent 1: classid {name} htb rate 100gbit quantum 1514"
        yield f"tc qdisc add dev eth0 parent {name} {tbf(bandwidth)}"
        yield f"tc filter add dev eth0 parent 1: prio 1 u32 match ether dst {mac} flowid {name}"
