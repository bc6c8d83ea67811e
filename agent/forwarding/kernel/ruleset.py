"""The agent's nftables table, as text for `nft`. pins.py has the theory.

The rules depend only on the configuration. What changes with the neighbours and the plan is in the
maps, which are written over netlink. `nft` cannot merge a looked-up value into some bits of a mark,
so the maps lead to small chains, three for each slot, that have the value as a constant.
"""

from collections.abc import Collection, Iterable, Iterator
from ipaddress import ip_interface

from agent.forwarding.kernel.marks import Marks
from agent.forwarding.kernel.tuning import LOW_TTL, TURNS

TABLE = "fairhop"
COUNTER = "own"

_FAMILIES = {4: "ip", 6: "ip6"}


def table(*parts: str) -> str:
    """Replaces the rules in one step. Maps and counters that are there keep their contents."""
    body = "\n".join(parts)
    return f"add table inet {TABLE}\nflush table inet {TABLE}\ntable inet {TABLE} {{\n{body}\n}}\n"


def pinning(marks: Marks, prefixes: Collection[str], ports: Collection[int]) -> str:
    onward, back = f"{marks.onward_mask:#x}", f"{marks.back_mask:#x}"
    unmark = f"meta mark & {onward} != 0 {_put('meta', marks.mask, 0)}"
    to_sinks, from_sinks = _matches("daddr", prefixes), _matches("saddr", prefixes)
    # While the maps are empty, just after a reload of the firewall, this leaves the pins alone.
    request = *_if_low("goto suspect"), f"ct mark & {onward} vmap @usable", "goto choose"
    # A size gets the kernel's faster, fixed hash table. It must hold old and new contents at once.
    size = f"size {2 * len(marks.slots) + 2}"
    parts = [
        f"map senders {{ type iface_index . ether_addr : verdict; {size}; }}",
        f"map lone_senders {{ type iface_index : verdict; {size}; }}",
        f"map turns {{ typeof numgen inc mod {TURNS} : verdict; }}",
        *(f"map {n} {{ type mark : verdict; {size}; }}" for n in ("usable", "planned", "back")),
        # After connection tracking, other programs' marks and destination NAT.
        _chain(
            "arriving",
            "type filter hook prerouting priority -90",
            "ct direction reply goto reply",
            'iif "lo" accept',
            "meta pkttype != host accept",
            *(f"ct direction original {match} goto passing" for match in to_sinks.values()),
            *(f"ct direction original {match} goto sender" for match in from_sinks.values()),
        ),
        _chain(
            "starting",
            "type route hook output priority -90",
            # Hellos must cross the link itself, and a tunnel that marks its packets steers them.
            f"udp sport {_set(ports)} accept",
            "meta l4proto udp meta mark != 0 accept",
            'oif "lo" accept',
            "ip daddr { 224.0.0.0/4, 255.255.255.255 } accept",
            "ip6 daddr { fe80::/10, ff00::/8 } accept",
            "ct direction reply goto reply",
            *(f"ct direction original {match} goto request" for match in to_sinks.values()),
        ),
        # A tunnel would hand the mark on to its outer packet, and route that into itself.
        _chain("leaving", "type filter hook postrouting priority -300", unmark),
        _chain("ending", "type filter hook input priority -300", unmark),
        _chain("passing", "jump sender", *request),
        _chain(
            "sender",
            "iif . ether saddr vmap @senders",
            "iif vmap @lone_senders",
            _put("ct", marks.back_mask, 0),
        ),
        _chain("request", *request),
        _chain(
            "suspect",
            f"ct mark & {onward} vmap @planned",
            f"{_put('ct', marks.onward_mask, 0)} goto choose",
        ),
        _chain("choose", "fib daddr type local accept", f"numgen inc mod {TURNS} vmap @turns"),
        _chain("reply", *_if_low(_put("ct", marks.back_mask, 0)), f"ct mark & {back} vmap @back"),
    ]
    for slot in marks.slots:
        parts += _slot_chains(marks, slot)
    return "\n".join(parts)


def metering(own: Collection[str], prefixes: Collection[str], ports: Collection[int]) -> str:
    """Counts outside any NAT of this node, where its clients have its own address."""

    def count(interface: str, near: str, far: str) -> Iterator[str]:
        yield f"{interface} != @links accept"
        yield f"udp {near[0]}port {_set(ports)} accept"
        served = _matches(far, prefixes)
        for version, match in _matches(near, own).items():
            yield f'{match} {served[version]} counter name "{COUNTER}"'

    sent, received = count("oif", "saddr", "daddr"), count("iif", "daddr", "saddr")
    return "\n".join(
        [
            "set links { type iface_index; }",
            f"counter {COUNTER} {{ }}",
            _chain("sent", "type filter hook postrouting priority 110", *sent),
            _chain("received", "type filter hook prerouting priority -110", *received),
        ]
    )


def _slot_chains(marks: Marks, slot: int) -> list[str]:
    onward = marks.onward(slot)
    return [
        _chain(
            f"from_{slot}",
            f"ct mark & {marks.onward_mask:#x} == {onward:#x} {_put('ct', marks.onward_mask, 0)}",
            _put("ct", marks.back_mask, marks.back(slot)),
        ),
        _chain(
            f"to_{slot}",
            f"{_put('ct', marks.onward_mask, onward)} {_put('meta', marks.mask, onward)}",
        ),
        _chain(f"back_{slot}", _put("meta", marks.mask, onward | marks.reply)),
    ]


def _put(owner: str, mask: int, value: int) -> str:
    """Sets these bits of the connection's or the packet's mark, and keeps all others."""
    return f"{owner} mark set {owner} mark & {mask ^ 0xFFFFFFFF:#x} | {value:#x}"


def _if_low(statement: str) -> list[str]:
    return [f"{field} <= {LOW_TTL} {statement}" for field in ("ip ttl", "ip6 hoplimit")]


def _matches(field: str, prefixes: Collection[str]) -> dict[int, str]:
    """By IP version. `nft` refuses a set whose members overlap."""
    networks = {ip_interface(prefix).network for prefix in prefixes}
    matches = {}
    for version, family in _FAMILIES.items():
        its = [network for network in networks if network.version == version]
        widest = [a for a in its if not any(b.prefixlen < a.prefixlen and a[0] in b for b in its)]
        if any(network.prefixlen == 0 for network in widest):
            matches[version] = f"meta nfproto ipv{version}"
        elif widest:
            matches[version] = f"{family} {field} {_set(widest)}"
    return matches


def _set(members: Iterable[object]) -> str:
    return f"{{ {', '.join(sorted(map(str, members)))} }}"


def _chain(name: str, *rules: str) -> str:
    return "\n".join([f"chain {name} {{", *rules, "}"])
