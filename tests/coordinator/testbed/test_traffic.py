"""Real packets through whole networks: the relay on loopback, kernel routes in namespaces."""

import asyncio
import json
import socket
from contextlib import AsyncExitStack, closing
from subprocess import PIPE

import networkx as nx
import pytest

from coordinator.analysis.metrics import measure as metrics_of
from coordinator.convergence import flows_of
from coordinator.testbed.base import Options
from coordinator.testbed.netns.mesh import SERVICE_ADDRESS
from coordinator.testbed.netns.namespace import missing
from coordinator.testbed.netns.testbed import NetnsTestbed
from coordinator.testbed.processes import ProcessTestbed
from coordinator.testbed.traffic import measure
from coordinator.topology.change import Change, apply
from coordinator.topology.generate import grid, line
from coordinator.topology.model import LinkSpec, NodeSpec, Topology
from tests import needs
from tests.live import until

pytestmark = pytest.mark.system


def ladder(rungs=3, rate=6):
    """A source, layers of two relays, and a sink: any one relay can be spared."""
    layers = [["far"], *([f"a{n}", f"b{n}"] for n in range(rungs)), ["gw"]]
    pairs = [(a, b) for n, layer in enumerate(layers[1:]) for a in layers[n] for b in layer]
    return Topology(
        nodes=[
            NodeSpec(id=name, sink=name == "gw", rate=rate * (name == "far"))
            for layer in layers
            for name in layer
        ],
        links=[LinkSpec(source=a, target=b) for pair in pairs for a, b in (pair, pair[::-1])],
    )


def fork():
    """Two splits in a row. Nodes that hash alike would leave two of the four paths empty."""
    pairs = [("far", "r"), ("r", "a"), ("r", "b")]
    for leaf in "a0", "a1", "b0", "b1":
        pairs += [(leaf[0], leaf), (leaf, "gw")]
    names = dict.fromkeys(name for pair in pairs for name in pair)
    return Topology(
        nodes=[NodeSpec(id=name, sink=name == "gw", rate=8 * (name == "far")) for name in names],
        links=[LinkSpec(source=a, target=b) for a, b in pairs],
    )


@pytest.fixture
async def start():
    async def start(topology, forwarding):
        if forwarding == "kernel":
            needs.that(not missing(), f"needs {missing()}")
        kind = NetnsTestbed if forwarding == "kernel" else ProcessTestbed
        testbed = kind(topology, Options(forwarding=forwarding))
        stack.push_async_callback(testbed.close)
        await testbed.open()
        await settle(testbed)
        return testbed

    async with AsyncExitStack() as stack:
        yield start


async def settle(testbed):
    outcome = await testbed.settle(120)
    assert outcome.progress.settled, outcome.progress.waiting_for
    return flows_of(outcome.reports)


def routes(testbed, node, version=4):
    text = testbed.mesh[node].run("ip", f"-{version}", "-json", "route", "show", "proto", "104")
    return {route["dst"]: route for route in json.loads(text)}


async def load_error(testbed, seconds):
    """The traffic, and the worst gap between a measured and a planned load over the maximum."""
    plan = metrics_of(testbed.topology, await settle(testbed))
    traffic = await measure(testbed, seconds)
    gaps = [
        abs(traffic.forwarded[node.id] * plan.delivered / traffic.sent - plan.loads[node.id])
        for node in testbed.topology.nodes
        if not node.sink
    ]
    return traffic, max(gaps) / plan.max_load


async def take_out(testbed, relay, how):
    if how == "stop":
        await testbed.stop(relay)
    else:
        await testbed.change(apply(testbed.topology, Change(node=relay, drained=True)))


async def traffic_while_taking_out(testbed, relay, how, seconds):
    sending = asyncio.create_task(measure(testbed, seconds))
    await asyncio.sleep(0.3)
    await take_out(testbed, relay, how)
    return await sending


class Echo:
    """A TCP connection from a node to the sinks' address, whose bytes come back."""

    def __init__(self, testbed, source, sink):
        with testbed.inside(sink):
            self.listener = socket.create_server((SERVICE_ADDRESS[4], 5000))
        with testbed.inside(source):
            self.client = socket.socket()
        self.client.setblocking(False)
        self.echoed = 0

    async def run(self):
        async def echo(reader, writer):
            with closing(writer):
                while block := await reader.read(65536):
                    writer.write(block)

        await asyncio.get_running_loop().sock_connect(self.client, self.listener.getsockname())
        reader, writer = await asyncio.open_connection(sock=self.client)
        with closing(await asyncio.start_server(echo, sock=self.listener)), closing(writer):
            while True:
                block = self.echoed.to_bytes(8) * 2048
                writer.write(block)
                assert await reader.readexactly(len(block)) == block
                self.echoed += 1
                await asyncio.sleep(0.005)


def forwarded_bytes(testbed, node):
    rows = [line.split() for line in testbed.mesh[node].read("dev").splitlines()[2:]]
    return sum(int(row[9]) for row in rows if row[0] != "lo:")


