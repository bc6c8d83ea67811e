"""Agents on real interfaces, in namespaces: discovery, carriers, addresses and restarts."""

import json
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing

import pytest

from agent.common import keys
from coordinator.testbed.netns.namespace import Namespace, missing
from tests import needs
from tests.agent.forwarding.kernel.site import Site
from tests.live import NO_TIMEOUTS, eventually

pytestmark = pytest.mark.system


class Host(Namespace):
    def __init__(self, name, folder, stack):
        super().__init__()
        self.name, self.folder, self.stack = name, folder, stack
        self.ip(["link set lo up"])

    def wire(self, other, device, *, ipv6=True, subnet=None):
        self.ip([f"link add {device} type veth peer {device} netns {other.path}"])
        for number, host in enumerate([self, other], 1):
            host.ip([f"link set {device} addrgenmode none"])
            host.ip([f"address add fe80::{number}/64 dev {device} nodad"] * ipv6)
            host.ip([f"address add {subnet}.{number}/24 dev {device}"] * bool(subnet))
            host.ip([f"link set {device} up"])

    def start(self, *flags, hello=0.2):
        own = f"--id={self.name}", f"--status-file={self.folder / self.name}", f"--hello={hello}"
        key = f"--key-file={self.folder}/key"
        agent = self.popen(sys.executable, "-m", "agent", *own, key, *flags)
        self.stack.enter_context(agent)
        self.stack.callback(agent.kill)
        return agent

    @property
    def report(self):
        path = self.folder / self.name
        eventually(path.exists)
        return json.loads(path.read_text())["report"]

    def cost(self, other):
        link = self.report["neighbours"].get(other)
        return link and link["state"] == "up" and link["lanes"][0]["cost"]

    def multicasts(self, version):
        if version == 6:
            return int(self.read("snmp6").split("Ip6OutMcastPkts")[1].split()[0])
        names, values = (row.split() for row in self.read("netstat").splitlines() if "IpExt" in row)
        return int(values[names.index("OutMcastPkts")])


@pytest.fixture
def stack():
    needs.that(not missing(), f"needs {missing()}")
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def hosts(stack, tmp_path):
    keys.create(tmp_path / "key")
    return [stack.enter_context(closing(Host(name, tmp_path, stack))) for name in ("a", "gw", "b")]


@pytest.mark.parametrize("bind", ["*", "0.0.0.0"])
def test_a_link_with_only_ipv4_works(hosts, bind):
    a, gw, _ = hosts
    a.wire(gw, "eth0", ipv6=False, subnet="10.0.0")
    a.start("--discover=eth0", f"--bind={bind}")
    gw.start("--discover=eth0", "--sink")
    eventually(lambda: a.report["routes"] == {"gw": 1})


def test_ipv4_is_spoken_beside_ipv6_only_for_a_neighbour_that_needs_it(hosts):
    a, gw, b = hosts
    a.wire(gw, "eth0", subnet="10.0.0")
    b.wire(gw, "eth1", subnet="10.0.1")
    a.start("--discover=eth0")
    b.start("--discover=eth1", "--bind=0.0.0.0")
    gw.start("--discover=eth*", "--sink")
    eventually(lambda: gw.report["load"] == 2)
    before = a.multicasts(4), a.multicasts(6), gw.multicasts(4)
    eventually(lambda: a.multicasts(6) > before[1] + 8 and gw.multicasts(4) > before[2] + 8)
    assert a.multicasts(4) <= before[0] + 2  # IGMP


def test_interfaces_come_and_go_and_the_cheapest_is_used(hosts):
    a, gw, _ = hosts
    for host, flags in (a, ()), (gw, ["--sink"]):
        host.start("--discover=wlan*=3", "--discover=eth?", *flags)
    eventually(lambda: a.report and gw.report)
    a.wire(gw, "wan0")
    a.wire(gw, "wlan0")
    eventually(lambda: a.cost("gw") == 3)
    for _ in range(2):
        a.wire(gw, "eth0")
        eventually(lambda: a.cost("gw") == gw.cost("a") == 1)
        a.ip(["link delete eth0"])
        eventually(lambda: a.cost("gw") == gw.cost("a") == 3)
    a.ip(["link delete wlan0"])
    eventually(lambda: a.report["routes"] == {})


