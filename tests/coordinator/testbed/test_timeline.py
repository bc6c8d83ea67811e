"""Timed steps, link conditions and the record of both, on every testbed."""

import json
import math
import tracemalloc
from itertools import pairwise

import pytest

from coordinator.cli.main import main
from coordinator.testbed.base import Options
from coordinator.testbed.netns import namespace
from coordinator.testbed.sim import SimTestbed
from coordinator.testbed.timeline.recorder import Recorder
from coordinator.testing import FairhopError, Network, Timeline
from coordinator.topology import load
from tests import needs
from tests.coordinator.deploy import engine

REAL = [
    pytest.param(name, marks=[pytest.mark.system, pytest.mark.timeout(engine.TIMEOUT_S)])
    for name in ("processes", "netns", "docker")
]
BALANCED = {"a": {"b": 2, "c": 2}, "b": {"gw": 2}, "c": {"gw": 2}}
STEPS = [
    {"mark": "settled"},
    {"at": 2, "kill": "b"},
    {"start": "b"},
    {"cut": ["c", "a"], "one_way": True},
    {"heal": ["a", "c"]},
    {"pause": "c"},
    {"resume": "c"},
    {"set": {"link": ["a", "b"], "emulate": {"loss": 1}}},
    {"set": {"link": ["a", "b"], "emulate": None}},
]


@pytest.fixture
def testbed(request, monkeypatch):
    if request.param == "docker":
        monkeypatch.setenv("FAIRHOP_BASE", engine.base())
    if request.param == "netns":
        needs.that(not namespace.missing(), f"needs {namespace.missing()}")
    return request.param


def spoilt(diamond, **conditions):
    document = json.loads(diamond.read_text())
    for edge in document["edges"]:
        edge["emulate"] = conditions
    diamond.write_text(json.dumps(document))
    return diamond


def run(capsys, topology, steps, *flags):
    scenario, timeline = topology.with_name("steps.json"), topology.with_name("timeline.jsonl")
    scenario.write_text(json.dumps({"steps": steps}))
    words = [topology, "--json", "--scenario", scenario, "--timeline", timeline, *flags]
    assert main(["run", *map(str, words)]) == 0
    return json.loads(capsys.readouterr().out), Timeline.read(timeline)


@pytest.mark.parametrize("testbed", ["sim", *REAL], indirect=True)
def test_one_scenario_on_lossy_links_leaves_the_same_record_everywhere(testbed, diamond, capsys):
    spoilt(diamond, loss=0.1, delay=3, jitter=2, bandwidth=1e6)
    result, timeline = run(capsys, diamond, STEPS, "--testbed", testbed, "--hello", 0.5)
    lines = timeline.lines
    assert [line["t"] for line in lines] == sorted(line["t"] for line in lines)
    assert {" ".join(line) for line in lines} == {
        "t version testbed topology",
        "t node routes",
        "t node phase",
        "t node neighbour state",
        "t step bytes",
        "t datagrams bytes",
        "t settled",
    }
    assert [line["step"] for line in lines if "step" in line] == STEPS
    assert timeline.steps[1].t >= 2
    assert lines[-1]["bytes"] == pytest.approx(result["bytes"], rel=0.25)

    # What the routes were whenever the network had settled, and what each fault cost.
    routes, ways = {}, []
    for line in lines:
        if "routes" in line:
            routes[line["node"]] = line["routes"]
        if "step" in line:
            ways.append("".join(sorted(routes["a"])))
    assert ways[2:] == ["c", "bc", "b", "bc", "b", "bc", "c"]
    assert routes == BALANCED
    assert timeline.at(timeline.end).gap == 0
    for fault, repair in list(pairwise(timeline.steps))[1::2]:
        assert timeline.at(fault.t).routed == 0.5
        assert 0 < timeline.longest_outage(fault.t, repair.t) < repair.t - fault.t
    cut, healed = (timeline.steps[number].t for number in (3, 4))
    states = {(x["node"], x["state"]) for x in lines if "state" in x and cut < x["t"] < healed}
    assert ("a", "down") in states and ("a", "one-way") not in states
    assert testbed != "sim" or ("c", "one-way") in states


