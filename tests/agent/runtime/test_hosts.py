"""Addressing that needs more than loopback: two namespaces stand for two hosts."""

import subprocess
import sys
from contextlib import closing

import pytest

from coordinator.testbed.netns.namespace import Namespace, missing
from tests import needs
from tests.live import Site, eventually

pytestmark = pytest.mark.system

PAIR = {
    "nodes": [{"id": "a", "rate": 2}, {"id": "gw", "sink": True}],
    "edges": [{"source": "a", "target": "gw"}],
}


@pytest.fixture
def hosts():
    needs.that(not missing(), f"needs network namespaces: {missing()}")
    needs.ipv6()
    with closing(Namespace()) as one, closing(Namespace()) as two:
        one.ip([f"link add wire type veth peer name wire netns {two.path}"])
        for number, host in enumerate((one, two), 1):
            host.ip(
                [
                    "link set lo up",
                    "link add spare type veth peer name spare2",
                    f"address add 10.9.0.{number}/24 dev wire",
                    f"address add fe80::{number}/64 dev wire nodad",
                    *(f"link set {name} up" for name in ("wire", "spare", "spare2")),
                ]
            )
        yield one, two


def start(site, host, module, *words):
    with host.entered():
        return site.spawn(module, *words)


def test_link_local_neighbours_are_found_with_or_without_a_scope(tmp_path, hosts):
    with Site(tmp_path) as site:
        (tmp_path / "gw").write_text("settings.sink = true\nneighbours = [{id = 'a'}]")
        start(site, hosts[1], "agent", "--id=gw", "--neighbours=gw")
        for rate, where in enumerate(["fe80::2%wire", "fe80::2"], 1):
            table = f"settings.rate = {rate}\nneighbours = [{{id = 'gw', address = '{where}'}}]"
            (tmp_path / "a").write_text(table)
            agent = start(site, hosts[0], "agent", "--id=a", "--neighbours=a", "--status-file=s")
            eventually(lambda rate=rate: site.status_file("s").get("routes") == {"gw": rate})
            agent.terminate()
            agent.wait()


def test_agents_bound_to_every_address_are_advertised_at_a_real_one(tmp_path, hosts):
    with Site(tmp_path, PAIR) as site:
        start(site, hosts[0], "coordinator", "coordinator", "net.json")
        start(site, hosts[0], "agent", "--id=gw", "--coordinator=127.0.0.1", "--state=gw")
        start(site, hosts[1], "agent", "--id=a", "--coordinator=10.9.0.1", "--state=a")
        with hosts[0].entered():
            subprocess.run([sys.executable, "-m", "coordinator", "wait"], check=True)
        for node, neighbour in [("a", "10.9.0.1:7470"), ("gw", "10.9.0.2:7470")]:
            saved = (tmp_path / node).glob
            eventually(lambda s=saved, n=neighbour: any(n in f.read_text() for f in s("[!.]*")))
