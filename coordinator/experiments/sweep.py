"""What each w and alpha buys in maximum load, and what it costs.

The optimum is the same whoever finds it, so the central solver does: it is much the quickest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from coordinator.analysis.canvas import canvas
from coordinator.analysis.central import solve
from coordinator.analysis.metrics import Metrics, cost_increase, load_reduction, measure
from coordinator.topology.model import Topology

WS = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9)
ALPHAS = (1.25, 1.5, 2.0, 3.0)


@dataclass(frozen=True, slots=True)
class Point:
    w: float
    alpha: float
    max_load: int
    max_load_reduction: float
    total_cost: float
    cost_increase: float
    jain: float


def sweep(
    topology: Topology, baseline: Metrics, ws: Sequence[float], alphas: Sequence[float]
) -> Iterator[Point]:
    """A node with its own alpha or slopes keeps them."""
    for alpha in alphas:
        for w in ws:
            variant = topology.model_copy(update={"w": w, "alpha": alpha})
            metrics = measure(variant, solve(variant))
            yield Point(
                w=w,
                alpha=alpha,
                max_load=metrics.max_load,
                max_load_reduction=load_reduction(baseline, metrics),
                total_cost=metrics.total_cost,
                cost_increase=cost_increase(baseline, metrics),
                jain=metrics.jain,
            )


def best_buys(points: Sequence[Point]) -> list[Point]:
    """The points whose maximum load is lower than that of minimum cost and of all cheaper ones."""
    chosen, reached = [], 0.0
    for point in sorted(points, key=lambda point: (point.total_cost, point.max_load)):
        if point.max_load_reduction > reached:
            chosen.append(point)
            reached = point.max_load_reduction
    return chosen


def plot(file: Path, baseline: Metrics, points: Sequence[Point]) -> None:
    with canvas(file, 13, 4.4) as figure:
        load, cost, trade = (figure.add_subplot(1, 3, column) for column in (1, 2, 3))
        for alpha, group in groupby(points, lambda point: point.alpha):
            line = list(group)
            ws = [0, *(point.w for point in line)]
            loads = [baseline.max_load, *(point.max_load for point in line)]
            costs = [0, *(100 * point.cost_increase for point in line)]
            load.plot(ws, loads, "o-", markersize=4, label=f"alpha {alpha:g}")
            cost.plot(ws, costs, "o-", markersize=4)
            trade.plot(costs[1:], loads[1:], "o", markersize=4)
        best = best_buys(points)
        corners = [(0.0, baseline.max_load), *((100 * p.cost_increase, p.max_load) for p in best)]
        labels = ["minimum cost", *(f"w {point.w:g}, alpha {point.alpha:g}" for point in best)]
        trade.step(*zip(*corners, strict=True), where="post", color="#8a94a0", zorder=1)
        for corner, label in zip(corners, labels, strict=True):
            trade.annotate(label, corner, xytext=(4, 4), textcoords="offset points", size=8)
        extra_cost = "Total cost above the minimum (%)"
        load.set(xlabel="w", ylabel="Maximum load", title="What it buys")
        cost.set(xlabel="w", ylabel=extra_cost, title="What it costs")
        trade.set(xlabel=extra_cost, ylabel="Maximum load", title="The least cost of each load")
        load.legend()
