"""Against the real kernel, in a namespace, with `ip` as the other party."""

import json
import os
import socket
import struct
import sys
from contextlib import closing
from ipaddress import ip_address
from itertools import islice
from pathlib import Path

import pytest

from agent.common.errors import InputError
from agent.forwarding.kernel.fib import Fib
from agent.forwarding.kernel.netlink import RouteSocket
from agent.forwarding.kernel.rtmsg import Gateway, Route
from agent.forwarding.kernel.sysctl import Sysctls
from agent.forwarding.kernel.tuning import MAX_NEXT_HOPS
from coordinator.testbed.netns.namespace import Namespace, missing
from tests import needs
from tests.live import eventually

pytestmark = pytest.mark.system

TABLE, PROTOCOL, METRIC, LINK = 1000, 104, 64, 7


class Host(Namespace):
    """One link, and the addresses that the tests use in one IP version."""

    def __init__(self, version):
        super().__init__()
        self.version = version
        self.prefix = {4: "10.3.0.0/16", 6: "fd00:3::/64"}[version]
        self.own, self.a, self.b, self.c = (
            {4: "10.1.0.", 6: "fd00:1::"}[version] + n for n in "1234"
        )
        self.ip(
            [
                f"link add here index {LINK} type veth peer there",
                "link set lo up",
                "link set here up",
                "link set there up",
                "address add 10.1.0.1/24 dev here",
                "address add fd00:1::1/64 dev here nodad",
            ]
        )
        with self.entered():
            self.netlink = RouteSocket(TABLE, PROTOCOL, METRIC)

    def fib(self):
        with self.entered():
            return Fib(self.netlink)

    def wanted(self, weights, source=None):
        via = frozenset((Gateway(hop, LINK), weight) for hop, weight in weights.items())
        return {self.prefix: Route(self.prefix, via, source)}

    def route(self, verb, rest="", metric=METRIC):
        self.ip([f"route {verb} {self.prefix} table {TABLE} metric {metric} {rest}"])

    def shown(self):
        """The table as `ip` sees it: protocol and weights of each route."""
        text = self.run("ip", f"-{self.version}", "-N", "-json", "route", "show", "table", "all")
        return [
            (int(route.get("protocol", 3)), dict(map(hop_of, route.get("nexthops", [route]))))
            for route in json.loads(text)
            if route.get("table") == str(TABLE)
        ]


def hop_of(hop):
    return hop.get("gateway") or hop.get("via", {}).get("host"), hop.get("weight", 1)


@pytest.fixture(params=[4, 6], ids=["ipv4", "ipv6"])
def host(request):
    needs.that(not missing(), f"needs {missing()}")
    with closing(Host(request.param)) as host, closing(host.netlink):
        yield host


@pytest.fixture
def fib(host):
    with closing(host.fib()) as fib:
        yield fib


def reload(fib):
    list(fib.survey(whole=True))


def notice(host, fib):
    eventually(host.netlink.disturbed)  # a new IPv6 address is announced by a kernel thread
    reload(fib)


def test_a_route_changes_without_ever_being_deleted(host, fib):
    for weights in {host.a: 1}, {host.a: 3, host.b: 256}, {host.c: 1}, {}, {host.b: 1}:
        fib.apply(host.wanted(weights, source=host.own))
        assert host.shown() == [(PROTOCOL, weights or {None: 1})]
        written = dict(fib.held)
        reload(fib)
        assert fib.held == written
    kinds = set()
    with pytest.raises(BlockingIOError):
        while event := host.netlink.events.socket.recv(65536):
            kinds.add(int.from_bytes(event[4:6], sys.byteorder))
    new_route, delete_route = 24, 25
    assert new_route in kinds and delete_route not in kinds


def test_a_link_local_gateway_serves_either_version(host, fib):
    fib.apply(host.wanted({"fe80::2": 2, "fe80::3": 1}))
    assert host.shown() == [(PROTOCOL, {"fe80::2": 2, "fe80::3": 1})]
    reload(fib)
    assert fib.held == host.wanted({"fe80::2": 2, "fe80::3": 1})


