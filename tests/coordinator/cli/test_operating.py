"""A coordinator and agents as processes, operated with the commands."""

import json
import signal
import socket
import struct
import threading

import pytest

from agent.common import address
from coordinator.cli.main import main
from tests.live import (
    BOTH_RELAYS,
    ONLY_C,
    PATIENCE_S,
    QUICK,
    Site,
    diamond,
    eventually,
    free_port,
)


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


@pytest.fixture
def fairhop(site, capsys, monkeypatch):
    monkeypatch.chdir(site.folder)
    monkeypatch.setenv("FAIRHOP_KEY_FILE", "network.key")

    def fairhop(*words, code=0):
        monkeypatch.setenv("FAIRHOP_API", site.http)
        result = main(words)
        out, err = capsys.readouterr()
        assert result == code, err
        return err if code else out

    return fairhop


def settled_flows(fairhop, *flags):
    network = json.loads(fairhop("wait", "--json", f"--timeout={PATIENCE_S}", *flags))
    return {(flow["source"], flow["target"]): flow["flow"] for flow in network["flows"]}


def test_a_day_of_operation(site, fairhop):
    coordinator = site.coordinator()
    assert "no agent has reported" in fairhop("wait", "--timeout=1", code=1)
    agents, relay = site.agent("a", "c", "gw"), site.agent("b")
    assert settled_flows(fairhop) == BOTH_RELAYS
    assert "Settled: 4 of 4 nodes running." in fairhop("status")
    assert ["b", "up", "1", "-", "2", "0"] in map(str.split, fairhop("status", "a").splitlines())
    assert "did you mean 'gw'" in fairhop("status", "GW", code=2)

    assert fairhop("drain", "b") == "Revision 1: changed b.\n"
    assert settled_flows(fairhop) == ONLY_C
    fairhop("drain", "b", "--undo")
    fairhop("set", "--link", "a", "b", "--capacity", "1")
    assert settled_flows(fairhop)["a", "b"] == 1
    fairhop("set", "--link", "a", "b", "--capacity", "none")
    assert settled_flows(fairhop) == BOTH_RELAYS
    assert "rate is '-1'" in fairhop("set", "--node", "a", "--rate", "-1", code=2)

    (site.folder / "net.json").write_text("{")
    assert "net.json" in fairhop("reload", code=2)
    edited = diamond()
    del edited["nodes"][1], edited["edges"][::2]
    site.write(edited)
    fairhop("set", "--node", "a", "--rate", "6")
    assert "removed b" in fairhop("reload")
    eventually(lambda: "removed from the topology; idle" in site.log(relay))
    relay.terminate()
    assert relay.wait() == 0
    assert settled_flows(fairhop) == dict.fromkeys(ONLY_C, 6)
    fairhop("reload", "net.json", "--discard")
    assert settled_flows(fairhop) == ONLY_C

    watch = site.spawn("coordinator", "status", "--watch")
    eventually(lambda: "maximum load 4" in site.log(watch))
    fairhop("set", "--node", "a", "--rate", "9")
    eventually(lambda: "maximum load 9" in site.log(watch))
    for process in (agents, coordinator):
        process.terminate()
        assert process.wait() == 0
        assert "Traceback" not in site.log(process)


def test_the_agents_heal_without_the_coordinator_which_then_catches_up(site, fairhop):
    coordinator = site.coordinator()
    site.agent("c", "gw", hello=QUICK)
    site.agent("a", hello=QUICK, flags=["--status-file=a.json"])
    relay = site.agent("b", hello=QUICK)
    assert settled_flows(fairhop) == BOTH_RELAYS
    for process in (coordinator, relay):
        process.kill()
        process.wait()
    eventually(lambda: site.status_file("a.json")["routes"] == {"c": 4})
    site.coordinator()
    assert settled_flows(fairhop, "--nodes=3") == ONLY_C
    site.agent("b", hello=QUICK)
    assert settled_flows(fairhop, "--nodes=4") == BOTH_RELAYS


def test_accepted_changes_survive_a_kill_in_the_middle_of_others(site, fairhop):
    coordinator, accepted = site.coordinator(), 0
    fairhop("drain", "b")
    threading.Timer(0.3, coordinator.kill).start()
    while accepted < 100_000 and main(["set", "--node=a", f"--rate={accepted + 5}"]) == 0:
        accepted += 1
    coordinator.wait()
    site.coordinator()
    nodes = json.loads(fairhop("status", "--json").splitlines()[-1])["nodes"]
    assert nodes["a"]["rate"] - 4 in (accepted, accepted + 1)
    assert "drained" in fairhop("status", "b")


def test_keys_rotate_without_a_lost_session(site, fairhop):
    old = (site.folder / "network.key").read_text()
    processes = [site.coordinator(), site.agent("a", "gw"), site.agent("b", "c")]
    assert settled_flows(fairhop) == BOTH_RELAYS
    for turn, step in enumerate(["add", "use", "finish"], 1):
        fairhop("keygen", "network.key", "--rotate", step)
        for process in processes:
            process.send_signal(signal.SIGHUP)
            eventually(lambda p=process, n=turn: site.log(p).count("keys in force") == n)
            fairhop("set", "--node", "a", "--rate", str(2 * turn + 4 * processes.index(process)))
            assert settled_flows(fairhop).keys() == BOTH_RELAYS.keys()
    assert not any("is down" in site.log(p) or "warning" in site.log(p) for p in processes)
    (site.folder / "old.key").write_text(old)
    assert "not signed" in fairhop("drain", "b", "--key-file=old.key", code=2)


def test_connections_that_are_reset_at_once_leave_no_trace(site, fairhop):
    coordinator = site.coordinator()
    for number in range(300):
        with socket.create_connection(address.parse(site.listen, 0)) as connection:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            connection.send(b"fairhop\x01"[: number % 9])
    site.agent("a", "b", "c", "gw")
    assert settled_flows(fairhop) == BOTH_RELAYS
    assert all(" info " in line for line in site.log(coordinator).splitlines())


def test_a_port_in_use_is_one_line(site):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        where = f"127.0.0.1:{taken.getsockname()[1]}"
        process = site.spawn("coordinator", "coordinator", "net.json", "--listen", where)
        assert process.wait() == 2
    assert site.log(process) == f"fairhop: cannot listen on TCP {where}: address already in use\n"


def test_no_coordinator_is_one_line(site, fairhop):
    site.http = f"127.0.0.1:{free_port(socket.SOCK_STREAM)}"
    assert fairhop("status", code=1).endswith(f"{site.http}: connection refused; see --api\n")
