"""Follows docs/deployment.md under a real systemd."""

import json
import re
from pathlib import Path

import pytest

from tests import needs

pytestmark = pytest.mark.system

ROOT = Path(__file__).parents[2]


def follow(hosts, heading):
    page = (ROOT / "docs/deployment.md").read_text()
    (section,) = (part for part in page.split("\n## ") if part.startswith(heading))
    blocks = re.findall(r"```sh\n# on (.*?)\n(.*?)```", section, re.DOTALL)
    assert blocks
    return [hosts[name].shell(script) for names, script in blocks for name in names.split(", ")]


def flows(hosts):
    network = json.loads(hosts["gw"].shell("fairhop wait --nodes 3 --json"))
    return {(flow["source"], flow["target"]): flow["flow"] for flow in network["flows"]}


def test_the_page_leads_to_a_working_network(hosts, eventually):
    gw, roof, barn = hosts.values()
    follow(hosts, "Install")
    follow(hosts, "Share a key")
    follow(hosts, "Start the coordinator")
    # Through roof, barn's units cost 3.83, 4.37 and 4.80; straight to gw, 4.5 each.
    through_roof = {("barn", "roof"): 2, ("roof", "gw"): 3}
    assert flows(hosts) == through_roof | {("barn", "gw"): 2}
    barn.shell("setpriv --reuid fairhop --regid fairhop --clear-groups cat /etc/fairhop/*")

    route = follow(hosts, "Put the routes in the kernel")[-1]
    assert "via 10.0.3.1 dev eth0" in route
    assert re.search(r"via inet6 fe80::\S+ dev wlan0", route)
    assert barn.shell("cat /proc/sys/net/ipv4/fib_multipath_hash_policy") != "0\n"

    follow(hosts, "Change and upgrade")
    eventually(lambda: flows(hosts) == through_roof | {("barn", "gw"): 7})

    gw.shell("systemctl stop fairhop-coordinator")
    roof.shell("systemctl stop fairhop-agent")
    assert roof.shell("ip route show 10.9.0.0/24") == ""
    eventually(lambda: "wlan0" not in barn.shell("ip route show 10.9.0.0/24"))
    roof.shell("systemctl start fairhop-agent")
    eventually(lambda: "wlan0" in barn.shell("ip route show 10.9.0.0/24"))


def pid(host, unit):
    return int(host.shell(f"systemctl show --value -p MainPID fairhop-{unit}"))


def test_agents_that_discover_are_healthy_and_restart_without_a_flush(hosts, eventually):
    gw, roof, barn = hosts.values()
    for heading in "Install", "Share a key", "Let the agents find each other":
        follow(hosts, heading)
    eventually(lambda: flows(hosts) == {("barn", "gw"): 1, ("roof", "gw"): 1})
    local = json.loads(gw.shell("fairhop status --local --json"))
    assert local["report"]["accepting"], "the health command fails"
    assert local["forwarding"]["pinning"] and local["mistakes"] == []

    barn.shell("ip monitor route > /run/routes 2>&1 & sleep 0.2; systemctl restart fairhop-agent")
    eventually(lambda: "barn: joined" in barn.shell("tail -n 8 /run/fairhop-agent.log"))
    assert flows(hosts) == {("barn", "gw"): 1, ("roof", "gw"): 1}
    assert "neighbour barn is restarting" in roof.shell("cat /run/fairhop-agent.log")
    assert not re.search(r"Deleted 10\.9\.0\.0/24", barn.shell("cat /run/routes"))

    # The reload comes while Python is still starting.
    for unit in "agent", "coordinator":
        gw.shell(f"systemctl restart fairhop-{unit}; systemctl reload fairhop-{unit}")
    eventually(lambda: flows(hosts) == {("barn", "gw"): 1, ("roof", "gw"): 1})
    assert pid(gw, "agent") and pid(gw, "coordinator")


def test_systemd_accepts_the_units_and_finds_them_hardened(hosts):
    needs.command("systemd-analyze")
    follow(hosts, "Install")
    units = "/etc/systemd/system/fairhop-*.service"
    drop_ins = "/etc/systemd/system/fairhop-agent.service.d"
    for _ in "as installed", "with the drop-in":
        assert hosts["gw"].shell(f"systemd-analyze verify {units} 2>&1") == ""
        hosts["gw"].shell(f"systemd-analyze security --offline=true --threshold=25 {units}")
        hosts["gw"].shell(f"install -D -m 644 -t {drop_ins} systemd/kernel-routes.conf")
