"""Whole agents on loopback, with sockets that stand for the applications."""

import asyncio
import socket
import time
from collections import Counter
from contextlib import AsyncExitStack
from itertools import pairwise

import pytest

from agent.common import keys
from agent.common.address import local
from agent.common.errors import InputError
from agent.config.forwarding import endpoint
from agent.config.schema import Config
from agent.forwarding.relay.forwarder import MAX_PAYLOAD, MAX_WAITING
from agent.forwarding.transport.seal import Seal
from agent.model.table import MAX_ID_LENGTH
from agent.runtime.daemon import Daemon
from coordinator.server.service import Coordinator
from coordinator.topology.model import LinkSpec, NodeSpec, Topology
from tests import needs
from tests.live import until


def topology(*paths, rate=1):
    """The first node of the first path is the source. Paths end at the sink `gw`."""
    names = dict.fromkeys(name for path in paths for name in path)
    source = paths[0][0]
    return Topology(
        nodes=[
            NodeSpec(id=name, sink=name == "gw", rate=rate * (name == source)) for name in names
        ],
        links=[LinkSpec(source=a, target=b) for p in paths for a, b in pairwise(p)],
    )


LINE = topology(["a", "b", "gw"])


class Network:
    def __init__(self, stack):
        self.stack = stack
        self.keyring = keys.Keyring(keys=[keys.generate()])
        self.daemons = {}

    async def open(self, topology, host="127.0.0.1", **options):
        family = socket.AF_INET6 if "[" in host else socket.AF_INET
        self.application = self.stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        self.application.bind((host.strip("[]"), 0))
        self.application.setblocking(False)
        self.coordinator = Coordinator(
            topology, self.keyring, listen="127.0.0.1:0", http=None, gather_s=60
        )
        await self.coordinator.open()
        self.stack.push_async_callback(self.coordinator.close)
        self.options = {
            "coordinator": self.coordinator.address,
            "bind": f"{host}:0",
            "forwarding": "udp",
            "relay_listen": f"{host}:0",
            "relay_deliver": str(local(self.application)),
        } | options
        for node in topology.nodes:
            await self.start(node.id)
        await until(lambda: self.coordinator.registry.progress().settled)

    async def start(self, node, **options):
        daemon = self.daemons[node] = Daemon(
            Config(id=node, **self.options | options), self.keyring
        )
        self.stack.push_async_callback(self._close, daemon)
        await daemon.open()

    async def _close(self, daemon):
        if daemon in self.daemons.values():
            await daemon.close(clean=False)

    async def stop(self, node, *, clean):
        await self.daemons.pop(node).close(clean=clean)

    def node(self, name):
        return self.daemons[name].agent.node

    def status(self, node):
        return self.daemons[node].agent.forwarder.status()

    def send(self, node, *payloads):
        for payload in payloads:
            self.application.sendto(payload, endpoint(self.status(node)["listen"]))

    async def receive(self, count=1):
        """Origin and payload of each delivery, read as docs/forwarding.md says."""
        found = []
        for _ in range(count):
            arrival = asyncio.get_running_loop().sock_recv(self.application, 4096)
            datagram = await asyncio.wait_for(arrival, 60)
            assert datagram[0] == 1
            end = 3 + int.from_bytes(datagram[1:3])
            found.append((datagram[3:end].decode(), datagram[end:]))
        return found


@pytest.fixture
async def network():
    async with AsyncExitStack() as stack:
        yield Network(stack)


@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]"])
async def test_payloads_up_to_the_limit_arrive_with_their_origin(network, host):
    if "[" in host:
        needs.ipv6()
    name = "🛰" * MAX_ID_LENGTH
    await network.open(topology([name, "b", "gw"]), host)
    network.send(name, b"", b"x" * (MAX_PAYLOAD + 1), b"y" * MAX_PAYLOAD)
    assert await network.receive(2) == [(name, b""), (name, b"y" * MAX_PAYLOAD)]
    assert network.status(name)["dropped"]["too-large"] == 1
    network.send("gw", b"local")
    assert await network.receive() == [("gw", b"local")]


async def test_packets_split_exactly_as_the_flows_do(network):
    await network.open(topology(["a", "b", "gw"], ["a", "c", "gw"], rate=5))
    flows = network.node("a").routes
    assert sorted(flows.values()) == [2, 3]
    network.send("a", *[b"x"] * 100)
    await network.receive(100)
    assert {hop: network.status(hop)["forwarded"] for hop in flows} == {
        hop: 20 * flow for hop, flow in flows.items()
    }


async def test_the_hop_limit_counts_links(network):
    await network.open(topology(["a", "b", "c", "gw"]), hop_limit=2)
    network.send("a", b"three links")
    await until(lambda: network.status("c")["dropped"].get("hop-limit") == 1)
    network.send("b", b"two links")
    assert await network.receive() == [("b", b"two links")]


