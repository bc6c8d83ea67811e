"""Nodes on real sockets, in one event loop."""

import asyncio
import json
import random
import socket

import pytest

from agent.common import keys
from agent.common.errors import InputError
from agent.config import table_file
from coordinator.analysis.central import verify
from coordinator.convergence import flows_of
from coordinator.testbed.impairment import Impairment, Switchboard
from coordinator.topology import generate, to_native
from tests import needs
from tests.live import BOTH_RELAYS, ONLY_C, QUICK, Network, diamond, free_port, until


async def test_many_nodes_in_one_process_reach_the_optimum():
    async with Network(to_native(generate.field(nodes=30, seed=1))) as network:
        await network.start_all()
        registry = network.registry
        await until(lambda: len(registry.reports) == 31 and registry.progress().settled)
        verify(network.topology, flows_of(registry.reports))


async def test_nodes_may_join_one_by_one():
    async with Network(hello=QUICK) as network:
        await network.coordinate()
        for name in ("c", "a", "gw"):
            await network.start(name)
        await network.settles_on(ONLY_C)
        await network.start("b")
        await network.settles_on(BOTH_RELAYS)


async def test_ipv6():
    needs.ipv6()
    async with Network() as network:
        await network.coordinate(listen="[::1]:0")
        await network.start_all(bind="[::1]:0")
        await network.settles_on(BOTH_RELAYS)
        assert network.daemons["a"].agent.peer("b").host == "::1"


async def test_a_clean_stop_moves_the_neighbours_without_a_timeout():
    async with Network() as network:
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        await network.daemons.pop("b").close()
        await network.settles_on(ONLY_C)
        assert network.node("a").routes.keys() == {"c"}


@pytest.mark.parametrize("moves", [False, True], ids=["same address", "new address"])
async def test_a_node_restarted_at_once_is_accepted_without_a_timeout(moves):
    async with Network() as network:
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        port, boot = network.daemons["b"].agent.port, network.registry.reports["b"].boot
        sent = network.registry.counters().datagrams
        await network.kill("b")
        await network.start("b", bind=f"127.0.0.1:{0 if moves else port}")
        await until(lambda: (new := network.registry.reports.get("b")) and new.boot != boot)
        await network.settles_on(BOTH_RELAYS)
        assert network.daemons["a"].agent.peer("b").port == network.daemons["b"].agent.port
        assert network.registry.counters().datagrams > sent


async def test_a_restarted_coordinator_changes_no_route():
    async with Network() as network:
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        routes = {name: network.node(name).routes for name in network.daemons}
        await network.coordinate(gather_s=1000)
        await network.settles_on(BOTH_RELAYS)
        assert all(network.node(name).routes is routes[name] for name in routes)


async def test_saved_tables_start_a_network_without_its_coordinator(tmp_path):
    def saved(name):
        path = table_file.saved_path(tmp_path, name)
        return path.exists() and all(other.address for other in table_file.read(path).neighbours)

    async with Network() as network:
        await network.start_all(state=tmp_path)
        await until(lambda: all(map(saved, network.daemons)))
        ports = {name: daemon.agent.port for name, daemon in network.daemons.items()}
        await network.coordinator.close()
        for name in ports:
            await network.kill(name)
        for name, port in ports.items():
            await network.start(name, state=tmp_path, bind=f"127.0.0.1:{port}")
        await until(lambda: network.flows() == BOTH_RELAYS)


async def test_a_damaged_saved_table_is_replaced(tmp_path):
    table_file.saved_path(tmp_path, "a").write_text("{")
    async with Network() as network:
        await network.start_all(state=tmp_path)
        await network.settles_on(BOTH_RELAYS)
        await until(lambda: table_file.saved_path(tmp_path, "a").read_text() != "{")


async def test_static_files_need_no_coordinator_and_can_be_edited(tmp_path):
    def write(name, settings, **neighbour):
        table = {"settings": settings, "neighbours": [neighbour]}
        (tmp_path / name).write_text(json.dumps(table))

    async with Network() as network:
        write("gw", {"sink": True}, id="a")
        port = (await network.start("gw", neighbours=tmp_path / "gw")).agent.port
        write("a", {"rate": 3}, id="gw", address=f"localhost:{port}")
        daemon = await network.start("a", neighbours=tmp_path / "a")
        await until(lambda: network.flows() == {("a", "gw"): 3})
        write("a", {"rate": -1}, id="gw")
        daemon.reload()
        assert daemon.agent.table.settings.rate == 3
        write("a", {"rate": 5}, id="gw", address=f"localhost:{port}")
        daemon.reload()
        await until(lambda: network.flows() == {("a", "gw"): 5})


