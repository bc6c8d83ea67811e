import math
from itertools import combinations
from statistics import fmean

import pytest

from coordinator.analysis.layout import positions
from coordinator.topology.generate import grid, line, tree
from coordinator.topology.model import LinkSpec, NodeSpec, Topology


def moved(topology, place):
    nodes = []
    for i, node in enumerate(topology.nodes):
        x, y = place(i, node)
        nodes.append(node.model_copy(update={"x": x, "y": y}))
    return topology.model_copy(update={"nodes": nodes})


def unplaced(topology):
    return moved(topology, lambda i, node: (None, None))


AWKWARD = {
    "one node": Topology(nodes=[NodeSpec(id="gw", sink=True)], links=[]),
    "a pair": unplaced(line(1)),
    "a line": unplaced(line(30)),
    "a star": unplaced(tree(60, children=60)),
    "islands": Topology(
        nodes=[NodeSpec(id=name) for name in "abcdef"], links=[LinkSpec(source="a", target="b")]
    ),
    "one roof": moved(grid(5, 5), lambda i, node: (51.3, 12.4) if i else (0, 0)),
    "all at zero": moved(grid(4, 4), lambda i, node: (0, 0)),
    "huge": moved(line(2), lambda i, node: ((i - 1) * 1.7e308, 0)),
    "some placed": moved(grid(4, 4), lambda i, node: (node.x, node.y) if i % 3 else (None, None)),
}


@pytest.mark.parametrize("topology", AWKWARD.values(), ids=AWKWARD)
def test_every_node_gets_its_own_place_in_the_unit_square(topology):
    places = positions(topology)
    assert list(places) == [node.id for node in topology.nodes]
    assert all(0 <= value <= 1 for point in places.values() for value in point)
    assert all(math.dist(a, b) > 0.015 for a, b in combinations(places.values(), 2))
    assert positions(topology) == places


def test_given_coordinates_keep_their_shape():
    topology = grid(3, 5)
    assert positions(topology) == {node.id: (node.x / 4, node.y / 4) for node in topology.nodes}


@pytest.mark.parametrize("side", [10, 33])
def test_without_coordinates_neighbours_are_drawn_close(side):
    topology = unplaced(grid(side, side))
    places = positions(topology)
    length = fmean(math.dist(places[x.source], places[x.target]) for x in topology.links)
    assert length < 1.5 / side