@pytest.mark.parametrize("testbed", ["sim", REAL[0]], indirect=True)
def test_a_links_delay_holds_in_its_direction_only(testbed, capsys, tmp_path):
    edges = [{"source": "slow", "target": "gw", "emulate": {"delay": 300}}]
    edges.append({"source": "quick", "target": "gw"})
    topology = tmp_path / "star.json"
    topology.write_text(json.dumps(engine.star(["slow", "quick"]) | {"edges": edges}))
    _, timeline = run(capsys, topology, [], "--testbed", testbed, "--hello", 2)
    up = {x["neighbour"]: x["t"] for x in timeline.lines if x.get("node") == "gw" and "state" in x}
    assert up["slow"] >= 0.3
    assert testbed != "sim" or (up["quick"] < 0.01 and up["slow"] < 0.31)


@pytest.mark.parametrize("testbed", ["sim", *REAL[1:]], indirect=True)
def test_agents_that_discover_each_other_reach_the_same_optimum(testbed, diamond, capsys):
    capture = diamond.with_name("wire.pcap")
    flags = ["--testbed", testbed, "--hello", 0.5, "--discover", "--verify", "--pcap", capture]
    result, timeline = run(capsys, spoilt(diamond, delay=40), [], *flags)
    assert min(line["t"] for line in timeline.lines if line.get("state") == "up") >= 0.08
    assert testbed != "sim" or timeline.lines[-1]["bytes"] == result["bytes"]
    assert result["routes"] == BALANCED | {"gw": {}}
    assert main(["decode", str(capture)]) == 0
    assert " to all, in 2 sessions" in capsys.readouterr().out


def test_timed_steps_do_not_wait_and_the_others_do(diamond, capsys):
    steps = [
        {"at": 0, "set": {"node": "a", "rate": 6}},
        {"at": 2, "kill": "b"},
        {"at": 2.5, "mark": "unnoticed"},
        {"start": "b"},
        {"at": 3, "mark": "late"},
    ]
    result, timeline = run(capsys, diamond, steps, "--testbed", "sim")
    times = [step.t for step in timeline.steps]
    assert times[:3] == pytest.approx([0, 2, 2.5], abs=2e-4)
    assert times[3] == times[4] > 3.5
    assert result["seconds"]["optimal"] is None
    statuses = [step["status"] for step in result["steps"]]
    assert statuses == ["optimal", "optimal", "marked", "optimal", "marked"]
    assert 1.5 < result["steps"][1]["seconds"]["optimal"] <= times[3] - 2


def test_a_step_that_the_next_overtakes_has_no_optimum(diamond, capsys):
    steps = [{"at": 1, "kill": "b"}, {"at": 1.1, "start": "b"}]
    result, _ = run(capsys, diamond, steps, "--testbed", "sim")
    assert [step["status"] for step in result["steps"]] == ["overtaken", "optimal"]
    assert result["steps"][0]["seconds"] == {"routed": None, "optimal": None}


def test_a_test_can_assert_on_outages_and_gaps(diamond, tmp_path):
    with Network(diamond, testbed="sim") as network:
        network.wait()
        killed = network.mark("fault")
        network.kill("b")
        network.sleep(1)
        assert network.timeline().at(network.now).stranded == {"a"}
        network.play([{"at": 10, "start": "b"}], verify=True)
    timeline = network.timeline()
    assert 1.5 <= timeline.longest_outage() <= 2.5
    assert timeline.time_to_gap(0, killed, until=10) == pytest.approx(timeline.longest_outage())
    assert timeline.worst_gap(killed) == math.inf
    assert timeline.worst_gap(since=10) == pytest.approx(21 / 16.5 - 1)  # all through c
    assert timeline.longest_outage(since=10) == 0
    assert sum(rate.bytes_per_s for rate in timeline.traffic()) > 0
    with pytest.raises(FairhopError, match="lacks 99 s"):
        timeline.at(99)
    timeline.plot(tmp_path / "convergence.svg")
    assert "kill b" in (tmp_path / "convergence.svg").read_text()


