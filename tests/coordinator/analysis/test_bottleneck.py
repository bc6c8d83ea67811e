import json

import pytest

from coordinator.analysis.bottleneck import bottleneck
from coordinator.analysis.central import solve
from coordinator.analysis.metrics import measure
from coordinator.cli.main import main
from coordinator.experiments.instances import instance
from tests.networks import network


def delivered(topology, limit, among):
    """By the central solver, when these nodes may carry no more than the limit."""
    nodes = [
        node.model_copy(
            update={"capacity": min(limit, node.capacity if node.capacity is not None else limit)}
        )
        if node.id in among
        else node
        for node in topology.nodes
    ]
    limited = topology.model_copy(update={"nodes": tuple(nodes), "w": 0})
    return measure(limited, solve(limited)).delivered


@pytest.mark.parametrize("seed", range(25))
def test_the_load_can_be_reached_and_its_nodes_alone_rule_out_a_lower_one(seed):
    topology = instance(seed, 10)
    least, ordinary = bottleneck(topology), {node.id for node in topology.nodes if not node.sink}
    possible = delivered(topology, 0, ())
    assert delivered(topology, least.load, ordinary) == possible
    assert least.load == 0 or delivered(topology, least.load - 1, least.nodes) < possible


def test_two_relays_share_what_is_behind_them():
    topology = network("a-c b-c a-d b-d c-gw d-gw", a={"rate": 4}, b={"rate": 3}, c={"rate": 2})
    assert bottleneck(topology) == (5, ["c", "d"])


@pytest.fixture
def labelled(tmp_path):
    labels = {"01": "roof", "02": "barn", "03": "mast", "04": "mast", "05": "uplink"}
    links = ["01 03 1", "02 03 1", "01 04 9", "02 04 9", "03 05 1", "04 05 1"]
    document = {
        "nodes": [
            {"id": name, "label": label, "rate": 2 * (name < "03"), "sink": name == "05"}
            for name, label in labels.items()
        ],
        "edges": [link.split() for link in links],
    }
    (tmp_path / "map.json").write_text(json.dumps(document))
    return str(tmp_path / "map.json")


def test_run_names_the_limit_by_label_and_points_to_sweep_only_above_it(labelled, capsys):
    assert main(["run", labelled, "--testbed", "sim"]) == 0
    out = capsys.readouterr().out
    assert "any routing could reach is 2, forced by mast (03), mast (04)." in out
    assert "At w 0.9 and alpha 3 it would be 2; `fairhop sweep`" in out
    assert "mast (03) 100%" in out
    assert "uplink 100%" in out
    assert main(["run", labelled, "--testbed", "sim", "--alpha", "4"]) == 0
    assert "fairhop sweep" not in capsys.readouterr().out


@pytest.mark.parametrize("command", [["sweep"], ["run", "--testbed", "sim"]])
def test_json_gives_the_limit_by_id(labelled, capsys, command):
    assert main([*command, labelled, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["least_max_load"] == {
        "load": 2,
        "nodes": ["03", "04"],
    }
