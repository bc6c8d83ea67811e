"""`--testbed docker`, on the real engine."""

import asyncio
import json
import signal
import subprocess

import pytest

from agent.common.errors import FairhopError, InputError
from coordinator.convergence import flows_of
from coordinator.testbed.base import Options
from coordinator.testbed.docker import DockerTestbed
from coordinator.testbed.scenario import Step, play
from coordinator.testbed.traffic import measure
from coordinator.topology import generate, load
from tests import needs
from tests.coordinator.deploy import engine
from tests.coordinator.deploy.engine import HOSTILE, docker, star
from tests.coordinator.testbed.test_medium import arrivals

pytestmark = [pytest.mark.system, pytest.mark.timeout(engine.TIMEOUT_S)]

BALANCED = {("a", "b"): 2, ("b", "gw"): 2, ("a", "c"): 2, ("c", "gw"): 2}
THROUGH_C = {("a", "c"): 4, ("c", "gw"): 4}


@pytest.fixture
def _engine(monkeypatch):
    monkeypatch.setenv("FAIRHOP_BASE", engine.base())


async def flows(testbed):
    outcome = await testbed.settle(200)
    assert outcome.progress.settled, outcome.progress.waiting_for
    return flows_of(outcome.reports)


async def test_kills_are_real_and_a_cut_outlasts_restarts(_engine, diamond):
    testbed = DockerTestbed(load(diamond).topology, Options(hello_s=0.5))

    def exit_code(node):
        return docker("inspect", "--format={{.State.ExitCode}}", testbed.container(node))

    try:
        await testbed.open()
        assert await flows(testbed) == BALANCED
        await testbed.kill("b")
        assert exit_code("b") == "137"
        assert await flows(testbed) == THROUGH_C

        await testbed.cut("a", "b")
        await testbed.stop("a")
        assert exit_code("a") == "0"
        await testbed.start("b")  # in the other order, so that they swap addresses
        await testbed.start("a")
        assert await flows(testbed) == THROUGH_C
        assert "drop" in docker("exec", "-u0", testbed.container("a"), "nft", "list", "ruleset")

        await testbed.heal("a", "b")
        assert await flows(testbed) == BALANCED

        docker("kill", testbed.container("c"))
        with pytest.raises(FairhopError, match="the container of 'c' has ended"):
            for _ in range(100):  # the first wait may end before the death is known
                await testbed.settle(200)
    finally:
        await testbed.close()
    assert not engine.leftovers(f"fairhop.testbed={testbed.name}")


async def test_routers_hear_only_neighbours_on_links_with_their_conditions(_engine, diamond):
    needs.root()
    testbed = DockerTestbed(load(diamond).topology, Options(hello_s=2, forwarding="kernel"))

    def cross(a, b):
        form = "--format={{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"
        address = docker("inspect", form, testbed.container(b))
        return asyncio.to_thread(arrivals, testbed.inside, a, b, address)

    async def emulate(conditions):
        await play(Step(set={"link": ["a", "b"], "emulate": conditions}), testbed)

    async with testbed:
        assert await flows(testbed) == BALANCED
        traffic = await measure(testbed, 0.5)
        assert traffic.delivered == traffic.sent > 0
        assert traffic.forwarded["b"] == pytest.approx(traffic.sent / 2, rel=0.2)
        assert await cross("a", "gw") == await cross("b", "c") == 0
        await emulate({"loss": 0.5})
        assert 55 < await cross("a", "b") < 145 and await cross("b", "a") == 200
        await emulate({"bandwidth": 100_000})
        assert 0 < await cross("a", "b") < 50 and await cross("a", "c") == 200
        await emulate(None)
        assert await cross("a", "b") == 200


def test_traffic_flows_between_hostile_names_on_slow_links(_engine, fairhop, tmp_path):
    needs.root()
    (tmp_path / "star.json").write_text(json.dumps(star(HOSTILE)))
    flags = ["--testbed=docker", "--json", "--verify", "--traffic=1", "--delay=300"]
    done = fairhop("run", tmp_path / "star.json", *flags)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert {flow["source"] for flow in result["flows"]} == set(HOSTILE)
    assert result["seconds"]["optimal"] >= 0.3
    assert all(result["traffic"]["forwarded"][name] for name in HOSTILE)
    assert result["traffic"]["delivered"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_nothing_is_left_after_a_signal_during_the_start(
    _engine, spawn, eventually, tmp_path, number
):
    mark = f"mark{tmp_path.stat().st_ino}"
    (tmp_path / "star.json").write_text(json.dumps(star([mark, *"abcdefgh"])))
    flags = ["--testbed=docker", "--keep"]
    run = spawn("coordinator", "run", tmp_path / "star.json", *flags, stdout=subprocess.DEVNULL)
    find = ["ps", "--all", f"--filter=name={mark}$", '--format={{.Label "fairhop.testbed"}}']
    name = eventually(lambda: docker(*find), seconds=engine.TIMEOUT_S)
    run.send_signal(number)
    run.wait()
    patience_s = 0 if number == signal.SIGINT else 120
    eventually(lambda: not engine.leftovers(f"fairhop.testbed={name}"), seconds=patience_s)


@pytest.mark.parametrize(
    ("nodes", "options", "message"),
    [
        (1000, Options(), "at most 1,000 nodes, not 1,001"),
        (2, Options(processes=1), "one node a container"),
    ],
)
def test_what_containers_cannot_do_is_refused_before_any_starts(nodes, options, message):
    with pytest.raises(InputError, match=message):
        DockerTestbed(generate.line(nodes), options)
