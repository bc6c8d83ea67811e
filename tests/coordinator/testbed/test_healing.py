"""What months in the field do to a network, on real sockets."""

import asyncio
import random
import socket
from itertools import islice

import pytest

from agent.protocol.session import wire
from agent.protocol.session.auth import sender_number
from coordinator.testbed.base import Options
from coordinator.testbed.processes import Placement, ProcessTestbed
from coordinator.testbed.snapshot import settled
from coordinator.topology import load
from tests.live import BOTH_RELAYS, ONLY_C


class Addressed(ProcessTestbed):
    """Starts a node at the address it is given."""

    bind = "127.0.0.1:0"

    def _placement(self, node):
        return Placement(settings={"bind": self.bind})


async def optimum(testbed):
    now = await settled(testbed, 120)
    assert now.settled, now.outcome.progress.waiting_for
    return now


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
    assert after.flows == before.flows == BOTH_RELAYS


async def test_a_paused_agent_is_routed_around_and_recovers(diamond):
    hello_s = 0.1
    async with ProcessTestbed(load(diamond).topology, Options(hello_s=hello_s)) as testbed:
        before = await optimum(testbed)
        await testbed.pause("b")
        assert (await optimum(testbed)).flows == ONLY_C
        await asyncio.sleep(60 * hello_s)  # a minute, at the default hello
        await testbed.resume("b")
        after = await optimum(testbed)
    assert after.outcome.reports["b"].boot == before.outcome.reports["b"].boot
    assert after.flows == BOTH_RELAYS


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
    assert after.flows == BOTH_RELAYS
    assert after.outcome.counters.pushes == before.outcome.counters.pushes
