"""What was public in the release still works, and what it stored still opens."""

import json
import re
import urllib.request

import pytest

from coordinator.analysis.central import verify
from coordinator.topology import load
from tests.live import eventually, free_port

pytestmark = pytest.mark.system

NODES = 17


def field(versions):
    """Writes a network with the release's own generator, and returns its nodes."""
    text = versions.fairhop("old", "generate", "--nodes", NODES - 2, "--sinks", 2)
    (versions.folder / "net.json").write_text(text)
    return [node["id"] for node in json.loads(text)["nodes"]]


def get(versions, path):
    with urllib.request.urlopen(f"http://{versions.http}{path}") as answer:
        return answer.read().decode()


def assert_optimal(versions, asked_by):
    network = versions.settled(asked_by, NODES)
    flows = {(flow["source"], flow["target"]): flow["flow"] for flow in network["flows"]}
    verify(load(json.loads(get(versions, "/api/v1/topology"))).topology, flows)
    reports = json.loads(get(versions, "/api/v1/reports"))["reports"].values()
    assert all(link["state"] == "up" for r in reports for link in r["neighbours"].values())
    for report in reports:
        assert not {"malformed", "wrong-version", "bad-mac"} & report["counters"]["dropped"].keys()


def keys_of(value, path=""):
    """Every path through a JSON value."""
    if isinstance(value, list):
        return set().union(*(keys_of(item, path) for item in value))
    if not isinstance(value, dict):
        return {path}
    return {path}.union(*(keys_of(item, f"{path}.{key}") for key, item in value.items()))


def test_the_release_is_what_runs_as_old(versions):
    where = versions.python("old", "-c", "import agent.daemon; print(agent.daemon.__file__)")
    assert where.startswith(str(versions.paths["old"]))


@pytest.mark.parametrize(("coordinator", "operator"), [("old", "new"), ("new", "old")])
def test_old_and_new_agents_reach_the_optimum_together(versions, coordinator, operator):
    names = field(versions)
    versions.coordinator(coordinator)
    old = versions.agents("old", names[::2])
    versions.agents("new", names[1::2])
    assert_optimal(versions, operator)

    versions.fairhop(operator, "set", "--node", names[0], "--rate", 9)
    versions.fairhop(operator, "drain", names[1])
    assert_optimal(versions, operator)
    assert names[1] in versions.fairhop(operator, "status")

    old.terminate()
    assert old.wait() == 0
    versions.agents("new", names[::2])
    assert_optimal(versions, operator)


def test_a_new_coordinator_opens_the_old_state_and_answers_all_that_the_old_one_did(versions):
    names = field(versions)
    versions.agents("old", names)

    def answers():
        versions.settled("old", NODES)
        paths = "progress", "network", "reports", "minimum-cost", "layout", f"node?id={names[0]}"
        found = {path: json.loads(get(versions, f"/api/v1/{path}")) for path in paths}
        keys = {key for key in keys_of(found) if ".dropped." not in key}
        metrics = set(re.findall(r"^# TYPE (.*)", get(versions, "/metrics"), re.M))
        return json.loads(get(versions, "/api/v1/topology")), keys | metrics

    old = versions.coordinator("old")
    versions.settled("old", NODES)
    versions.fairhop("old", "set", "--node", names[0], "--rate", 7, "--weight", 3)
    versions.fairhop("old", "set", "--w", 0.8)
    versions.fairhop("old", "drain", names[1])
    old_topology, old_keys = answers()
    old.terminate()
    old.wait()

    versions.coordinator("new")
    new_topology, new_keys = answers()
    assert new_topology == old_topology
    assert new_topology["graph"]["w"] == 0.8
    assert old_keys <= new_keys


def test_new_agents_start_from_the_old_configuration_and_saved_tables(versions):
    names = field(versions)
    ports = set()
    while len(ports) < len(names):
        ports.add(free_port())
    lines = [f'coordinator = "{versions.listen}"', 'state = "tables"', 'key-file = "network.key"']
    for name, port in zip(names, ports, strict=True):
        lines += [f"[nodes.{name}]", f'bind = "127.0.0.1:{port}"', f'status_file = "{name}.status"']
    (versions.folder / "agent.toml").write_text("\n".join(lines))

    def statuses():
        files = versions.folder.glob("*.status")
        found = {file.stem: json.loads(file.read_text()) for file in files}
        settled = all(status["report"]["phase"] == "settled" for status in found.values())
        return settled and len(found) == NODES and found

    def loads():
        return {name: status["report"]["load"] for name, status in (statuses() or {}).items()}

    old = versions.coordinator("old"), versions.start("old", "-m", "agent", "--config=agent.toml")
    optimum = {name: node["load"] for name, node in versions.settled("old", NODES)["nodes"].items()}
    eventually(
        lambda: loads() == optimum and len([*versions.folder.glob("tables/*.json")]) == NODES
    )
    before = eventually(statuses)
    for process in old:
        process.kill()
        process.wait()
    for file in versions.folder.glob("*.status"):
        file.unlink()

    versions.start("new", "-m", "agent", "--config=agent.toml")
    eventually(lambda: loads() == optimum)
    after = eventually(statuses)
    assert {status["version"] for status in after.values()} == {1}
    assert {key for key in keys_of(before) if ".dropped." not in key} <= keys_of(after)


def test_a_stored_topology_and_scenario_give_the_same_result(versions):
    names = field(versions)
    steps = [{"kill": names[2]}, {"set": {"node": names[0], "rate": 5}}, {"start": names[2]}]
    (versions.folder / "steps.json").write_text(json.dumps({"version": 1, "steps": steps}))
    command = "run", "net.json", "--testbed=sim", "--scenario=steps.json", "--json", "--verify"
    old, new = (json.loads(versions.fairhop(version, *command)) for version in ("old", "new"))
    assert keys_of(old) <= keys_of(new)
    assert [(step["step"], step["objective"]) for step in new["steps"]] == [
        (step["step"], pytest.approx(step["objective"])) for step in old["steps"]
    ]
    assert versions.fairhop("new", "convert", "net.json") == versions.fairhop(
        "old", "convert", "net.json"
    )


SURFACE = """
import contextlib, inspect, io, re
from agent.__main__ import main as agent
from coordinator import testing
from coordinator.cli.main import COMMANDS, main as fairhop

def flags(main, *words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*words, "--help"])
    return re.findall(r"(?:^  |, )(--[a-z-]+)", text.getvalue(), re.M)

print(*(f"agent{flag}" for flag in flags(agent)))
for command in COMMANDS:
    print(command, *(command + flag for flag in flags(fairhop, command)))
for name in testing.__all__:
    for member, value in vars(getattr(testing, name)).items():
        if member == "__init__" or not member.startswith("_"):
            parameters = inspect.signature(value).parameters if callable(value) else ()
            print(f"{name}.{member}", *(f"{name}.{member}({p})" for p in parameters))
"""


def test_every_command_flag_and_public_name_is_still_there(versions):
    old, new = (set(versions.python(version, "-c", SURFACE).split()) for version in ("old", "new"))
    assert {"agent--key-file", "run--scenario", "Network.wait(verify)", "Optimum.jain"} <= old
    assert old <= new
