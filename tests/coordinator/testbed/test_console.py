"""The routes that `run --keep` adds to the API."""

import aiohttp
import pytest

from coordinator.testbed.base import Options
from coordinator.testbed.console import Console
from coordinator.testbed.processes import ProcessTestbed
from coordinator.topology import load
from coordinator.topology.change import Change


@pytest.fixture
async def kept(diamond):
    testbed = ProcessTestbed(load(diamond).topology, Options(http="127.0.0.1:0"))
    console = Console(testbed)
    async with testbed, aiohttp.ClientSession(testbed.coordinator.url) as session:

        async def post(body, **headers):
            headers = {"Authorization": f"Bearer {console.token}"} | headers
            async with session.post("/api/v1/testbed/step", data=body, headers=headers) as answer:
                return answer.status, await answer.json()

        yield testbed, post


async def test_only_a_good_step_with_the_token_from_here_is_played(kept):
    testbed, post = kept
    kill = '{"kill": "b"}'
    for headers in {"Authorization": ""}, {"Authorization": "Bearer é"}, {"Origin": "null"}:
        assert (await post(kill, **headers))[0] == 403
    assert (await post(kill, Origin="http://127.0.0.1:1"))[0] == 403
    for body, cause in ("{", "not JSON"), ('{"kill": "x"}', "'x'"), ('{"at":1,"kill":"b"}', "at"):
        status, answer = await post(body)
        assert status == 400 and cause in answer["error"]
    assert (await post(" " * 100_000 + kill))[0] == 413
    assert not testbed.faults.dead

    assert await post(kill, Origin=testbed.coordinator.url) == (200, {"changed": True})
    assert await post(kill) == (200, {"changed": False})
    assert testbed.faults.dead == {"b"}

    await testbed.coordinator.editor.set(Change(node="a", rate=7))
    await post('{"set": {"w": 0.25}}')
    topology = testbed.coordinator.registry.topology
    assert (topology.node("a").rate, topology.w) == (7, 0.25)
