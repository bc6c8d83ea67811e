"""The HTTP API of a running network."""

import asyncio
import json
import os
import sys
from pathlib import Path

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from agent.common import address, keys
from agent.common.errors import FairhopError, InputError
from coordinator.server import signing
from coordinator.server.client import Client
from coordinator.server.state import Store
from coordinator.topology import from_native
from tests.live import BOTH_RELAYS, ONLY_C, PATIENCE_S, Network, diamond, until

DRAIN = json.dumps({"node": "b", "drained": True}).encode()
HTTP = {"http": "127.0.0.1:0", "gather_s": PATIENCE_S}


@pytest.fixture
async def network():
    async with Network() as network:
        await network.coordinate(**HTTP)
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        yield network


@pytest.fixture
async def api(network):
    async with Client(network.coordinator.url, network.keyring) as api:
        yield api


async def fetch(network, path, method="GET", **options):
    async with aiohttp.request(method, network.coordinator.url + path, **options) as response:
        return response.status, await response.text()


async def signed(network, body=DRAIN, path="/api/v1/set", keyring=None):
    nonce = json.loads((await fetch(network, "/api/v1/nonce"))[1])["nonce"]
    return {"Authorization": signing.authorization(keyring or network.keyring, nonce, path, body)}


async def post(network, headers, body=DRAIN):
    return (await fetch(network, "/api/v1/set", "POST", data=body, headers=headers))[0]


async def test_reading(network, api):
    document = await api.get("network", fresh=1)
    assert document["progress"]["settled"]
    assert {(f["source"], f["target"]): f["flow"] for f in document["flows"]} == BOTH_RELAYS
    assert document["metrics"]["objective"] == pytest.approx(0.5 * 8 + 0.5 * (16 + 4 + 4))
    assert document["nodes"]["a"]["routes"] == {"b": 2, "c": 2}
    node = await api.get("node", id="b")
    assert (node["state"], node["penalty"], node["report"]["load"]) == ("settled", 2, 2)
    assert from_native(await api.get("topology")) == network.topology
    assert (await api.get("reports"))["reports"].keys() == network.daemons.keys()
    assert (await api.get("layout")).keys() == network.daemons.keys()
    assert await fetch(network, "/healthz") == (200, '{"status": "ok"}')


@pytest.mark.parametrize("path", ["/api/v1/node?id=z", "/api/v1/none", "/static/..%2Fapi.py"])
async def test_what_is_not_there(network, path):
    status, text = await fetch(network, path)
    assert status == 404
    assert json.loads(text).keys() == {"error"}


async def test_minimum_cost_follows_the_live_nodes(network, api):
    loads = (await api.get("minimum-cost"))["loads"]
    busy, idle = sorted("bc", key=loads.get, reverse=True)
    assert (loads[busy], loads[idle]) == (4, 0)
    await network.daemons.pop(busy).close()
    await network.settles_on({("a", idle): 4, (idle, "gw"): 4})
    assert (await api.get("minimum-cost"))["loads"][idle] == 4
    assert (await api.get("network"))["nodes"][busy]["state"] == "dead"


async def test_a_long_poll_returns_with_the_news():
    async with Network() as network:
        await network.coordinate(**HTTP)
        async with Client(network.coordinator.url, network.keyring) as api:
            poll = asyncio.create_task(api.get("network", after=network.registry.version))
            await asyncio.sleep(0.1)
            await api.post("set", {"w": 0.25})
            assert (await poll)["w"] == 0.25


async def test_a_change_goes_only_to_the_nodes_that_it_concerns(network, api):
    receipt = await api.post("set", {"node": "b", "drained": True})
    assert (receipt["revision"], receipt["changed"]) == (1, ["b"])
    await network.settles_on(ONLY_C)
    assert [network.node(name).table.revision for name in "abc"] == [0, 1, 0]


async def test_reloading_adds_and_removes_nodes(network, api):
    receipt = await api.post("reload", {"topology": diamond(a="z")})
    assert (receipt["added"], receipt["removed"]) == (["z"], ["a"])
    assert len(network.registry.topology.links) == 8, "an undirected link goes both ways"
    await until(lambda: not network.node("a").neighbour_states())
    await network.daemons.pop("a").close()
    assert (await api.get("network"))["nodes"]["z"]["state"] == "missing"
    await network.start("z")
    await network.settles_on({("z", "b"): 2, ("z", "c"): 2, ("b", "gw"): 2, ("c", "gw"): 2})


async def test_a_node_removed_by_mistake_comes_back_when_the_edit_is_undone(network, api):
    await api.post("reload", {"topology": diamond(a="z")})
    await until(lambda: not network.node("a").neighbour_states())
    await api.post("reload", {"topology": diamond()})
    await network.settles_on(BOTH_RELAYS)
    assert network.node("a").accepting