def test_only_our_routes_are_taken_over_and_removed(host):
    host.route("add", f"proto {PROTOCOL} nexthop via {host.a} nexthop via {host.b}")
    host.route("add", f"proto {PROTOCOL} via {host.a}", metric=70)
    host.route("add", f"proto 4 via {host.c}", metric=80)
    with closing(host.fib()) as fib:
        assert host.shown() == [(PROTOCOL, {host.a: 1, host.b: 1}), (4, {host.c: 1})]
        assert fib.held == host.wanted({host.a: 1, host.b: 1})
        fib.apply({})
        assert host.shown() == [(4, {host.c: 1})]
        fib.apply(host.wanted({host.a: 1, host.b: 2}))
        assert len(host.shown()) == 2
        fib.apply({})
    assert host.shown() == [(4, {host.c: 1})]


def test_a_deleted_or_altered_route_is_restored(host, fib):
    wanted = host.wanted({host.a: 1, host.b: 2})
    fib.apply(wanted)
    for verb, rest in ("delete", ""), ("replace", f"proto {PROTOCOL} via {host.c}"):
        host.route(verb, rest)
        notice(host, fib)
        assert fib.held != wanted
        fib.apply(wanted)
        assert host.shown() == [(PROTOCOL, {host.a: 1, host.b: 2})]


@pytest.mark.parametrize("verb", ["replace", "prepend", "append"])
def test_a_route_that_takes_our_place_is_left_alone(host, fib, verb):
    fib.apply(host.wanted({host.a: 1}))
    host.route(verb, f"proto 4 via {host.c}")
    notice(host, fib)
    fib.apply(host.wanted({host.b: 1}))
    assert host.shown() == [(4, {host.c: 1})]
    assert fib.held == {}
    assert "another route has it" in fib.problems[host.prefix]

    host.route("delete")
    notice(host, fib)
    fib.apply(host.wanted({host.b: 1}))
    assert host.shown() == [(PROTOCOL, {host.b: 1})]
    assert fib.problems == {}


def test_a_missing_own_address_is_reported_and_used_once_it_is_there(host, fib):
    wanted = host.wanted({host.a: 1}, source=host.c)
    fib.apply(wanted)
    assert host.shown() == [(PROTOCOL, {host.a: 1})]
    assert host.c in fib.problems[host.prefix]
    host.ip([f"address add {host.c} dev lo {'nodad' * (host.version == 6)}"])
    notice(host, fib)
    fib.apply(wanted)
    assert (fib.held, fib.problems) == (wanted, {})


def test_only_a_direct_neighbour_has_an_interface(host):
    host.ip([f"route add {host.prefix} via {host.a}"])
    assert host.netlink.interface_to(host.a) == LINK
    assert host.netlink.interface_to(host.own) is None
    assert host.netlink.interface_to(host.prefix.partition("/")[0]) is None


def test_two_agents_cannot_share_a_table(host, fib):
    with pytest.raises(InputError, match="--route-table"):
        host.fib()


def test_without_the_privilege_it_says_what_it_needs(host):
    needs.that(os.geteuid() == 0 and Path("/").stat().st_uid == 0, "needs real root")
    os.seteuid(65534)
    try:
        with pytest.raises(InputError, match="CAP_NET_ADMIN"):
            Fib(host.netlink)
    finally:
        os.seteuid(0)


def test_settings_are_written_or_else_named_with_their_cost(host):
    host.sysctl({"net.ipv4.conf.all.rp_filter": 1, "net.ipv4.conf.here.rp_filter": 1})
    with host.entered():
        for write in False, True:
            sysctls = Sysctls({4, 6}, write=write)
            sysctls.prepare("here")
            if not write:
                text = "\n".join(sysctls.problems.values())
                assert "net.ipv4.conf.here.rp_filter=0 (--keep-sysctls): packets are" in text
                assert "net.ipv6.fib_multipath_hash_policy=" in text
        left = Sysctls({4, 6}, write=False)
        left.prepare("here")
    assert all("kernel lacks it" in problem for problem in left.problems.values())


