"""Minimum-cost and balanced routing, drawn side by side on one scale."""

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from coordinator.analysis.canvas import canvas, plot_file
from coordinator.analysis.central import minimum_cost
from coordinator.analysis.metrics import Metrics, measure
from coordinator.topology.flows import Hop
from coordinator.topology.model import Topology

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection

Places = Mapping[str, tuple[float, float]]

NUMBERED_UP_TO = 100  # nodes; beyond that there is no room to write the loads


def plotter(path: str | os.PathLike[str]) -> Callable[[Topology, Mapping[Hop, int]], None]:
    """Check the path now, and return what draws a run's flows to it."""
    return partial(_side_by_side, plot_file(path))


def _side_by_side(file: Path, topology: Topology, flows: Mapping[Hop, int]) -> None:
    from coordinator.analysis.layout import positions

    places = positions(topology)
    routings = {
        "Minimum cost": minimum_cost(topology),
        f"Balanced (w {topology.w:g}, alpha {topology.alpha:g})": {
            hop: units for hop, units in flows.items() if hop[0] in places and hop[1] in places
        },
    }
    measured = {title: measure(topology, routing) for title, routing in routings.items()}
    top = max(1, *(metrics.max_load for metrics in measured.values()))
    size = min(15, max(2, 115 / math.sqrt(len(places) or 1)))  # of a node, in points
    with canvas(file, 13, 6.8) as figure:
        panels = [figure.add_subplot(1, 2, column) for column in (1, 2)]
        for axes, (title, metrics) in zip(panels, measured.items(), strict=True):
            _draw_links(axes, topology, places, routings[title], size / 2 / top)
            dots = _draw_nodes(axes, topology, places, metrics, size, top)
            axes.set_title(
                f"{title}\nmaximum load {metrics.max_load:,}, "
                f"total cost {metrics.total_cost:,.6g}, Jain's index {metrics.jain:.2f}"
            )
            axes.set_aspect("equal", adjustable="datalim")
            axes.set_axis_off()
        figure.colorbar(dots, ax=panels, shrink=0.6, label="Load")
        figure.supxlabel(
            "Links are as wide as their flow. Squares are sinks; crosses mark unrouted units.",
            fontsize="small",
        )


def _draw_links(
    axes: "Axes", topology: Topology, places: Places, flows: Mapping[Hop, int], unit_width: float
) -> None:
    from matplotlib.collections import LineCollection

    pairs = sorted({tuple(sorted((link.source, link.target))) for link in topology.links})
    idle = [(places[a], places[b]) for a, b in pairs]
    axes.add_collection(LineCollection(idle, colors="#dde1e6", linewidths=0.5, zorder=1))
    if flows:
        used = [(places[a], places[b]) for a, b in flows]
        widths = [0.5 + unit_width * units for units in flows.values()]
        axes.add_collection(
            LineCollection(used, colors="#4a6785", linewidths=widths, capstyle="round", zorder=2)
        )


def _draw_nodes(
    axes: "Axes", topology: Topology, places: Places, metrics: Metrics, size: float, top: int
) -> "PathCollection":
    def coordinates(names: list[str]) -> tuple[list[float], list[float]]:
        return [places[name][0] for name in names], [places[name][1] for name in names]

    loads = metrics.loads
    sinks = [node.id for node in topology.nodes if node.sink]
    ordinary = sorted((node.id for node in topology.nodes if not node.sink), key=loads.__getitem__)
    dots = axes.scatter(
        *coordinates(ordinary),
        s=size**2,
        c=[loads[name] for name in ordinary],
        cmap="YlOrRd",
        vmin=0,
        vmax=top,
        edgecolors="#39424e",
        linewidths=size / 25,
        zorder=3,
    )
    axes.scatter(*coordinates(sinks), s=(size + 2) ** 2, c="#0f766e", marker="s", zorder=4)
    axes.scatter(*coordinates([*metrics.unrouted]), s=2 * size**2, c="black", marker="x", zorder=2)
    if len(places) <= NUMBERED_UP_TO and max(loads.values(), default=0) < 1000:
        for name in filter(loads.__getitem__, loads):
            colour = "white" if name in sinks or loads[name] > 0.55 * top else "black"
            x, y = places[name]
            axes.text(x, y, str(loads[name]), c=colour, size=7, ha="center", va="center", zorder=5)
    return dots
