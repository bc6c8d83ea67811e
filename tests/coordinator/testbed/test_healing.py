"""What months in the field do to a network, on real sockets."""

import asyncio
import json
import random
import socket
import subprocess
from itertools import islice

import pytest

from agent import keys
from agent.protocol import wire
from agent.protocol.auth import sender_number
from coordinator.testbed.base import Options
from coordinator.testbed.processes import Placement, ProcessTestbed
from coordinator.testbed.snapshot import settled
from coordinator.topology import load

BALANCED = {("a", "b"): 2, ("a", "c"): 2, ("b", "gw"): 2, ("c", "gw"): 2}
WITHOUT_B = {("a", "c"): 4, ("c", "gw"): 4}


class Addressed(ProcessTestbed):
    """Starts a node at the address it is given."""

    bind = "127.0.0.1:0"

    def _placement(self, node):
        return Placement(settings={"bind": self.bind})


async def optimum(testbed):
    now = await settled(testbed, 120)
    assert now.settled, now.outcome.progress.waiting_for
    return now


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.mark.parametrize("moves", [False, True], ids=["same address", "new address"])
async def test_a_restart_within_milliseconds_is_accepted_at_once(diamond, moves):
    # With a hello an hour, only the newcomer's own first datagrams can bring it back.
    async with Addressed(load(diamond).topology, Options(hello_s=3600)) as testbed:
        registry = testbed.coordinator.registry
        before, old = await optimum(testbed), registry.addresses["b"]
        await testbed.kill("b")
        with socket.socket(type=socket.SOCK_DGRAM) as squatter:
            if moves:
                squatter.bind(("127.0.0.1", int(old.rpartition(":")[2])))
            else:
                testbed.bind = old
            await testbed.start("b")
            after = await optimum(testbed)
        assert (registry.addresses["b"] != old) == moves
    assert after.outcome.reports["b"].boot != before.outcome.reports["b"].boot
    assert after.flows == before.flows == BALANCED


async def test_a_paused_agent_is_routed_around_and_recovers(diamond):
    hello_s = 0.1
    async with ProcessTestbed(load(diamond).topology, Options(hello_s=hello_s)) as testbed:
        before = await optimum(testbed)
        await testbed.pause("b")
        assert (await optimum(testbed)).flows == WITHOUT_B
        await asyncio.sleep(60 * hello_s)  # a minute, at the default hello
        await testbed.resume("b")
        after = await optimum(testbed)
    assert after.outcome.reports["b"].boot == before.outcome.reports["b"].boot
    assert after.flows == BALANCED


def bad_datagrams(rng, neighbour):
    def unsigned(sender):
        packet = wire.Packet(
            min(wire.Kind), sender_number(sender), rng.randbytes(16), 1, 0, 0, 0, ()
        )
        return wire.encode(packet) + rng.randbytes(wire.MAC_BYTES)

    while True:
        yield rng.randbytes(rng.randrange(100))
        yield bytes(wire.MAX_DATAGRAM + 1)
        yield wire.pack([wire.VERSION + 1])
        yield unsigned("stranger")
        yield unsigned(neighbour)
        yield unsigned(neighbour)[: rng.randrange(1, 40)]


async def test_routes_outlast_100_000_bad_datagrams(diamond):
    total, burst = 100_000, 80  # a burst fits the socket's buffer, so that every one is read
    bad = bad_datagrams(random.Random(0), neighbour="a")
    async with ProcessTestbed(load(diamond).topology, Options(hello_s=2)) as testbed:
        registry = testbed.coordinator.registry
        before = await optimum(testbed)
        host, _, port = registry.addresses["b"].rpartition(":")

        def dropped():
            return registry.reports["b"].counters.dropped

        expected = sum(dropped().values())
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            for _ in range(total // burst):
                for datagram in islice(bad, burst):
                    stranger.sendto(datagram, (host, int(port)))
                expected += burst
                async with asyncio.timeout(60):
                    while sum(dropped().values()) < expected:
                        await registry.refresh(["b"])
                assert {name: r.routes for name, r in registry.reports.items()} == before.routes
        assert len([reason for reason, count in dropped().items() if count >= total // 6]) == 5
        after = await optimum(testbed)
    assert after.flows == BALANCED
    assert after.outcome.counters.pushes == before.outcome.counters.pushes


def test_the_coordinator_is_needed_only_to_join(spawn, fairhop, eventually, diamond, tmp_path):
    key_file = tmp_path / "network.key"
    keys.create(key_file)
    join, http = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    quiet = {"env": {"FAIRHOP_KEY_FILE": str(key_file)}, "stderr": subprocess.DEVNULL}

    def start_coordinator():
        where = ["--listen", join, "--http", http, "--state", tmp_path / "state.json"]
        return spawn("coordinator", "coordinator", diamond, *where, **quiet)

    def start_agent(node):
        where = ["--coordinator", join, "--bind", "127.0.0.1:0", "--status-file", tmp_path / node]
        return spawn("agent", "--id", node, "--hello", 0.3, *where, **quiet)

    def seen_by_coordinator(nodes):
        done = fairhop("wait", "--api", f"http://{http}", "--nodes", nodes, "--json")
        assert done.returncode == 0, done.stderr
        return {(f["source"], f["target"]): f["flow"] for f in json.loads(done.stdout)["flows"]}

    def held_by_agents():
        reports = [json.loads((tmp_path / node).read_text())["report"] for node in ("a", "c", "gw")]
        return [(r["phase"], r["load"], r["routes"], r["boot"]) for r in reports]

    coordinator = start_coordinator()
    agents = {node: start_agent(node) for node in ("a", "b", "c", "gw")}
    assert seen_by_coordinator(4) == BALANCED

    coordinator.kill()
    coordinator.wait()
    agents["b"].kill()
    healed = [("settled", 4, {"c": 4}), ("settled", 4, {"gw": 4}), ("settled", 4, {})]
    eventually(lambda: [held[:3] for held in held_by_agents()] == healed)
    alone = held_by_agents()

    start_coordinator()
    assert seen_by_coordinator(3) == WITHOUT_B
    assert held_by_agents() == alone
