import json
import math
from itertools import permutations

import networkx as nx
import pytest

from coordinator.cli.main import main
from coordinator.topology import generate, load


def graph_of(topology):
    graph = nx.empty_graph([node.id for node in topology.nodes])
    graph.add_edges_from((link.source, link.target) for link in topology.links)
    return graph


@pytest.mark.parametrize("seed", range(5))
def test_a_field_is_the_papers(seed):
    topology = generate.field(sources=15, seed=seed)
    places = {node.id: (node.x, node.y) for node in topology.nodes}
    assert len(places) == 51
    assert places["gw0"] == (0.5, 0.5)
    assert sorted(node.rate for node in topology.nodes) == [0] * 36 + [1] * 15
    assert {(link.source, link.target) for link in topology.links} == {
        (a, b)
        for a, b in permutations(places, 2)
        if math.dist(places[a], places[b]) < 1.6 / math.sqrt(50)
    }
    assert all(1 <= link.cost <= 3 for link in topology.links)
    assert nx.is_connected(graph_of(topology))


def test_a_large_field_is_connected_at_the_same_density():
    topology = generate.field(2000, 40)
    assert nx.is_connected(graph_of(topology))
    assert sum(node.sink for node in topology.nodes) == 40
    assert 7.5 < len(topology.links) / len(topology.nodes) < 8.5


def test_the_seed_alone_decides_the_network():
    assert generate.field(seed=1) == generate.field(seed=1) != generate.field(seed=2)
    assert generate.field(seed=1, sources=5).links == generate.field(seed=1).links


@pytest.mark.parametrize(
    ("topology", "shape"),
    [
        (generate.grid(3, 4, sinks=2), nx.grid_2d_graph(3, 4)),
        (generate.line(4, sinks=3), nx.path_graph(7)),
        (generate.tree(12, children=3), nx.balanced_tree(3, 2)),
    ],
)
def test_shapes(topology, shape):
    assert nx.is_isomorphic(graph_of(topology), shape)
    assert len(topology.links) == 2 * shape.number_of_edges()


def test_the_command_writes_what_load_reads(capsys):
    assert main(["generate", "grid", "--rows", "2", "--costs", "1", "5", "--seed", "3"]) == 0
    written = json.loads(capsys.readouterr().out)
    assert load(written) == (generate.grid(2, costs=(1, 5), seed=3), ())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--nodes 0", "nodes is 0"),
        ("--nodes 1000000000", "50,000 nodes"),
        ("--sources 51", "from 0 to 50"),
        ("--costs 3 1", "lower one first"),
        ("--costs nan 1", "cost is nan"),
        ("--alpha 0.5", "alpha is 0.5"),
        ("grid --nodes 9", "a grid takes --rows"),
        ("grid --rows 1 --columns 1", "more cells than sinks"),
    ],
)
def test_the_command_refuses_nonsense(capsys, words, cause):
    assert main(["generate", *words.split()]) == 2
    assert cause in capsys.readouterr().err
