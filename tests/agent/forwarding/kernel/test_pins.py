"""Connections on real kernels keep their path, both ways, and share the host with others."""

import json
import os
import signal
import socket
import struct
import sys
from collections import Counter
from contextlib import closing, suppress
from fcntl import ioctl
from select import select
from subprocess import PIPE

import pytest

from coordinator.testbed.netns.mesh import SERVICE_ADDRESS
from coordinator.testbed.netns.namespace import Namespace
from tests import needs
from tests.agent.forwarding.kernel.site import OWN_LAN
from tests.live import eventually

pytestmark = pytest.mark.system


def gateways(flows):
    return [flow.gateway() for flow in flows]


def count_replies(site, *names):
    """Returns a function that tells how many replies each of these nodes has sent on."""
    for name in names:
        rules = "chain c { type filter hook forward priority 0; udp sport 7 counter; }"
        site[name].run("nft", "-f", "-", stdin=f"table inet count {{\n{rules}\n}}\n")

    def counted(name):
        listed = json.loads(site[name].run("nft", "-j", "list", "table", "inet", "count"))
        return listed["nftables"][-1]["rule"]["expr"][-1]["counter"]["packets"]

    return lambda: {name: counted(name) for name in names}


def test_connections_stay_when_the_plan_moves_and_leave_a_drained_gateway(site):
    site = site("s-g1 s-g2")
    client = site.client("s")
    site.start("s", flags=OWN_LAN)
    site.start()
    site.until_plan(s={"g1": 2, "g2": 2})
    for name in "g1", "g2":
        site.until_reachable(name, "s")
    kinds = [(host, version) for host in (site["s"], client) for version in (4, 6)]
    flows = [flow for host, version in kinds for flow in site.flows(host, 8, version)]
    first = gateways(flows)
    assert Counter(first) == {"g1": 16, "g2": 16}

    site.change("s", costs={"g2": 100})
    site.until_plan(s={"g1": 4})
    eventually(lambda: not site.routes("g2"))  # so only pins lead back from there
    assert gateways(flows) == first
    assert all(site.spread(host, 4, version) == {"g1": 4} for host, version in kinds)

    site.change("g2", drained=True)
    eventually(lambda: set(gateways(flows)) == {"g1"})


def test_each_relay_carries_its_planned_share_of_replies_beside_another_daemons_routes(site):
    site = site("s-a s-b a-g b-g")
    site.neighbours["s"]["b"]["cost"] = 5
    site.start()
    site.until_plan(s={"a": 3, "b": 1})
    site.until_reachable("g", "s")
    for version, address in site["s"].own_address.items():
        site["g"].ip([f"route add {address} via {site['b'].link_address[version]} metric 1"])
    replies = count_replies(site, "a", "b")
    assert site.spread(site["s"], 32, 4) == site.spread(site["s"], 32, 6) == {"g": 32}
    assert replies() == {"a": 48, "b": 16}

    # A more specific route of another daemon takes requests too.
    way = f"via {site['b'].link_address[4]} src {site['s'].own_address[4]}"
    site["s"].ip([f"route add {SERVICE_ADDRESS[4]} {way}"])
    assert site.spread(site["s"], 8) == {"g": 8}
    assert replies() == {"a": 48, "b": 24}


def test_a_loop_of_old_pins_and_a_new_plan_ends_by_itself(site):
    site = site("s-a a-b b-g b-s s-g")
    for a, b in "sb", "sg", "as", "bs":
        site.neighbours[a][b]["cost"] = 100
    site.start()
    site.until_plan(s={"a": 4}, a={"b": 4}, b={"g": 4})
    site.until_reachable("g", "s")
    flows = [*site.flows(site["s"], 1, 4), *site.flows(site["s"], 1, 6)]
    assert gateways(flows) == ["g", "g"]

    site.change("s", costs={"g": 1})
    del site.neighbours["b"]["g"]
    site.change("b", costs={"s": 1})
    site.until_plan(s={"g": 4}, b={"s": 1})
    # The pins lead from s by a to b, and b's plan leads back to s.
    assert gateways(flows) == ["g", "g"]
    replies = count_replies(site, "a", "b")
    assert gateways(flows) == ["g", "g"]
    assert replies() == {"a": 0, "b": 0}