@pytest.mark.parametrize(
    ("call", "document"),
    [
        ("set", {"node": "a", "rate": 9, "alpha": 0.5}),
        ("set", {"node": "z", "rate": 9}),
        ("set", {"link": ["a", "gw"], "cost": 2}),
        ("set", {"link": ["a", "b"], "cost": float("nan")}),
        ("set", []),
        ("reload", {"topology": diamond() | {"nodes": []}}),
        ("reload", {"topology": {"nodes": 3}}),
        ("reload", {}),
    ],
)
async def test_an_invalid_change_is_refused_whole(network, api, call, document):
    with pytest.raises(InputError):
        await api.post(call, document)
    assert (network.registry.revision, network.registry.topology) == (0, network.topology)


async def test_a_change_that_cannot_be_saved_is_not_made(tmp_path):
    async with Network() as network:
        await network.coordinate(**HTTP, store=Store(tmp_path / "gone" / "state.json"))
        (tmp_path / "gone").touch()
        async with Client(network.coordinator.url, network.keyring) as api:
            with pytest.raises(FairhopError, match="nothing was changed"):
                await api.post("set", {"w": 0})
        assert network.registry.topology == network.topology


async def test_only_a_fresh_signature_over_this_very_call_is_accepted(network):
    stranger = keys.Keyring(keys=[keys.generate()])
    assert await post(network, {}) == 401
    assert await post(network, await signed(network, keyring=stranger)) == 401
    assert await post(network, await signed(network, keyring=keys.Keyring())) == 401
    assert await post(network, await signed(network, body=b"{}")) == 401
    assert await post(network, await signed(network, path="/api/v1/reload")) == 401
    assert network.registry.revision == 0
    first, second, third = [await signed(network) for _ in range(3)]
    assert [await post(network, headers) for headers in (second, first, first)] == [200, 200, 401]
    await network.coordinate(**HTTP)
    assert [await post(network, headers) for headers in (first, third)] == [401, 401]


async def test_a_nonce_goes_out_of_date(network, monkeypatch):
    monkeypatch.setattr(signing, "NONCE_S", 0)
    assert await post(network, await signed(network)) == 401


async def test_without_a_key_only_loopback_and_no_other_site():
    async with Network() as network:
        network.keyring = keys.Keyring()
        await network.coordinate(**HTTP)
        assert await post(network, await signed(network) | {"Host": "rebound.test"}) == 401
        assert await post(network, await signed(network)) == 200
        with pytest.raises(InputError, match="without a key"):
            await network.coordinate(http="0.0.0.0:0")


@pytest.mark.parametrize("name", ["<script>alert(1)</script>", "=1+1", "a b$(c)", '"} \\n/../%'])
async def test_a_name_stays_text(name):
    async with Network(diamond(a=name)) as network:
        await network.coordinate(**HTTP)
        await network.start_all()
        await network.settles_on({(name, "b"): 2, (name, "c"): 2, ("b", "gw"): 2, ("c", "gw"): 2})
        families = text_string_to_metric_families((await fetch(network, "/metrics"))[1])
        samples = {family.name: family.samples for family in families}
        loads = {sample.labels["node"]: sample.value for sample in samples["fairhop_node_load"]}
        assert loads == {name: 4, "b": 2, "c": 2, "gw": 4}
        assert samples["fairhop_settled"][0].value == 1
        async with Client(network.coordinator.url, network.keyring) as api:
            assert (await api.get("node", id=name))["id"] == name


async def test_the_manuals_example_signs_a_call(network, tmp_path):
    manual = (Path(__file__).parents[3] / "docs/api.md").read_text()
    example = manual.partition("```python")[2].partition("```")[0]
    keys.write(tmp_path / "k", network.keyring.keys)
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        "-c",
        example,
        network.coordinator.url,
        tmp_path / "k",
        env=os.environ | {"no_proxy": "*"},
    )
    assert await process.wait() == 0
    assert network.registry.topology.node("a").rate == 7


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *[(own, 200) for own in ("localhost:7480", "127.0.0.1", "[::1]:80", "Proxy.test")],
        *[(foreign, 403) for foreign in ("rebound.test", "localhost.rebound.test:7480")],
        *[(bad, 400) for bad in ("[::1", "a:b", "x:99999", "a b", "\u00e9", "a..b")],
    ],
)
async def test_on_loopback_only_known_host_names_are_answered(host, status):
    async with Network() as network:
        await network.coordinate(**HTTP, http_names=["proxy.test"])
        where = address.parse(network.coordinator.url.removeprefix("http://"), 0)
        for request, expected in ("GET /api/v1/network", status), ("POST /api/v1/set", 401):
            reader, writer = await asyncio.open_connection(*where)
            writer.write(f"{request} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
            assert int((await reader.readline()).split()[1]) == (400 if status == 400 else expected)
            writer.close()
