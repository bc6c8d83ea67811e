"""Joining, over real TCP."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from agent.common import address, keys
from agent.common.errors import FairhopError, InputError
from agent.runtime.uplink.messages import Join
from agent.runtime.uplink.stream import Stream
from coordinator.server import bootstrap, overview, registry
from coordinator.topology import load
from tests.live import BOTH_RELAYS, ONLY_C, QUICK, Network, diamond, until


@asynccontextmanager
async def connected(network):
    reader, writer = await asyncio.open_connection(*address.parse(network.coordinator.address, 0))
    try:
        yield reader, writer
    finally:
        writer.close()


async def recorded_join(network, reader, writer):
    """Join as `a`, and return the greeting and the frame as they went over the wire."""
    written, write = [], writer.write
    writer.write = lambda data: (written.append(data), write(data))
    channel = Stream(reader, writer, network.keyring)
    await channel.greet(as_agent=True)
    channel.send(Join(id="a", address="127.0.0.1:9"))
    assert (await channel.receive()).table.id == "a"
    return written


async def test_a_table_names_only_the_neighbours():
    async with Network() as network:
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        addresses = network.registry.addresses
        table = network.daemons["a"].agent.table
        assert {n.id: n.address for n in table.neighbours} == {n: addresses[n] for n in "bc"}


async def test_tables_are_held_back_until_everyone_has_joined():
    async with Network() as network:
        await network.coordinate(gather_s=1000)
        for name in "abc":
            await network.start(name)
        await until(lambda: len(network.registry.addresses) == 3)
        await asyncio.sleep(0.1)
        assert not any(map(network.node, "abc"))
        await network.start("gw")
        await network.settles_on(BOTH_RELAYS)


async def test_a_node_that_never_comes_holds_nobody_up_but_is_waited_for():
    async with Network(hello=QUICK) as network:
        await network.coordinate(gather_s=0.1)
        for name in ("a", "c", "gw"):
            await network.start(name)
        await network.settles_on(ONLY_C)
        assert overview.progress(network.registry)["waiting_for"] == "b has not joined"


async def test_a_restarted_coordinator_gives_up_on_a_node_that_died_before(monkeypatch):
    monkeypatch.setattr(registry, "REJOIN_S", 0.1)
    async with Network() as network:
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        await network.daemons.pop("b").close()
        await network.coordinate()
        await until(lambda: overview.progress(network.registry)["settled"])
        assert overview.state(network.registry, "b") == "dead"


async def test_another_key_gets_no_table_and_is_told_so(caplog):
    async with Network() as network:
        await network.coordinate()
        await network.start("a", keyring=keys.Keyring(keys=[keys.generate()]))
        await until(lambda: "do not have the same key; retrying" in caplog.text)
        assert network.coordinator.bootstrap.refused["unauthentic"]
        assert not network.registry.addresses
        assert network.node("a") is None


@pytest.mark.parametrize("restart", [False, True])
async def test_a_recorded_join_is_refused(restart):
    async with Network() as network:
        await network.coordinate()
        async with connected(network) as (reader, writer):
            recording = await recorded_join(network, reader, writer)
        if restart:
            await network.coordinate()
        async with connected(network) as (reader, writer):
            writer.write(b"".join(recording))
            assert b"neighbours" not in await reader.read()
        assert network.coordinator.bootstrap.refused == {"unauthentic": 1}


async def test_a_frame_repeated_on_its_own_connection_is_refused():
    async with Network() as network:
        await network.coordinate()
        async with connected(network) as (reader, writer):
            writer.write((await recorded_join(network, reader, writer))[1])
            await reader.read()
        assert network.coordinator.bootstrap.refused == {"unauthentic": 1}


@pytest.mark.parametrize(
    ("data", "why"),
    [
        (b"GET / HTTP/1.0\r\n\r\n", "malformed"),
        (b"fairhop\x02", "version"),
        (b"fairhop\x01" + bytes(16) + b"\x00\x10\x00\x00", "oversized"),
    ],
)
async def test_a_bad_opening_is_counted(data, why):
    async with Network() as network:
        await network.coordinate()
        async with connected(network) as (_, writer):
            writer.write(data)
            await until(lambda: network.coordinator.bootstrap.refused == {why: 1})


async def test_idle_strangers_do_not_lock_an_agent_out(monkeypatch):
    monkeypatch.setattr(bootstrap, "MAX_STRANGERS", 1)
    async with Network() as network:
        await network.coordinate()
        async with connected(network) as (reader, _):
            await reader.readexactly(1)
            await network.start("a")
            await until(lambda: network.node("a"))
        assert network.coordinator.bootstrap.refused == {"crowded": 1}


async def test_an_unknown_node_is_told_the_likely_name():
    async with Network() as network:
        await network.coordinate()
        error = await (await network.start("GW")).ended
        assert isinstance(error, InputError)
        assert "no node 'GW'; did you mean 'gw'?" in str(error)


async def test_a_coordinator_with_the_wrong_file_stops_no_running_node():
    async with Network() as network:
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        network.topology = load(diamond(a="z") | {"edges": []}).topology
        await network.coordinate()
        await until(lambda: network.coordinator.bootstrap.refused["unknown"] > 1)
        assert not network.daemons["a"].ended.done()


async def test_of_two_agents_with_one_name_the_first_goes_on():
    async with Network() as network:
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        first, session = network.daemons["b"], network.node("a").session("b")
        second = await network.start("b")
        network.daemons["b"] = first
        error = await second.ended
        await second.close(clean=False)
        assert "two hosts have the id 'b'" in str(error)
        (mistake,) = overview.network(network.registry)["mistakes"]
        assert mistake["node"] == "b" and mistake["text"] in str(error)
        assert not first.ended.done() and network.node("a").session("b") == session
        await network.settles_on(BOTH_RELAYS)


async def test_an_agent_that_does_not_answer_loses_its_name(monkeypatch):
    monkeypatch.setattr(registry, "DEFEND_S", 0.1)
    async with Network() as network:
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        older = network.daemons["b"]
        older.agent.close()
        older.agent.node = None
        await network.start("b")
        error = await older.ended
        await older.close(clean=False)
        assert isinstance(error, FairhopError)
        assert "another agent has joined as 'b'" in str(error)
        await network.settles_on(BOTH_RELAYS)


async def test_a_hung_agent_is_found_out_although_its_connection_stays(monkeypatch):
    monkeypatch.setattr(registry, "ANSWER_S", 0.5)
    monkeypatch.setattr(bootstrap, "SILENCE_S", 1000)
    async with Network(hello=QUICK) as network:
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        hung = network.daemons["b"]
        hung.agent.close()
        node, hung.agent.node = hung.agent.node, None
        await until(lambda: overview.state(network.registry, "b") == "dead")
        hung.agent.node = node
        hung.agent.announce()
        await until(lambda: "b" in network.registry.reports)


async def test_an_idle_agent_sends_only_its_counters(monkeypatch):
    monkeypatch.setattr("agent.runtime.reporter.PULSE_S", 0.05)
    async with Network() as network:
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        await asyncio.sleep(0.2)
        heard, hear = [], network.registry.hear
        network.registry.hear = lambda *call: (heard.append(call[2].type), hear(*call))
        network.node("a").receive(b"noise", ("127.0.0.1", 9), 0)
        await until(lambda: heard[-20:] == ["pulse"] * 20)
        assert network.registry.counters().dropped["malformed"] == 1


async def test_a_silent_connection_is_closed(monkeypatch):
    monkeypatch.setattr(bootstrap, "SILENCE_S", 0.1)
    async with Network() as network:
        await network.coordinate()
        async with connected(network) as (reader, writer):
            await recorded_join(network, reader, writer)
            await reader.read()
        assert overview.state(network.registry, "a") == "dead"
