"""Where to draw each node, for the plots and the dashboard alike.

networkx's layouts do not serve: spring and Kamada-Kawai need SciPy at 500 nodes, and ForceAtlas2
holds every pair of nodes in memory, which at 50,000 is 40 GB.
"""

import math
from collections import defaultdict
from statistics import fmean

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from coordinator.topology.model import Topology

Point = tuple[float, float]
Points = NDArray[np.float64]

PIVOTS = 50
RELAX_UP_TO = 1_000  # nodes; relaxing takes time and memory for every pair
RELAX_STEPS = 80
PART_STEPS = 25
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def positions(topology: Topology) -> dict[str, Point]:
    """Points in the unit square, y upwards, no two alike. One topology always gets the same.

    The nodes' own coordinates are used if at least half have them.
    """
    names = [node.id for node in topology.nodes]
    if not names:
        return {}
    graph: nx.Graph[int] = nx.empty_graph(len(names))
    index = {name: i for i, name in enumerate(names)}
    graph.add_edges_from((index[link.source], index[link.target]) for link in topology.links)
    given = {
        i: (node.x, node.y)
        for i, node in enumerate(topology.nodes)
        if node.x is not None and node.y is not None
    }
    mapped = 2 * len(given) >= len(names) and len(set(given.values())) > 1
    points = _completed(graph, given) if mapped else _by_hops(graph)
    room = 0.3 / math.sqrt(max(len(names), 50))  # between the centres of two drawn nodes
    points = _fanned_out(_fitted(points), room / 2)
    if len(names) <= RELAX_UP_TO:
        points = _parted(points, room)
    placed = _fitted(points).round(5).tolist()
    return {name: (x, y) for name, (x, y) in zip(names, placed, strict=True)}


def _completed(graph: "nx.Graph[int]", given: dict[int, Point]) -> Points:
    """A node without coordinates goes among its neighbours, or else into a corner."""
    known = dict(zip(given, _fitted(np.array([*given.values()])).tolist(), strict=True))
    for layer in nx.bfs_layers(graph, list(given)):
        for i in layer:
            if i not in known:
                near = [known[j] for j in graph[i] if j in known]
                known[i] = [fmean(axis) for axis in zip(*near, strict=True)]
    return np.array([known.get(i, (0, 0)) for i in graph])


def _by_hops(graph: "nx.Graph[int]") -> Points:
    """Distances on the page follow those in hops: pivot MDS, then stress majorisation."""
    count = len(graph)
    parts = sorted(nx.connected_components(graph), key=len, reverse=True)
    if len(parts) > 1:  # islands hang from an unseen node at the edge of the largest part
        *_, edge = nx.single_source_shortest_path_length(graph, min(parts[0]))
        nx.add_path(graph, (edge, count, count + 1))
        graph.add_edges_from((count + 1, min(part)) for part in parts[1:])
    rows = [_hops(graph, 0)]
    while len(rows) < min(PIVOTS, len(graph)) or len(rows) < 2:
        rows.append(_hops(graph, int(np.min(rows, axis=0).argmax())))
    squares = np.array(rows).T ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    axes, spread, _ = np.linalg.svd(squares, full_matrices=False)
    points = np.zeros((len(graph), 2))
    points[:, : len(spread)] = axes[:, :2] * np.sqrt(spread[:2])
    if 2 < len(graph) <= RELAX_UP_TO:
        points = _relaxed(points, np.array([_hops(graph, i) for i in graph]))
    return points[:count]


def _hops(graph: "nx.Graph[int]", start: int) -> Points:
    found = nx.single_source_shortest_path_length(graph, start)
    return np.array([found[i] for i in graph], float)


def _relaxed(points: Points, hops: Points) -> Points:
    weights = 1 / np.maximum(hops, 1) ** 2
    np.fill_diagonal(weights, 0)
    # Twins, such as the leaves of a hub, start at one point and need a push to part.
    noise = np.random.default_rng(0).normal(0, 0.1, points.shape)
    points = _fitted(points) * float(hops.max()) + noise
    pull, total = weights * hops, weights.sum(axis=1, keepdims=True)
    for _ in range(RELAX_STEPS):
        push = pull / _distances(points)
        points = ((weights - push) @ points + push.sum(axis=1, keepdims=True) * points) / total
    return points


def _fanned_out(points: Points, step: float) -> Points:
    """Nodes that share a place, such as the radios on one roof, go on a small spiral."""
    seen: dict[tuple[float, ...], int] = defaultdict(int)
    for point, cell in zip(points, map(tuple, (points / step).round().tolist()), strict=True):
        turn = seen[cell]
        seen[cell] += 1
        angle, radius = turn * _GOLDEN_ANGLE, step * math.sqrt(turn)
        point += radius * math.cos(angle), radius * math.sin(angle)
    return points


def _parted(points: Points, room: float) -> Points:
    """Nodes that would overlap give way to each other."""
    for _ in range(PART_STEPS):
        push = np.maximum(room / _distances(points) - 1, 0) / 2
        np.fill_diagonal(push, 0)
        points = points + push.sum(axis=1, keepdims=True) * points - push @ points
    return points


def _distances(points: Points) -> Points:
    x, y = points.T
    distances: Points = np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 + 1e-18)
    return distances


def _fitted(points: Points) -> Points:
    fitted: Points = points / (np.abs(points).max() or 1)  # first, so no difference overflows
    fitted -= fitted.min(axis=0)
    fitted /= fitted.max() or 1
    return fitted
