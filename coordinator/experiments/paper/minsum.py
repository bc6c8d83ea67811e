"""Synchronous rounds of Algorithm 1, with every node's update done at once on arrays.

The experiment takes some 200,000 rounds, too many to take node by node. A test does take them
so, with the update exactly as published, and finds the same messages to the last bit.

A message is a row of slopes from flow 0 on: -inf below its domain and +inf above it. A port is one
end of an edge, and a side is all the outgoing or all the incoming ports of a vertex.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view as windows
from numpy.typing import NDArray

from coordinator.experiments.paper.graph import Graph
from coordinator.experiments.paper.plc import Plc
from coordinator.topology.flows import Flows

Rows = NDArray[np.float64]


class MinSum:
    """The messages on a graph in which every unit can be delivered."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        vertices, edges = graph.vertices, graph.edges
        self._width = width = max([1, *(edge.cost.end for edge in edges)])
        # The tails' ports come first, then the heads'. Side 2v is outgoing and 2v + 1 incoming.
        self._costs = _rows([edge.cost.slopes for edge in edges] * 2, width)
        self._sent = self._costs.copy()
        sides = [2 * edge.tail for edge in edges] + [2 * edge.head + 1 for edge in edges]
        self._side = np.array(sides, int)
        degrees = [0] * 2 * len(vertices)
        self._slot = np.zeros_like(self._side)  # a port's place among those of its side
        for port, side in enumerate(sides):
            self._slot[port] = degrees[side]
            degrees[side] += 1
        self._degree = max([1, *degrees])
        self._speaking = np.flatnonzero([vertices[s // 2].penalty is not None for s in sides])
        # A total of t means a load of t on the outgoing side, and of t + rate on the incoming.
        self._shift = np.array([sign * vertex.rate for vertex in vertices for sign in (-1, 1)])
        longest = (self._degree + 2) * width + 1
        penalties = [
            vertex.penalty.slopes[load:] if vertex.penalty else [0.0] * longest
            for vertex in vertices
            for load in (0, vertex.rate)
        ]
        self._penalties = _rows(penalties, longest)

    def step(self) -> None:
        """Every ordinary vertex answers the messages of the round before.

        With j units on the other ports of its side, one more unit on a port either raises the
        side's total or displaces one of theirs. So slope z of the inner minimum is the least, over
        j, of `max(rest[z + j], -others[j])`, and no j above the side's best total can give it.
        """
        heard = np.roll(self._sent, len(self._graph.edges), axis=0)
        merged, rest = self._sides(heard)
        best_total = (rest < -merged).sum(axis=1)[self._side[self._speaking]]
        # In this order, the ports that each j concerns come first.
        ports = self._speaking[np.argsort(-best_total)]
        sides, own = self._side[ports], heard[ports]
        inner = np.full(own.shape, np.inf)
        for j in range(best_total.max(initial=0) + 1):
            count = np.count_nonzero(best_total >= j)
            others = _first_of_others(merged[sides[:count], j : j + self._width + 1], own[:count])
            slopes = np.maximum(rest[sides[:count], j : j + self._width], -others)
            np.minimum(inner[:count], slopes, out=inner[:count])
        self._sent[ports] = self._costs[ports] + inner

    def estimates(self) -> Flows:
        """The flow at which each link's belief is least, where it is not 0."""
        hops, edges = self._graph.hops, len(self._graph.edges)
        falling = self._sent[:edges] + self._sent[edges:] < self._costs[:edges]
        units = falling[: len(hops)].sum(axis=1)
        return {hops[edge]: int(units[edge]) for edge in np.flatnonzero(units)}

    def messages(self) -> list[tuple[Plc, Plc]]:
        """For each edge, the latest message from its tail and that from its head."""
        starts = np.isneginf(self._sent).sum(axis=1).tolist()
        ends = (self._sent < np.inf).sum(axis=1).tolist()
        sent = [
            Plc(start, row[start:end])
            for start, end, row in zip(starts, ends, self._sent.tolist(), strict=True)
        ]
        edges = len(self._graph.edges)
        return list(zip(sent[:edges], sent[edges:], strict=True))

    def _sides(self, heard: Rows) -> tuple[Rows, Rows]:
        """By the total flow on each side: the slopes of its merged ports, and of all else."""
        count, margin = len(self._shift), self._shift.max()
        # Only a rate or a falling slope raises a best total, so few columns can matter.
        falling = np.bincount(self._side, (heard < 0).sum(axis=1), minlength=1).max()
        length = int(falling) + margin + self._width + 1
        ports: Rows = np.full((count, self._degree, self._width), np.inf)
        ports[self._side, self._slot] = heard
        ports = ports.reshape(count, -1)
        ports.sort()
        merged = np.full((count, margin + length + margin), np.inf)
        merged[:, :margin] = -np.inf
        merged[:, margin : margin + ports.shape[1]] = ports[:, : length + margin]
        rest = windows(merged, length, axis=1)[np.arange(count) ^ 1, margin + self._shift]
        return merged[:, margin : margin + length], rest + self._penalties[:, :length]


def _first_of_others(merged: Rows, own: Rows) -> Rows:
    """The first merged slope that is left after stepping past a port's own that come no later."""
    stops = np.ones(merged.shape, bool)
    np.less(merged[:, :-1], own, out=stops[:, :-1])
    return np.take_along_axis(merged, stops.argmax(axis=1, keepdims=True), axis=1)


def _rows(slopes: list[list[float]], width: int) -> Rows:
    rows = np.full((len(slopes), width), np.inf)
    for row, values in zip(rows, slopes, strict=True):
        row[: len(values)] = values[:width]
    return rows