def test_an_icmp_error_reaches_the_nat_gateway_of_its_connection(site):
    """The narrow link is two hops from where the connections part."""
    site = site("s-m m-r r-g1 r-g2")
    client, internet = site.client("s"), site.stack.enter_context(closing(Namespace()))
    internet.ip(["link set lo up", "route add local 198.51.100.0/24 dev lo"])
    for n, name in enumerate(["g1", "g2"]):
        site[name].ip([f"link add wan type veth peer wan{n} netns {internet.path}"])
        internet.ip([f"address add 10.8.{n}.1/24 dev wan{n}", f"link set wan{n} gso_max_segs 1 up"])
        site[name].ip([f"address add 10.8.{n}.2/24 dev wan", "link set wan up"])
        site[name].ip([f"route add default via 10.8.{n}.1"])
        rules = 'chain c { type nat hook postrouting priority 100; oifname "wan" masquerade; }'
        site[name].run("nft", "-f", "-", stdin=f"table ip nat {{\n{rules}\n}}\n")
    for a, b in "sm", "ms":
        site[a].ip([f"link set {site[b].interface} mtu 1400"])
    site.start("s", flags=OWN_LAN)
    site.start()
    site.until_plan(s={"m": 4}, r={"g1": 2, "g2": 2})
    server = site.socket(internet, kind=socket.SOCK_STREAM)
    server.bind(("", 80))
    server.listen()
    seen_from = Counter()
    for n in range(12):
        internet.ip(["route flush cache"])
        near = site.socket(client, kind=socket.SOCK_STREAM)
        near.settimeout(20)
        near.connect((f"198.51.100.{n + 1}", 80))
        far, (address, _) = server.accept()
        seen_from[address] += 1
        with far:
            far.sendall(bytes(9000))
        assert sum(map(len, iter(lambda near=near: near.recv(9000), b""))) == 9000
    assert seen_from == {"10.8.0.2": 6, "10.8.1.2": 6}


def test_it_keeps_to_its_own_table_rules_and_bits_and_restores_them(site):
    site = site("s-g1 s-g2")
    host = site["s"]
    theirs = """table inet theirs {
        chain before { type route hook output priority -150
            udp dport 7 ct mark set ct mark | 0x100
        }
        chain after { type filter hook postrouting priority 0;
            udp dport 7 ct mark & 0x00ffff0f != 0x100 drop
            udp dport 7 meta mark != 0 drop
        }
    }\n"""
    host.run("nft", "-f", "-", stdin=theirs)
    host.ip(["rule add priority 32100 fwmark 5 lookup 9", "route add blackhole default table 9"])

    def state():
        rules = [host.run("ip", family, "rule") for family in ("-4", "-6")]
        return [*(sorted(text.splitlines()) for text in rules), host.run("nft", "list", "ruleset")]

    untouched = state()
    site.start()
    site.until_plan(s={"g1": 2, "g2": 2})
    flows = site.flows(host, 8)
    first = gateways(flows)
    assert Counter(first) == {"g1": 4, "g2": 4}
    site.change("s", costs={"g2": 100})
    site.until_plan(s={"g1": 4})

    working = state()
    host.run("nft", "-f", "-", stdin=f"flush ruleset\n{working[2]}")  # as saved and restored
    host.run("nft", "-f", "-", stdin=f"flush ruleset\n{theirs}")
    host.ip(["rule flush protocol 104"])
    eventually(lambda: state() == working)
    assert gateways(flows) == first

    assert site.end("s", signal.SIGTERM) == 0
    assert state() == untouched
    assert site.routes("s", "all", 4) == site.routes("s", "all", 6) == {}


def test_a_route_of_the_host_that_outranks_ours_takes_pinned_traffic_too(site):
    site = site("s-g1 s-g2")
    served = ["10.0.0.0/8", "10.3.0.0/16", "::/0"]  # one inside another
    site.start(prefixes=served)
    site.until_plan(s={"g1": 2, "g2": 2})
    assert site.spread(site["s"], 32) == {"g1": 16, "g2": 16}
    site["s"].ip([f"route add {served[1]} via {site['g2'].link_address[4]} metric 5"])
    eventually(lambda: site.spread(site["s"], 8) == {"g2": 8})
    site["s"].ip([f"route delete {served[1]} metric 5"])
    eventually(lambda: site.spread(site["s"], 8) == {"g1": 4, "g2": 4})


