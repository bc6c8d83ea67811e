import csv
import json
import os
import pty
import re
import signal
import socket
import subprocess
import urllib.request
from contextlib import suppress

import pytest

from coordinator.cli.main import main
from tests import needs
from tests.live import BOTH_RELAYS, ONLY_C


def flows(result):
    return {(flow["source"], flow["target"]): flow["flow"] for flow in result["flows"]}


@pytest.fixture
def run(capfd):
    """`fairhop run` in this process: its exit code, output and errors."""

    def call(*arguments):
        code = main(["run", *map(str, arguments)])
        return code, *capfd.readouterr()

    return call


@pytest.fixture
def scenario(tmp_path):
    def write(*steps):
        path = tmp_path / "scenario.json"
        path.write_text(json.dumps({"steps": steps}))
        return path

    return write


@pytest.mark.parametrize("testbed", ["sim", "processes"])
def test_the_json_result(run, diamond, testbed):
    code, out, err = run(diamond, "--json", "--verify", "--testbed", testbed)
    result = json.loads(out)
    assert (code, err) == (0, "")
    assert (result["status"], result["verified"]) == ("optimal", True)
    assert flows(result) == BOTH_RELAYS
    assert result["routes"]["a"] == {"b": 2, "c": 2}
    assert result["loads"] == {"a": 4, "b": 2, "c": 2, "gw": 4}
    assert (result["unrouted"], result["max_load"], result["total_cost"]) == ({}, 4, 9)
    assert result["objective"] == pytest.approx((9 + 16 + 4 + 4) / 2)
    assert result["jain"] == pytest.approx(8**2 / (3 * 24))
    assert 0 < result["seconds"]["routed"] <= result["seconds"]["optimal"]
    assert result["bytes"] > result["datagrams"] > 0
    assert 0 < result["largest_datagram"] <= 1200
    assert not {"steps", "traffic"} & result.keys()


@pytest.mark.parametrize(
    "flags",
    [["--testbed", "sim"], [], ["--processes", 1]],
    ids=["sim", "processes", "one process"],
)
def test_a_scenario_on_bad_links(run, diamond, scenario, flags):
    steps = [
        {"kill": "b"},
        {"cut": ["c", "a"]},
        {"start": "b"},
        {"heal": ["a", "c"]},
        {"stop": "c"},
        {"start": "c"},
        {"set": {"node": "a", "rate": 6}},
        {"set": {"link": ["a", "c"], "cost": 50}},
    ]
    bad_links = ["--loss", 0.1, "--duplicate", 0.1, "--delay", 1, "--jitter", 5, "--hello", 0.2]
    code, out, _ = run(diamond, "--json", "--scenario", scenario(*steps), *bad_links, *flags)
    result = json.loads(out)
    assert code == 0
    assert [step["step"] for step in result["steps"]] == steps
    objectives = [step["objective"] for step in result["steps"]]
    assert objectives == pytest.approx([21, 0, 20, 16.5, 20, 16.5, 33.75, 42])
    assert result["steps"][1]["unrouted"] == {"a": 4}
    assert all(0 <= s["seconds"]["routed"] <= s["seconds"]["optimal"] for s in result["steps"])
    assert flows(result) == {("a", "b"): 6, ("b", "gw"): 6}