async def test_a_name_is_resolved_again_while_its_node_is_quiet(tmp_path, monkeypatch):
    names = {}

    async def resolve(host, port, **hints):
        if host not in names:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(socket.AF_INET, socket.SOCK_DGRAM, 0, "", (names[host], port))]

    monkeypatch.setattr(asyncio.get_running_loop(), "getaddrinfo", resolve)
    port = free_port()
    (tmp_path / "a").write_text(f"neighbours = [{{id = 'gw', address = 'gw.test:{port}'}}]")
    (tmp_path / "gw").write_text("settings.sink = true\nneighbours = [{id = 'a'}]")
    async with Network(hello=QUICK) as network:
        agent = (await network.start("a", neighbours=tmp_path / "a")).agent
        for host in ("127.0.0.2", "127.0.0.3"):
            await network.start("gw", neighbours=tmp_path / "gw", bind=f"{host}:{port}")
            names["gw.test"] = host
            await until(lambda host=host: agent.peer("gw") == (host, port, 0))
            await network.kill("gw")


async def test_one_working_address_among_several_is_enough():
    async with Network() as network:
        await network.start_all(bind="127.0.0.3:0", advertise=("127.0.0.2", "127.0.0.3"))
        await network.settles_on(BOTH_RELAYS)
        assert network.daemons["a"].agent.peer("b").host == "127.0.0.3"


async def test_a_peer_option_overrides_what_a_neighbour_advertises():
    async with Network() as network:
        await network.coordinate()
        relays = [await network.start(name, advertise=("127.0.0.9",)) for name in "bc"]
        peer = tuple(f"{relay.config.id}=127.0.0.1:{relay.agent.port}" for relay in relays)
        await network.start_all(advertise=("127.0.0.9",), peer=peer)
        await network.settles_on(BOTH_RELAYS)


async def test_a_gateway_withdraws_while_its_health_command_fails(tmp_path):
    document = diamond()
    document["nodes"][1]["sink"] = True
    healthy = {("a", "b"): 4}
    async with Network(document) as network:
        await network.coordinate()
        command = f'test -e "{tmp_path}/$FAIRHOP_ID"'
        await network.start("b", health_command=command, health_interval=0.3)
        await network.start_all()
        await network.settles_on(ONLY_C)
        (tmp_path / "b").touch()
        await network.settles_on(healthy)
        (tmp_path / "b").unlink()
        await network.settles_on(ONLY_C)


async def test_a_health_command_that_hangs_has_failed():
    async with Network() as network:
        await network.coordinate()
        await network.start("b", health_command="sleep 600", health_interval=0.1)
        await network.start_all()
        await network.settles_on(ONLY_C)


async def test_bad_links_and_a_cut_that_heals(tmp_path):
    board = Switchboard(tmp_path / "board")
    impairment = Impairment(0.2, 0.1, 1, 5, switchboard=tmp_path / "board")
    async with Network(hello=QUICK) as network:
        await network.start_all(tap=impairment.wrap)
        await network.settles_on(BOTH_RELAYS)
        board.cut("gw", "b")
        await network.settles_on(ONLY_C)
        board.heal("b", "gw")
        await network.settles_on(BOTH_RELAYS)
    board.close()


async def test_a_node_keeps_its_routes_under_100_000_bad_datagrams():
    rng, recorded = random.Random(1), []

    def bad():
        real = bytearray(rng.choice(recorded))
        kind = rng.randrange(4)
        if kind == 0:
            return rng.randbytes(rng.choice([0, 1, 20, 300, 3000]))
        if kind == 1:
            return real[: rng.randrange(len(real))]
        if kind == 2:
            real[rng.randrange(len(real))] ^= 1 << rng.randrange(8)
            return real
        return real  # a replay

    async with Network() as network:
        await network.coordinate()
        target, relay = (await network.start("a")).agent, (await network.start("b")).agent

        def tap(data, to, send=relay.send):
            if to[1] == target.port:
                recorded.append(data)
            send(data, to)

        relay.send = tap
        await network.start_all()
        await network.settles_on(BOTH_RELAYS)
        node = network.node("a")
        routes, session, before = node.routes, node.session("b"), node.dropped.total()
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            for _ in range(4000):
                for _ in range(50):  # few enough for any socket buffer
                    stranger.sendto(bad(), ("127.0.0.1", target.port))
                await asyncio.sleep(0)
                if node.dropped.total() >= before + 100_000:
                    break
        assert node.routes is routes
        assert node.session("b") == session
        await network.registry.refresh()
        dropped = network.registry.reports["a"].counters.dropped
        assert sum(dropped.values()) >= 100_000
        assert dropped.keys() >= {"bad-mac", "malformed", "oversized", "replayed"}
        await network.settles_on(BOTH_RELAYS)


async def test_beyond_loopback_a_node_needs_a_key():
    async with Network() as network:
        await network.coordinate()
        with pytest.raises(InputError, match=r"0\.0\.0\.0.*without a key"):
            await network.start("a", keyring=keys.Keyring(), bind="0.0.0.0:0")
