"""Mishaps of the host and mistakes of its operator, with real agents on real kernels."""

import signal
from contextlib import closing

import pytest

from coordinator.testbed.netns.mesh import SERVICE_ADDRESS
from coordinator.testbed.netns.namespace import Namespace
from tests.agent.forwarding.kernel.site import DEFAULTS
from tests.live import eventually

pytestmark = pytest.mark.system


def answered(site, name, gateway, version=4):
    """Whether some new connections all reach this gateway just now."""
    with_route = "default" in site.routes(name, "all", version)
    flows = site.flows(site[name], 4, version, patience_s=0.3) if with_route else ()
    return with_route and all(flow.gateway() == gateway for flow in flows)


def test_no_session_opens_across_the_meshs_own_default_route(site):
    site = site("s-g s-r r-g")
    site.neighbours["s"]["r"]["cost"] = 100
    site.start()
    site.until_plan(s={"g": 4})
    for a, b in "sg", "gs":
        site[a].ip([f"link set {site[b].interface} down"])
    eventually(lambda: "calls but is on none of this host's links" in site.log("g"))
    site.until_plan(s={"r": 4})
    assert site.status("s")["report"]["neighbours"]["g"]["state"] != "up"
    assert site.spread(site["s"], 4) == {"g": 4}


def test_a_tunnel_is_not_routed_into_itself(site):
    site = site("s-g")
    site["s"].ip([f"link delete {site['g'].interface}"])
    provider = site.stack.enter_context(closing(Namespace()))
    provider.sysctl({"net.ipv4.ip_forward": 1})
    for n, name in enumerate("sg"):
        site[name].ip([f"link add wan type veth peer wan{n} netns {provider.path}"])
        provider.ip([f"address add 10.8.{n}.1/24 dev wan{n}", f"link set wan{n} up"])
        ends = f"local 10.8.{n}.2 remote 10.8.{1 - n}.2"
        site[name].ip([f"address add 10.8.{n}.2/24 dev wan", "link set wan up"])
        site[name].ip([f"route add default via 10.8.{n}.1 metric 100"])
        site[name].ip([f"link add tun type vxlan id 1 dstport 4789 {ends}", "link set tun up"])
        site[name].ip([f"address add 10.7.0.{n + 1}/24 dev tun"])
        site.know(name, "gs"[n], f"10.7.0.{2 - n}")
    site.start()
    site.until_plan(s={"g": 4})
    assert site.spread(site["s"], 4) == {"g": 4}
    assert site.routes("s")["10.8.1.2"]["gateway"] == "10.8.0.1"


def test_a_gateway_with_a_dead_uplink_uses_another_and_comes_back(site, tmp_path):
    site = site("s-g1 s-g2")
    (healthy := tmp_path / "healthy").touch()
    site["g1"].ip(f"address delete {address} dev lo" for address in SERVICE_ADDRESS.values())
    site["g1"].ip(["link add wan type veth peer dead", "link set wan up", "link set dead up"])
    site["g1"].ip(f"route add {prefix} dev wan metric 1" for prefix in DEFAULTS)
    site.start("g1", flags=[f"--health-command=test -e {healthy}", "--health-interval=0.5"])
    site.start()
    site.until_plan(s={"g1": 2, "g2": 2})
    healthy.unlink()
    site.until_plan(s={"g2": 4})
    site.until_reachable("g2", "g1")
    eventually(lambda: answered(site, "g1", "g2", 4) and answered(site, "g1", "g2", 6))
    healthy.touch()
    site.until_plan(s={"g1": 2, "g2": 2})
    assert "dev wan" in site["g1"].run("ip", "route", "get", SERVICE_ADDRESS[4])


def test_link_local_agents_leave_a_deleted_interface_without_waiting_for_hellos(site):
    site = site("s-g1 s-g2")
    for name in "g1", "g2":
        site.know("s", name, f"[{site[name].link_local}%{site[name].interface}]")
        site.know(name, "s", f"[{site['s'].link_local}%{site['s'].interface}]")
        bind = f"--bind=[{site[name].link_local}%{site['s'].interface}]"
        site.start(name, flags=["--hello=60", bind])
    eventually(lambda: "listening" in site.log("g1") and "listening" in site.log("g2"))
    site.start("s", flags=["--hello=60"])
    site.until_plan(s={"g1": 2, "g2": 2})
    flows = site.flows(site["s"], 8, patience_s=0.3)
    eventually(lambda: {flow.gateway() for flow in flows} == {"g1", "g2"})
    site["s"].ip([f"link delete {site['g2'].interface}"])
    eventually(lambda: {flow.gateway() for flow in flows} == {"g1"})


def test_neighbours_with_other_prefixes_or_another_mode_are_named_at_both_ends(site):
    site = site("s-g a-g")
    site.start("s", prefixes=["10.3.0.0/16", "::/0"])
    site.start("a", prefixes=[], flags=["--forwarding=udp"])
    site.start()
    for name, text in [
        ("g", "neighbour 's' has --prefix 10.3.0.0/16,::/0 and this node 0.0.0.0/0,::/0"),
        ("s", "neighbour 'g' has --prefix 0.0.0.0/0,::/0 and this node 10.3.0.0/16,::/0"),
        ("g", "neighbour 'a' has --forwarding udp and this node kernel"),
        ("a", "neighbour 'g' has --forwarding kernel and this node udp"),
    ]:
        eventually(lambda n=name, t=text: t in site.problems(n) and t in site.log(n))


def test_routes_are_restored_during_and_after_an_overflow_of_events(site):
    site = site("s-g")
    site.start()
    site.until_plan(s={"g": 4})
    site.agents["s"].send_signal(signal.SIGSTOP)
    site["s"].ip(f"route add blackhole 10.200.{n >> 8}.{n & 255} table 77" for n in range(20_000))
    assert any(int(line.split()[8]) for line in site["s"].read("netlink").splitlines()[1:])
    site["s"].ip(["route delete default"])
    site.agents["s"].send_signal(signal.SIGCONT)
    eventually(lambda: "default" in site.routes("s"))
    site["s"].ip(["route delete default"])
    eventually(lambda: "default" in site.routes("s"))
