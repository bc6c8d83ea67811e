"""`fairhop sweep`: a table and a plot from which to choose w and alpha."""

import argparse
import json
import sys
from collections.abc import Sequence
from dataclasses import asdict

from rich.console import Console
from rich.progress import track

from agent.common.errors import InputError
from agent.common.validation import validate
from agent.model.table import Settings
from coordinator.analysis.bottleneck import bottleneck
from coordinator.analysis.canvas import plot_file
from coordinator.analysis.central import minimum_cost
from coordinator.analysis.metrics import Metrics, measure
from coordinator.cli.columns import aligned
from coordinator.cli.naming import least_load, names
from coordinator.cli.options import add_topology_arguments, topology_from
from coordinator.experiments.sweep import ALPHAS, WS, Point, best_buys, plot, sweep

BAR = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_arguments(parser)
    for name, defaults in ("w", WS), ("alpha", ALPHAS):
        listed = ",".join(f"{value:g}" for value in defaults)
        parser.add_argument(
            f"--{name}s",
            metavar="LIST",
            help=f"the values of {name} to try (default: that of --{name}, or else {listed})",
        )
    parser.add_argument("--plot", metavar="FILE", help="draw it too, as .png, .svg or .pdf")
    parser.add_argument("--json", action="store_true", help="write JSON instead of the table")


def main(args: argparse.Namespace) -> int:
    ws, alphas = (
        _values("w", args.w, args.ws, WS),
        _values("alpha", args.alpha, args.alphas, ALPHAS),
    )
    file = None if args.plot is None else plot_file(args.plot)
    topology = topology_from(args)
    if own := sum(1 for node in topology.nodes if node.alpha or node.slopes):
        print(f"note: nodes that keep their own alpha or slopes: {own}", file=sys.stderr)
    baseline = measure(topology, minimum_cost(topology))
    if lost := sum(baseline.unrouted.values()):
        print(f"warning: units that no setting can deliver: {lost:,}", file=sys.stderr)
    points = list(
        track(
            sweep(topology, baseline, ws, alphas),
            "Solving",
            total=len(ws) * len(alphas),
            console=Console(stderr=True),
            transient=True,
            disable=not sys.stderr.isatty(),
        )
    )
    best, least = best_buys(points), bottleneck(topology)
    if args.json:
        figures = {name: getattr(baseline, name) for name in ("max_load", "total_cost", "jain")}
        rows = [asdict(point) | {"best_buy": point in best} for point in points]
        limit = least._asdict() if least else None
        document = {"version": 1, "minimum_cost": figures, "least_max_load": limit, "rows": rows}
        print(json.dumps(document, indent=2))
    else:
        _show(baseline, points, best)
        if least:
            print(least_load(least, names(topology)))
    if file:
        plot(file, baseline, points)
    return 0


def _values(
    name: str, one: float | None, listed: str | None, defaults: Sequence[float]
) -> Sequence[float]:
    if listed is None:
        return defaults if one is None else [one]
    if one is not None:
        raise InputError(f"give --{name} or --{name}s, not both")
    checked = (validate(Settings, {name: word}, f"--{name}s") for word in listed.split(","))
    return sorted({getattr(settings, name) for settings in checked})


def _show(baseline: Metrics, points: Sequence[Point], best: Sequence[Point]) -> None:
    top = max(1, baseline.max_load, *(point.max_load for point in points))
    cheapest = Point(0, 0, baseline.max_load, 0, baseline.total_cost, 0, baseline.jain)
    head = ["alpha", "w", "max load", "change", "total cost", "change", "Jain", ""]
    rows = [
        [
            f"{point.alpha:g}" if point.alpha else "any",
            f"{point.w:g}",
            f"{point.max_load:,}",
            f"{0 - point.max_load_reduction:+.0%}",
            f"{point.total_cost:,.6g}",
            f"{point.cost_increase:+.1%}",
            f"{point.jain:.3f}",
            "#" * round(BAR * point.max_load / top) + (" *" if point in best else ""),
        ]
        for point in (cheapest, *points)
    ]
    print(*aligned(head, rows, left=[""]), sep="\n")
    if best:
        print("\n* No cheaper row has a maximum load as low. --plot FILE draws the trade-off.")
    else:
        print("\nNo setting lowers the maximum load of minimum-cost routing.")
