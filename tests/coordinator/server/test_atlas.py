"""A coordinator without a file. The agents list each other, since loopback has no multicast."""

import json

import aiohttp
import pytest

from agent.common.errors import InputError
from coordinator.server import atlas, overview
from coordinator.server.client import Client
from coordinator.server.state import Store
from coordinator.topology import load
from tests.live import BOTH_RELAYS, ONLY_C, QUICK, Network, free_port, until

LINKS = {"a": "bc", "b": ["a", "gw"], "c": ["a", "gw"], "gw": "bc"}
OWN = {"a": {"rate": 4}, "b": {"rate": 0}, "c": {"rate": 0}, "gw": {"sink": True}}


class Mesh(Network):
    def __init__(self, folder):
        super().__init__(hello=QUICK)
        self.topology, self.folder = None, folder
        self.ports = {name: free_port() for name in LINKS}

    async def open(self):
        await self.coordinate(http="127.0.0.1:0", store=Store(self.folder / "state.json"))

    async def run(self, name, **options):
        listed = [{"id": n, "address": f"127.0.0.1:{self.ports[n]}"} for n in LINKS[name]]
        path = self.folder / f"{name}.json"
        path.write_text(json.dumps({"neighbours": listed}))
        own = {"discover": ["absent0"], "insecure": True, "measure_etx": False, "alpha": 2}
        place = {"neighbours": path, "bind": f":{self.ports[name]}", "state": self.folder}
        return await self.start(name, **own | place | OWN[name] | options)

    async def call(self, name, document=None):
        async with Client(self.coordinator.url, self.keyring) as api:
            return await (api.get(name) if document is None else api.post(name, document))


@pytest.fixture
async def mesh(tmp_path):
    async with Mesh(tmp_path) as mesh:
        await mesh.open()
        for name in LINKS:
            await mesh.run(name)
        await mesh.settles_on(BOTH_RELAYS)
        yield mesh


async def test_the_map_is_a_topology_that_the_other_commands_open(mesh):
    learnt = load(await mesh.call("topology")).topology
    assert (learnt.w, learnt.alpha) == (0.5, 2)
    assert {node.id: node.rate for node in learnt.nodes if not node.sink} == {
        "a": 4,
        "b": 0,
        "c": 0,
    }
    assert {(link.source, link.target) for link in learnt.links} >= BOTH_RELAYS.keys()
    network = await mesh.call("network")
    assert network["progress"]["settled"] and network["metrics"]["objective"] == 16


async def test_every_page_answers_while_the_map_is_empty(tmp_path):
    async with Mesh(tmp_path) as mesh, aiohttp.ClientSession(raise_for_status=True) as session:
        await mesh.open()
        for page in "network", "topology", "progress", "reports", "layout", "minimum-cost":
            await mesh.call(page)
        await session.get(f"{mesh.coordinator.url}/metrics")
        assert (await mesh.call("progress"))["waiting_for"] == "no agent has reported"


async def test_changes_lie_over_what_a_node_says_and_can_be_taken_back(mesh):
    assert (await mesh.call("set", {"node": "b", "drained": True}))["changed"] == ["b"]
    assert not mesh.registry.progress().settled
    await mesh.settles_on(ONLY_C)
    await mesh.call("set", {"node": "b", "drained": False})
    await mesh.call("set", {"link": ["a", "b"], "cost": 100})
    await mesh.call("set", {"node": "a", "rate": 6})
    await mesh.settles_on(dict.fromkeys(ONLY_C, 6))
    await mesh.call("set", {"node": "a", "rate": None})
    await mesh.settles_on(ONLY_C)
    await mesh.call("set", {"w": 1})
    await mesh.settles_on(BOTH_RELAYS)
    assert mesh.registry.topology.w == 1
    assert not (await mesh.call("reload", {"discard": True}))["differs_from_file"]
    await until(lambda: mesh.registry.topology.w == 0.5)
    with pytest.raises(InputError, match="unknown node 'z'"):
        await mesh.call("set", {"node": "z", "rate": 1})
    with pytest.raises(InputError, match="takes no topology"):
        await mesh.call("reload", {})


async def test_a_change_outlives_restarts_of_the_agent_and_of_the_coordinator(mesh):
    await mesh.call("set", {"node": "b", "drained": True})
    await mesh.settles_on(ONLY_C)
    await until(lambda: any("drained" in path.read_text() for path in mesh.folder.glob("b-*.json")))
    await mesh.coordinator.close()
    await mesh.kill("b")
    await mesh.run("b")
    assert not mesh.node("b").accepting
    await mesh.open()
    await mesh.settles_on(ONLY_C)


async def test_a_node_that_leaves_is_dead_and_then_forgotten(mesh, monkeypatch):
    await mesh.daemons.pop("b").close()
    await mesh.settles_on(ONLY_C)
    assert overview.state(mesh.registry, "b") == "dead"
    await mesh.run("b")
    await mesh.settles_on(BOTH_RELAYS)
    monkeypatch.setattr(atlas, "FORGET_S", 0.01)
    await mesh.daemons.pop("b").close()
    await until(lambda: "b" not in mesh.registry.tables)


async def test_a_neighbour_that_has_not_joined_is_shown_as_missing(mesh, monkeypatch):
    monkeypatch.setattr(atlas, "FORGET_S", 0.01)
    await mesh.kill("b")
    await mesh.run("b", coordinator=None)
    await until(
        lambda: overview.state(mesh.registry, "b") == "missing" and "b" in mesh.registry.tables
    )
    assert not overview.progress(mesh.registry)["settled"]


async def test_an_agent_s_mistake_shows_in_the_api_the_metrics_and_the_log(mesh, caplog):
    await mesh.kill("b")
    await mesh.run("b", w=0.9)
    await until(lambda: "a" in dict(overview.mistakes(mesh.registry)))
    (text,) = overview.node(mesh.registry, "a")["mistakes"]
    assert "'b' has w = 0.9" in text and text in caplog.text
    async with aiohttp.request("GET", f"{mesh.coordinator.url}/metrics") as response:
        assert 'fairhop_mistakes{node="a"} 1.0' in await response.text()


async def test_an_agent_that_needs_a_table_is_told_so(tmp_path):
    async with Mesh(tmp_path) as mesh:
        await mesh.open()
        error = await (await mesh.start("a")).ended
        assert "has no topology file, so 'a' needs --discover" in str(error)