async def test_a_sink_with_nowhere_to_deliver_says_so(network):
    await network.open(LINE, relay_deliver=None)
    network.send("a", b"x")
    await until(lambda: network.status("gw")["dropped"].get("no-destination") == 1)
    assert "--relay-deliver" in network.status("gw")["problems"][0]


async def test_a_bounded_number_of_packets_wait_for_a_route(network, monkeypatch):
    monkeypatch.setattr("agent.forwarding.relay.forwarder.WAIT_S", 120)
    await network.open(LINE)
    await network.stop("b", clean=True)
    await until(lambda: not network.node("a").routes)
    for number in range(MAX_WAITING + 10):
        network.send("a", number.to_bytes(2))
        await asyncio.sleep(0)
    await until(lambda: network.status("a")["dropped"].get("no-route") == 10)
    await network.start("b")
    assert await network.receive(100) == [("a", number.to_bytes(2)) for number in range(100)]


async def test_a_relay_restarted_on_new_ports_is_found_without_the_coordinator(network, tmp_path):
    await network.open(LINE, state=tmp_path)
    await until(lambda: len(list(tmp_path.glob("*.json"))) == 3)
    await network.coordinator.close()
    old = network.node("a").session("b")
    await network.stop("b", clean=False)
    await network.start("b")
    await until(lambda: network.node("a").session("b") not in (None, old))
    await until(lambda: network.send("a", b"x") or network.status("gw")["delivered"])
    assert await network.receive() == [("a", b"x")]


async def test_bad_datagrams_are_counted_by_reason_and_go_no_further(network):
    await network.open(LINE)
    session, packet = network.node("a").session("b"), b"\0\1a" + b"once"
    before = Counter(network.status("b")["dropped"])
    seal = Seal(session, "a", "b", network.keyring.keys)
    for _ in range(100):  # past the counters that `a` has used
        genuine = seal.wrap(0, 9, packet)
    for datagram in (
        Seal(session, "a", "b", [keys.generate()]).wrap(0, 9, packet),
        Seal(b"another session", "a", "b", network.keyring.keys).wrap(0, 9, packet),
        b"\x02" + genuine[1:],
        genuine[:20],
        genuine,
        genuine,
    ):
        network.application.sendto(datagram, ("127.0.0.1", network.status("b")["port"]))
    assert await network.receive() == [("a", b"once")]
    reasons = ["unauthentic", "unknown-sender", "wrong-version", "malformed", "replayed"]
    await until(lambda: Counter(network.status("b")["dropped"]) - before == Counter(reasons))
    assert network.status("b")["forwarded"] == 1


async def test_traffic_goes_on_through_a_change_of_key(network):
    await network.open(LINE)
    (old,), new = network.keyring.keys, keys.generate()
    for ring in (old, new), (new, old), (new,):
        network.keyring.keys = ring
        for daemon in network.daemons.values():
            daemon.reload()
            network.send("a", b"x")
            await network.receive()
    stale = Seal(network.node("a").session("b"), "a", "b", [old]).wrap(0, 9, b"")
    network.application.sendto(stale, ("127.0.0.1", network.status("b")["port"]))
    await until(lambda: network.status("b")["dropped"].get("unauthentic") == 1)


async def test_a_flood_overflows_the_queue_but_the_hellos_get_through(network):
    await network.open(LINE)
    sessions = [network.node("b").session(other) for other in ("a", "gw")]
    inlet = endpoint(network.status("a")["listen"])
    hellos, end = network.node("a").counters().received, time.monotonic() + 3.5
    for _ in range(20_000):
        network.application.sendto(b"x" * 100, inlet)
    while time.monotonic() < end:  # more in each turn of the loop than the relay reads in one
        for _ in range(100):
            network.application.sendto(b"x" * 100, inlet)
        await asyncio.sleep(0)
    assert network.status("a")["dropped"]["receive-queue-full"] > 0
    assert network.status("gw")["delivered"] > 0
    assert network.node("a").counters().received > hellos
    assert [network.node("b").session(other) for other in ("a", "gw")] == sessions


async def test_the_rate_follows_the_traffic(network):
    await network.open(LINE, rate_unit=1000, rate_of="bytes", rate_smoothing=0.3)
    await until(lambda: network.send("a", bytes(1000)) or network.node("b").report().load > 2)
    await until(lambda: network.node("b").report().load == 0)
    assert network.node("a").routes == {"b": 1}


async def test_a_port_in_use_is_named(network):
    await network.open(LINE)
    taken = str(local(network.application))
    with pytest.raises(InputError, match=f"cannot listen on UDP {taken}"):
        await network.start("c", relay_listen=taken, relay_deliver=None)