def test_without_nftables_it_routes_all_the_same_and_says_what_is_lost(site, tmp_path):
    site = site("s-a a-g")
    (tmp_path / "nft").write_text("#!/bin/sh\necho 'Error: Operation not supported' >&2\nexit 1\n")
    (tmp_path / "nft").chmod(0o755)
    site.start("a", flags=["--rate-unit=10"], env={"PATH": str(tmp_path)})
    site.start()
    site.until_reachable("g", "s")
    assert site.spread(site["s"], 4, 4) == site.spread(site["s"], 4, 6) == {"g": 4}
    eventually(lambda: "not pinned, as `nft` fails: Operation not supported" in site.problems("a"))
    assert "--rate-unit measures nothing" in site.problems("a")
    eventually(lambda: "next hop 'a', or a node beyond it, pins no" in site.problems("s"))
    assert not site.status("s")["forwarding"]["pinning"]


def test_a_link_without_mac_addresses_is_told_by_its_interface(site):
    needs.that(os.access("/dev/net/tun", os.W_OK), "needs /dev/net/tun")
    site, ends = site("s-g"), []
    for number, name in enumerate("sg", 1):
        with site[name].entered():
            ends.append(os.open("/dev/net/tun", os.O_RDWR))
            ioctl(ends[-1], 0x400454CA, struct.pack("16sH22x", b"tun", 0x1001))  # TUNSETIFF
        site.stack.callback(os.close, ends[-1])
        site[name].ip([f"address add 10.7.0.{number}/24 dev tun", "link set tun up"])
        site.know(name, "sg"[2 - number], f"10.7.0.{3 - number}")

    def carry():
        for end in select(ends, [], [], 0.05)[0]:
            with suppress(OSError):
                os.write(ends[1 - ends.index(end)], os.read(end, 2000))

    site.in_background(carry)
    site["g"].ip([f"route add {site['s'].own_address[4]} dev {site['s'].interface} metric 1"])
    site.mesh.cut("s", "g")  # so a reply that took that route would be lost
    site.start()
    site.until_plan(s={"g": 4})
    assert site.spread(site["s"], 2) == {"g": 2}


def test_the_rate_follows_own_and_clients_traffic_both_ways_but_not_what_is_relayed(site):
    site = site("s-a a-g")
    client = site.client("s")
    metering = ["--rate-of=packets", "--rate-unit=1", "--rate-smoothing=0.5"]
    site.settings["a"]["rate"] = 3
    site.start("s", flags=[*OWN_LAN, *metering])
    site.start("a", flags=metering)
    site.start()
    site.until_plan(s={"a": 1})  # its rate has fallen to 0
    site.until_reachable("g", "s")

    def counted(name):
        listed = site[name].run("nft", "-j", "list", "counter", "inet", "fairhop", "own")
        return json.loads(listed)["nftables"][-1]["counter"]["packets"]

    flows = [site.flows(host, 1, v)[0] for host in (site["s"], client) for v in (4, 6)]
    assert gateways(flows) == ["g"] * 4
    assert (counted("s"), counted("a")) == (8, 0)
    eventually(lambda: gateways(flows) and site.status("s")["report"]["rate"] > 10)
    eventually(lambda: site.status("a")["report"]["rate"] == 0)


def test_a_second_agent_on_the_host_leaves_the_firsts_pins_alone(site):
    site = site("s-g")
    site.start()
    site.until_plan(s={"g": 4})
    table = site.folder / "second.json"
    table.write_text('{"id": "second"}')
    flags = f"--neighbours={table} --bind=127.0.0.1:0 --forwarding=kernel --prefix=10.3.0.0/16"
    command = sys.executable, "-m", "agent", *flags.split(), "--route-table=7"
    with site["s"].popen("ip", "monitor", "route", "rule", stdout=PIPE) as watch:
        with site["s"].popen(*command, stderr=PIPE) as second:
            assert any("another agent on this host has the" in line for line in second.stderr)
            second.terminate()
        watch.kill()
        assert "Deleted" not in watch.stdout.read()
    assert site.spread(site["s"], 1) == {"g": 1}
