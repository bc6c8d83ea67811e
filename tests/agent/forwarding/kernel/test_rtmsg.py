"""Route messages against pyroute2's reading of them. `test_fib.py` has the kernel's."""

import socket

import pytest

from agent.forwarding.kernel import rtmsg
from agent.forwarding.kernel.rtmsg import Entry, Gateway, Route, Sieve
from tests import needs

V4, V6 = Gateway("192.0.2.1", 3), Gateway("fe80::1", 70_000)
ROUTES = [
    Route("0.0.0.0/0", frozenset()),
    Route("198.51.100.0/24", frozenset({(V4, 256), (V6, 1)}), "192.0.2.9"),
    Route("2001:db8::/32", frozenset({(V6, 7)}), "2001:db8::9"),
]


@pytest.mark.parametrize("route", ROUTES, ids=lambda route: route.prefix)
def test_a_route_reads_back_the_same_here_and_in_pyroute2(route):
    entry = Entry(route, table=1000, protocol=77, metric=2**31, kind=rtmsg.UNICAST)
    message = rtmsg.encode(entry)
    assert rtmsg.decode(message) == entry

    needs.module("pyroute2")
    from pyroute2.netlink.rtnl.rtmsg import rtmsg as theirs

    read = theirs((16 + len(message)).to_bytes(4, "little") + bytes(12) + message)
    read.decode()
    hops = set()
    for hop in read.get_attr("RTA_MULTIPATH") or ():
        address = hop.get_attr("RTA_GATEWAY") or hop.get_attr("RTA_VIA")["addr"]
        hops.add((Gateway(address, hop["oif"]), hop["hops"] + 1))
    prefix = f"{read.get_attr('RTA_DST')}/{read['dst_len']}"
    assert Route(prefix, frozenset(hops), read.get_attr("RTA_PREFSRC")) == route
    assert (read.get_attr("RTA_TABLE"), read["proto"], read.get_attr("RTA_PRIORITY")) == entry[1:4]


def test_only_ip_routes_with_our_protocol_metric_or_prefix_are_worth_decoding():
    message = rtmsg.encode(Entry(ROUTES[1], table=254, protocol=77, metric=500))
    assert Sieve(protocol=77, metric=1).passes(message)
    assert Sieve(protocol=1, metric=500).passes(message)
    assert Sieve(protocol=1, metric=1, prefixes=[ROUTES[1].prefix]).passes(message)
    assert not Sieve(protocol=1, metric=1, prefixes=["0.0.0.0/0", "10.0.0.0/24"]).passes(message)
    assert not Sieve(protocol=77, metric=500).passes(bytes([socket.AF_UNIX]) + message[1:])
