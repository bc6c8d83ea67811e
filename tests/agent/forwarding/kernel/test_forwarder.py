"""The agent as an operator starts it: flags, a neighbour file, and IPv6 link-local neighbours."""

import json
import sys
from contextlib import ExitStack, closing

import pytest

from agent.common import keys
from coordinator.testbed.netns.mesh import SERVICE_ADDRESS, Mesh
from coordinator.testbed.netns.namespace import missing
from coordinator.topology.model import LinkSpec, NodeSpec, Topology
from tests import needs

pytestmark = pytest.mark.system

LINE = Topology(
    nodes=[NodeSpec(id="a", rate=1), NodeSpec(id="b"), NodeSpec(id="gw", sink=True)],
    links=[LinkSpec(source="a", target="b"), LinkSpec(source="b", target="gw")],
)


@pytest.fixture
def start(tmp_path):
    needs.that(not missing(), f"needs {missing()}")
    needs.command("ping")
    keys.create(tmp_path / "key")

    def start(*flags):
        for node, table in LINE.tables().items():
            document = table.model_dump()
            for neighbour in document["neighbours"]:
                there = mesh[neighbour["id"]]
                neighbour["address"] = f"[{there.link_local}%{there.interface}]:7470"
            (tmp_path / f"{node}.json").write_text(json.dumps(document))
            agent = mesh[node].popen(
                *(sys.executable, "-m", "agent", f"--id={node}", "--forwarding=kernel"),
                *(f"--key-file={tmp_path}/key", f"--neighbours={tmp_path}/{node}.json"),
                *(f"--prefix={address}" for address in SERVICE_ADDRESS.values()),
                *(f"--own-address={address}" for address in mesh[node].own_address.values()),
                *flags,
                stderr=stack.enter_context((tmp_path / f"{node}.log").open("w")),
            )
            stack.enter_context(agent)
            stack.callback(agent.kill)
        return mesh

    with closing(Mesh()) as mesh, ExitStack() as stack:
        mesh.wire(LINE)
        yield start


def table(host, version, name="main"):
    text = host.run("ip", f"-{version}", "-json", "route", "show", "table", "all", "proto", "104")
    return {route["dst"] for route in json.loads(text) if route.get("table", "main") == name}


def test_both_versions_cross_link_local_neighbours_in_a_table_of_their_own(start, eventually):
    mesh = start("--route-table=7")
    for version, service in SERVICE_ADDRESS.items():
        for host in mesh.hosts.values():
            host.run("ip", f"-{version}", "rule", "add", "lookup", "7")
        own = {mesh[node].own_address[version] for node in "ab"}
        eventually(lambda v=version, own=own: table(mesh["gw"], v, "7") == own)
        assert " 1 received" in mesh["a"].run("ping", "-c1", "-w30", service)
        assert table(mesh["b"], version) == set()


def test_addresses_outside_the_allowed_prefixes_get_no_route(start, eventually, tmp_path):
    mesh = start("--allow-address=fd00:2::/64")
    eventually(lambda: len(table(mesh["gw"], 6)) == 2)
    assert table(mesh["gw"], 4) == set()
    eventually(lambda: "outside --allow-address" in (tmp_path / "gw.log").read_text())