def many(host, count, block):
    pattern = {4: "10.{}.{}.{}/32", 6: "fd00:{}:{}::{}/128"}[host.version]
    return [pattern.format(block, n // 250 + 1, n % 250 + 1) for n in range(count)]


def test_a_table_that_changes_during_a_survey_keeps_all_our_routes(host, fib):
    via = frozenset({(Gateway(host.a, LINK), 1)})
    wanted = {prefix: Route(prefix, via) for prefix in many(host, 1000, block=50)}
    fib.apply(wanted)
    others = iter(many(host, 4000, block=40))
    for step, _ in enumerate(fib.survey(whole=True)):
        host.ip(f"route add blackhole {prefix} table {TABLE}" for prefix in islice(others, 400))
        late = many(host, 1, block=60 + step)[0]
        wanted |= {late: Route(late, via)}
        del wanted[next(iter(wanted))]
        fib.apply(wanted)
    fib.apply(wanted)
    assert (fib.held, fib.problems) == (wanted, {})
    assert sum(protocol == PROTOCOL for protocol, _ in host.shown()) == 1000


def test_a_large_foreign_table_is_read_in_steps_and_not_at_all_for_a_link_event(host, fib):
    fib.apply(host.wanted({host.a: 1}))
    host.ip(f"route add blackhole {prefix} table {TABLE}" for prefix in many(host, 10_000, 40))
    assert len(list(fib.survey(whole=True))) > 10_000 / 600
    assert len(list(fib.survey(whole=False))) <= 4
    assert fib.held == host.wanted({host.a: 1})


def test_a_learnt_path_mtu_is_not_taken_for_a_route(host, fib):
    """The kernel caches one as an exception to the route, with the route's protocol number."""
    host.ip([f"rule add lookup {TABLE}"])
    host.run("ip", "-6", "rule", "add", "lookup", str(TABLE))
    fib.apply(host.wanted({host.a: 1}))
    far = host.prefix.partition("/")[0][:-1] + ("9" if host.version == 4 else ":9")
    own, to = ip_address(host.own).packed, ip_address(far).packed
    with host.entered():
        if host.version == 4:
            sock = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
            quoted = struct.pack("!BBHIBBH", 0x45, 0, 1500, 0, 64, 1, 0) + own + to + bytes(8)
            total = sum(struct.unpack("!14H", quoted)) + 0x0304 + 1300
            error = struct.pack("!BBHI", 3, 4, -total % 0xFFFF, 1300) + quoted
        else:
            sock = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
            quoted = struct.pack("!IHBB", 6 << 28, 1460, 58, 64) + own + to + bytes(8)
            error = struct.pack("!BBHI", 2, 0, 0, 1300) + quoted
    with sock:
        eventually(
            lambda: (
                sock.sendto(error, (host.own, 0))
                and "mtu 1300" in host.run("ip", "route", "get", far)
            )
        )
    reload(fib)
    assert fib.held == host.wanted({host.a: 1})
    assert host.shown() == [(PROTOCOL, {host.a: 1})]


def test_the_widest_route_reads_back_beside_one_too_wide_for_any_dump(host, fib):
    hops = [f"fe80::{n:x}" for n in range(2, 1302)]
    wide = Route(many(host, 1, 40)[0], frozenset((Gateway(hop, LINK), 1) for hop in hops))
    with host.entered(), closing(RouteSocket(TABLE, 4, 80)) as theirs:
        theirs.write(wide, replace=False)
    wanted = host.wanted(dict.fromkeys(hops[:MAX_NEXT_HOPS], 1))
    fib.apply(wanted)
    reload(fib)
    assert (fib.held, fib.problems) == (wanted, {})