def test_interfaces_are_followed_during_and_after_an_overflow_of_events(hosts):
    a, gw, _ = hosts
    a.wire(gw, "wan0")
    agent = a.start("--discover=wlan*=3", "--discover=eth?")
    gw.start("--discover=wlan*=3", "--discover=eth?", "--sink")
    eventually(lambda: a.report and gw.report)
    agent.send_signal(signal.SIGSTOP)
    a.ip(f"link set wan0 mtu {1400 + n % 2}" for n in range(5000))
    assert any(int(line.split()[8]) for line in a.read("netlink").splitlines()[1:])
    a.wire(gw, "wlan0")
    agent.send_signal(signal.SIGCONT)
    eventually(lambda: a.cost("gw") == 3)
    a.wire(gw, "eth0")
    eventually(lambda: a.cost("gw") == 1)


def listing(host, other, address, **settings):
    path = host.folder / f"{host.name}.json"
    neighbour = {"id": other} | ({"address": address} if address else {})
    path.write_text(json.dumps({"settings": settings, "neighbours": [neighbour]}))
    return f"--neighbours={path}"


def test_a_carrier_is_followed_without_waiting_for_hellos(hosts):
    a, gw, _ = hosts
    a.wire(gw, "eth0", ipv6=False, subnet="10.0.0")
    a.start(listing(a, "gw", "10.0.0.2", rate=1), hello=20 * NO_TIMEOUTS)
    gw.start(listing(gw, "a", "10.0.0.1", sink=True), hello=20 * NO_TIMEOUTS)
    for state, routes in ("up", {"gw": 1}), ("down", {}), ("up", {"gw": 1}):
        gw.ip([f"link set eth0 {state}"])
        eventually(lambda routes=routes: a.report["routes"] == routes)


@pytest.mark.parametrize("bind", ["*", "0.0.0.0"])
def test_answers_come_from_the_address_that_was_called(hosts, bind):
    needs.command("nft")
    a, gw, _ = hosts
    a.wire(gw, "eth0", subnet="10.0.0")
    gw.ip(["address add 10.0.0.9/24 dev eth0"])
    only = "ip saddr != 10.0.0.9 udp dport 7470 drop"
    a.run("nft", f"table inet f {{ chain c {{ type filter hook input priority 0; {only}; }}; }}")
    gw.start(listing(gw, "a", None, sink=True), f"--bind={bind}")
    a.start(listing(a, "gw", "10.0.0.9", rate=1))
    eventually(lambda: a.report["routes"] == {"gw": 1})


def test_local_status_shows_the_agent_of_this_namespace_alone(hosts):
    a, gw, b = hosts
    a.wire(gw, "eth0")
    a.start("--discover=eth0=2", "--w=0.25")
    gw.start("--discover=eth0", "--sink")
    eventually(lambda: a.report["mistakes"] and a.report["routes"])
    status = sys.executable, "-m", "coordinator", "status", "--local"
    shown = a.run(*status)
    assert shown.startswith("a: settled") and "Next hops: gw 100%" in shown
    assert "Problem: 'gw' has w = 0.5 and this node has 0.25" in shown
    assert json.loads(gw.run(*status, "--json", "gw"))["report"]["load"] == 1
    with b.popen(*status, stderr=subprocess.PIPE) as nobody:
        assert (nobody.stderr.read(), nobody.wait()) == ("fairhop: no agent runs on this host\n", 1)


def test_a_relay_that_restarts_loses_no_packet(stack, tmp_path):
    needs.command("nft")
    site = Site("s-r r-g1", tmp_path, stack)
    site.start()
    site.until_plan(s={"r": 4}, r={"g1": 4})
    site.until_reachable("g1", "s")
    (flow,), answers = site.flows(site["s"], 1), []
    site.in_background(lambda: (answers.append(flow.gateway()), time.sleep(0.005)))
    boot = site.status("r")["report"]["boot"]
    assert site.end("r", signal.SIGUSR1) == 0
    time.sleep(2)  # four hellos
    assert site.status("s")["report"]["neighbours"]["r"]["restarting"]
    site.start_again("r")
    eventually(lambda: site.status("r")["report"]["boot"] != boot)
    site.until_plan(s={"r": 4}, r={"g1": 4})
    count = len(answers)
    eventually(lambda: len(answers) > count + 100)
    assert set(answers) == {"g1"}