def test_a_seed_decides_a_simulation(run, diamond):
    first, again, other = (
        run(diamond, "--json", "--testbed", "sim", "--loss", 0.3, "--seed", seed)
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_the_report_compares_with_minimum_cost(run, diamond):
    code, out, _ = run(diamond, "--testbed", "sim")
    assert code == 0
    assert out.startswith("Optimal: objective 16.5 ")
    assert re.search(r"^Total cost +9 +8 +\+12\.5%$", out, re.M)
    assert re.search(r"^a +4 +4 +b 50%, c 50%$", out, re.M)
    assert re.search(r"^c +2 +0 +gw 100%$", out, re.M)


def test_a_long_report_lists_the_busiest_unless_told(run, tmp_path):
    path = tmp_path / "line.csv"
    path.write_text("source,target\n" + "".join(f"[b]{i},[b]{i + 1}\n" for i in range(30)))
    line = [path, "--testbed", "sim", "--sink", "[b]0"]
    listed = [re.findall(r"^\[b\](\d+)", run(*line, *more)[1], re.M) for more in ([], ["--all"])]
    assert listed == [[str(i) for i in range(1, 11)], [*map(str, range(1, 31)), "0"]]


def test_undelivered_units_warn_and_succeed(run, diamond, scenario):
    steps = scenario({"kill": "gw"}, {"kill": "gw"})
    code, out, err = run(diamond, "--testbed", "sim", "--verify", "--scenario", steps)
    assert code == 0
    assert "deliver 0 of 4 units" in out
    assert err.splitlines() == [
        "note: step 2 (kill gw) changes nothing",
        "warning: 4 units cannot be delivered, from 'a' (4)",
    ]


@pytest.mark.parametrize("testbed", ["sim", "processes"])
def test_a_timeout_fails_and_says_what_is_missing(run, diamond, tmp_path, testbed):
    export = tmp_path / "flows.csv"
    lost = ["--loss", 1, "--timeout", 0.3, "--export", export]
    code, out, err = run(diamond, "--json", "--testbed", testbed, *lost)
    result = json.loads(out)
    assert (code, result["status"], result["seconds"]["optimal"]) == (1, "timeout", None)
    assert "fairhop: not settled in 0.3 s: a " in err
    assert not export.exists()


def test_verify_fails_on_flows_that_are_not_optimal(run, diamond, monkeypatch):
    cheapest = {("a", "b"): 4, ("b", "gw"): 4}
    monkeypatch.setattr("coordinator.testbed.snapshot.flows_of", lambda reports: cheapest)
    code, out, err = run(diamond, "--json", "--verify", "--testbed", "sim")
    assert (code, json.loads(out)["verified"]) == (1, False)
    assert "objective 20, the central solver's 16.5" in err


def test_exports_and_the_plot_describe_the_end(run, diamond, scenario, tmp_path):
    needs.module("matplotlib")
    nodes, plot = tmp_path / "out.nodes.csv", tmp_path / "out.png"
    outputs = ["--export", nodes, "--plot", plot]
    assert run(diamond, "--testbed", "sim", "--scenario", scenario({"kill": "b"}), *outputs)[0] == 0
    rows = csv.DictReader(nodes.read_text().splitlines())
    assert {row["id"]: row["load"] for row in rows} == {"a": "4", "c": "4", "gw": "4"}
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_traffic_is_shown_beside_the_plan(run, diamond):
    code, out, _ = run(diamond, "--traffic", 0.2)
    assert code == 0
    assert re.search(r"^Node +load +measured ", out, re.M)
    measured = float(re.search(r"^c +2 +([\d.]+) ", out, re.M)[1])
    assert measured == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--loss 30", "--loss is 30.0, but it must be from 0 to 1"),
        ("--delay nan", "--delay is nan"),
        ("--hello 0", "--hello is 0.0"),
        ("--timeout -1", "--timeout is -1.0"),
        ("--processes 0", "--processes is 0"),
        ("--alpha 0.5", "alpha is 0.5"),
        ("--sink gx", "'gx'"),
        ("--testbed sim --traffic 1", "--traffic needs real sockets"),
        ("--testbed sim --keep", "--keep needs real sockets"),
        ("--testbed sim --processes 2", "--processes is for --testbed processes"),
        ("--forwarding kernel", "needs --testbed netns"),
        ("--export out.xyz", "out.xyz"),
        ("--scenario missing.json", "missing.json"),
    ],
)
def test_bad_flags_get_one_line(run, diamond, flags, cause):
    code, out, err = run(diamond, *flags.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_a_port_in_use_gets_one_line(run, diamond):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        code, out, err = run(diamond, "--http", address)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert address in err
    assert "in use" in err


def test_a_terminal_shows_progress_and_is_left_clean(spawn, diamond):
    ours, terminal = pty.openpty()
    arguments = ["run", diamond, "--json", "--delay", 30]
    process = spawn(
        "coordinator", *arguments, stdout=subprocess.PIPE, stderr=terminal, env={"TERM": "xterm"}
    )
    os.close(terminal)
    shown = b""
    with os.fdopen(ours, "rb", buffering=0) as screen, suppress(OSError):
        while chunk := screen.read(4096):
            shown += chunk
    assert json.load(process.stdout)["status"] == "optimal"
    assert re.search(rb"Settling \[[#.]{20}\] \d/4", shown)
    assert shown.endswith(b"\r\x1b[K\x1b[?7l\x1b[?7h")


def test_keep_leaves_a_network_that_can_be_operated(spawn, fairhop, diamond):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = spawn("coordinator", "run", diamond, "--json", "--keep", **pipes)
    assert flows(json.loads(process.stdout.readline())) == BOTH_RELAYS
    said = "".join(process.stderr.readline() for _ in range(3))
    url, key_file = re.search(r"FAIRHOP_API=(\S+) FAIRHOP_KEY_FILE=(\S+)", said).groups()
    assert f"Dashboard: {url}" in said
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
        assert page.headers.get_content_type() == "text/html"

    env = os.environ | {"FAIRHOP_API": url, "FAIRHOP_KEY_FILE": key_file}
    assert fairhop("drain", "b", env=env).returncode == 0
    drained = json.loads(fairhop("wait", "--json", env=env).stdout)
    assert flows(drained) == ONLY_C
    process.send_signal(signal.SIGINT)
    assert process.wait() == 0
