import csv
import json

import networkx as nx
import pytest

from agent.common.errors import InputError
from coordinator.topology import load
from coordinator.topology.export import exporter

TAG, FORMULA, SHELL = "<script>alert(1)</script>", "=1+1", "a b$(c)"
TOPOLOGY = load(
    {
        "directed": True,
        "graph": {"w": 0.25, "alpha": 2},
        "nodes": [
            {"id": FORMULA, "rate": 5, "label": "@é", "slopes": [1, 2]},
            {"id": TAG, "rate": 0, "capacity": 3},
            {"id": SHELL, "sink": True},
        ],
        "edges": [
            {"source": FORMULA, "target": TAG, "cost": 1, "capacity": 2},
            {"source": FORMULA, "target": TAG, "cost": 2},
            {"source": TAG, "target": SHELL},
        ],
    }
).topology
FLOWS = {(FORMULA, TAG): 3, (TAG, SHELL): 3}


@pytest.fixture
def export(tmp_path):
    def export(name):
        exporter(tmp_path / name)(TOPOLOGY, FLOWS)
        return tmp_path / name

    return export


def rows(path, *columns):
    with path.open(encoding="utf-8", newline="") as file:
        return [tuple(row[column] for column in columns) for row in csv.DictReader(file)]


def test_csv_holds_no_formula_and_fills_the_cheapest_link_first(export):
    assert rows(export("out.csv"), "source", "flow") == [("'=1+1", "2"), ("'=1+1", "1"), (TAG, "3")]
    assert rows(export("out.nodes.csv"), "id", "label", "load", "unrouted") == [
        ("'=1+1", "'@é", "3", "2"),
        (TAG, "", "3", "0"),
        (SHELL, "", "3", "0"),
    ]


def test_networkx_opens_the_graphml(export):
    graph = nx.read_graphml(export("out.graphml"))
    assert dict(graph.nodes(data="load")) == {FORMULA: 3, TAG: 3, SHELL: 3}
    assert [flow for *_, flow in graph.edges(data="flow")] == [2, 1, 3]


def test_netjson_keeps_results_in_properties(export):
    link = json.loads(export("out.json").read_text())["links"][-1]
    assert link == {"source": TAG, "target": SHELL, "cost": 1, "properties": {"flow": 3}}


@pytest.mark.parametrize("name", ["out.json", "out.GraphML"])
def test_an_export_reads_back_as_its_topology(export, name):
    assert load(export(name)).topology == TOPOLOGY


@pytest.mark.parametrize("name", ["out.xlsx", "missing/out.csv"])
def test_a_bad_path_is_refused_before_the_run(tmp_path, name):
    with pytest.raises(InputError, match="cannot export"):
        exporter(tmp_path / name)