async def transfer_across_a_death(testbed):
    """Kill the relay that carries most of a transfer from the farthest node, and see it go on."""
    topology = testbed.topology
    [sink] = (node.id for node in topology.nodes if node.sink)
    graph = nx.Graph((link.source, link.target) for link in topology.links)
    distances = nx.shortest_path_length(graph, sink)
    source = max(distances, key=distances.get)
    relays = set(graph) - {source, sink} - set(nx.articulation_points(graph))
    echo = Echo(testbed, source, sink)
    transfer = asyncio.create_task(echo.run())
    try:
        before = {relay: forwarded_bytes(testbed, relay) for relay in relays}
        await until(lambda: echo.echoed > 50 or transfer.done())
        carried = {relay: forwarded_bytes(testbed, relay) - before[relay] for relay in relays}
        victim = max(carried, key=carried.get)
        assert carried[victim] > 50 * 16_384
        await testbed.kill(victim)
        mark = echo.echoed
        await until(lambda: echo.echoed > mark + 50 or transfer.done())
        assert not transfer.done(), transfer.exception()
    finally:
        transfer.cancel()
    return source, victim


@pytest.mark.parametrize("topology", [grid(3, 4, sinks=2), fork()], ids=["grid", "fork"])
@pytest.mark.parametrize(("forwarding", "tolerance"), [("udp", 0.03), ("kernel", 0.1)])
async def test_measured_loads_are_the_planned_ones(start, topology, forwarding, tolerance):
    traffic, error = await load_error(await start(topology, forwarding), seconds=1)
    assert traffic.delivered >= 0.999 * traffic.sent > 500
    assert error <= tolerance


@pytest.mark.parametrize("how", ["drain", "stop"])
@pytest.mark.parametrize("forwarding", ["udp", "kernel"])
async def test_taking_a_relay_out_loses_next_to_nothing(start, forwarding, how):
    testbed = await start(ladder(), forwarding)
    traffic = await traffic_while_taking_out(testbed, "a1", how, seconds=1.5)
    assert traffic.delivered > 0.999 * traffic.sent > 1000
    await settle(testbed)
    after = await measure(testbed, 0.2)
    assert (after.delivered, after.forwarded.get("a1", 0)) == (after.sent, 0)


async def test_packets_of_a_node_that_is_cut_off_count_as_lost(start):
    testbed = await start(line(2), "udp")
    far = next(node for node, r in testbed.coordinator.registry.reports.items() if r.load == 1)
    [near] = testbed.coordinator.registry.reports[far].routes
    await testbed.cut(far, near)
    await settle(testbed)
    traffic = await measure(testbed, 0.2)
    assert traffic.delivered == traffic.sent / 2 == traffic.forwarded[near]


async def test_a_tcp_transfer_survives_the_death_of_a_relay_on_its_path(start):
    await transfer_across_a_death(await start(ladder(), "kernel"))


async def test_every_node_can_ping_the_sink_in_both_versions(start):
    needs.command("ping")
    testbed = await start(ladder(), "kernel")
    for version, service in SERVICE_ADDRESS.items():
        await until(lambda v=version: len(routes(testbed, "gw", v)) == len(testbed.mesh.hosts) - 1)
        for node in testbed.mesh.hosts.keys() - {"gw"}:
            await until(lambda n=node, v=version: SERVICE_ADDRESS[v] in routes(testbed, n, v))
        for host in testbed.mesh.hosts.values():
            assert " 1 received" in host.run("ping", "-c1", "-w30", service)


@pytest.mark.parametrize("how", ["drain", "stop"])
async def test_replies_keep_coming_while_their_relay_is_taken_out(start, how):
    needs.command("ping")
    testbed = await start(ladder(), "kernel")
    far = testbed.mesh["far"]
    await until(lambda: "gateway" in routes(testbed, "gw").get(far.own_address[4], ()))
    gateway = routes(testbed, "gw")[far.own_address[4]]["gateway"]
    [relay] = (n for n, host in testbed.mesh.hosts.items() if host.link_address[4] == gateway)
    with far.popen("ping", "-qc1000", "-i0.002", SERVICE_ADDRESS[4], stdout=PIPE) as ping:
        await take_out(testbed, relay, how)
        await until(lambda: ping.poll() is not None)
        assert "1000 packets transmitted, 1000 received" in ping.stdout.read()
    assert routes(testbed, "gw")[far.own_address[4]]["gateway"] != gateway


async def test_an_agent_looks_after_its_routes(start):
    testbed = await start(ladder(), "kernel")
    service, registry = SERVICE_ADDRESS[4], testbed.coordinator.registry
    installed = routes(testbed, "far")[service]

    await registry.refresh()
    status = registry.forwarding["far"]
    assert not status["problems"] or "kernel lacks it" in status["problems"][0]
    via = {hop["gateway"]: hop["weight"] for hop in installed["nexthops"]}
    assert status["routes"][0] == {"prefix": f"{service}/32", "via": via}

    testbed.mesh["far"].ip([f"route delete {service}"])
    await until(lambda: routes(testbed, "far").get(service) == installed)

    await testbed.kill("far")
    testbed.mesh["far"].ip(["route add blackhole 10.9.0.0/16 proto 104 metric 64"])
    await testbed.start("far")
    await until(lambda: routes(testbed, "far") == {service: installed})

    await testbed.stop("far")
    assert routes(testbed, "far", 4) == routes(testbed, "far", 6) == {}
    await until(lambda: testbed.mesh["far"].own_address[4] not in routes(testbed, "gw"))