def test_conditions_change_from_python_and_measuring_finds_the_lossy_link(diamond):
    with Network(diamond, testbed="sim", measure_etx=True, hello=0.1) as network:
        assert network.wait().loads["b"] == 2
        network.emulate("a", "b", loss=0.55)
        network.sleep(60)
        assert network.wait().loads["b"] < 2
        network.emulate("a", "b")
        network.sleep(60)
        assert network.wait().loads["b"] == 2
        with pytest.raises(FairhopError, match=r"emulate\.loss is 2"):
            network.emulate("a", "b", loss=2)


async def test_recording_changes_nothing_and_keeps_nothing(diamond):
    topology = load(spoilt(diamond, loss=0.2)).topology
    plain, recorded = (SimTestbed(topology, Options(seed=3)) for _ in range(2))
    recorded.recorder = Recorder(len, "sim", topology)

    async def churn(testbed, times):
        for _ in range(times):
            await testbed.kill("b")
            await testbed.start("b")
            await testbed.advance(testbed.now + 1)

    async with plain, recorded:
        await churn(plain, 5)
        await churn(recorded, 5)
        assert plain.simulation.counters() == recorded.simulation.counters()
        tracemalloc.start()
        try:
            await churn(recorded, 12)
            ours = [tracemalloc.Filter(True, f"*/{name}.py") for name in ("recorder", "observer")]
            kept = tracemalloc.take_snapshot().filter_traces(ours).traces
        finally:
            tracemalloc.stop()
    assert len(kept) < 30  # of hundreds of lines


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--timeline", "missing/t.jsonl"], "cannot write missing/t.jsonl: No such file"),
        (["--timeline", "diamond.json"], "--timeline and the topology are the same file"),
        (["--timeline", "t", "--pcap", "./t"], "--pcap and --timeline are the same file"),
        (["--timeline", "old", "--plot", "p.doc"], "cannot plot to 'p.doc'"),
        (["--timeline", "old", "--pcap", "missing/p"], "cannot write missing/p"),
        (["--discover"], "--discover needs interfaces"),
        (["--processes", "2", "--scenario", "old"], "step 1: 'b' shares its process"),
    ],
)
def test_what_cannot_work_is_refused_and_no_file_is_lost(diamond, fairhop_here, flags, cause):
    old = diamond.with_name("old")
    old.write_text('{"steps": [{"pause": "b"}]}')
    before = old.read_text(), diamond.read_text()
    assert cause in fairhop_here("run", "diamond.json", *flags, expect=2).err
    assert (old.read_text(), diamond.read_text()) == before


def test_a_full_disk_is_named_and_the_result_still_printed(diamond, fairhop_here):
    said = fairhop_here("run", diamond, "--testbed=sim", "--timeline=/dev/full", expect=1)
    assert "Optimal" in said.out and "/dev/full is incomplete: No space" in said.err


def test_a_testbed_says_what_it_applies_to_control_datagrams_only(diamond, fairhop_here):
    said = fairhop_here("run", spoilt(diamond, bandwidth=1e7), "--forwarding=udp")
    assert "the links' bandwidth to control datagrams only" in said.err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it is empty"),
        ("hello", "line 1 is no line of a timeline"),
        ('{"t": 0, "version": 2}', "version 2, not 1"),
        ('{"t": 0, "version": 1, "topology": {}}\n{"t": 1, "no', "line 2 is cut off"),
        ('{"t": 0, "version": 1, "topology": {}}\n{"t": 1, "routes": 3}\n', "line 2 is no line"),
    ],
)
def test_a_bad_timeline_is_named(tmp_path, text, cause):
    (tmp_path / "t").write_text(text)
    with pytest.raises(FairhopError, match=cause):
        Timeline.read(tmp_path / "t")
