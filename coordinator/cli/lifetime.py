"""`fairhop lifetime`: how long the batteries last under each way of routing."""

import argparse
import json
import math
import sys
from itertools import accumulate
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from coordinator.analysis.canvas import canvas, plot_file
from coordinator.cli.columns import aligned
from coordinator.cli.naming import names
from coordinator.cli.options import add_topology_arguments, topology_from
from coordinator.experiments.lifetime.bound import can_bound, longest_life
from coordinator.experiments.lifetime.drain import Life, Lives, drain, prepared

VERSION = 1
ROUTINGS = {
    "minimum_cost": "Minimum cost",
    "fixed_weights": "Fixed weights",
    "battery_aware": "Battery-aware",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_arguments(parser)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the simulator")
    parser.add_argument("--plot", metavar="FILE", help="draw the charges, as .png, .svg or .pdf")
    parser.add_argument("--json", action="store_true", help="write JSON instead of the table")


def main(args: argparse.Namespace) -> int:
    file = None if args.plot is None else plot_file(args.plot)
    topology, notes = prepared(topology_from(args))
    if not can_bound():
        notes.append("the bound needs OR-Tools: pip install ortools")
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    with Progress(
        console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("Draining", total=1)
        lives = drain(topology, args.seed, lambda done: bar.update(task, completed=done))
    bound_s = longest_life(topology, lives.minimum_cost.seconds) if can_bound() else None
    if args.json:
        print(json.dumps(_document(lives, bound_s)))
    else:
        _show(lives, bound_s, names(topology))
    if file:
        _plot(file, lives, bound_s)
    return 0


def _document(lives: Lives, bound_s: float | None) -> dict[str, Any]:
    def figures(life: Life) -> dict[str, Any]:
        return life._asdict() | {"seconds": life.seconds if life.first_empty else None}

    return {
        "version": VERSION,
        "bound": bound_s,
        **{key: figures(getattr(lives, key)) for key in ROUTINGS},
        "start_bytes": lives.start_bytes,
        "rebalancing_bytes": lives.rebalancing_bytes,
        "schedule": [
            {
                "seconds": period.seconds,
                "flows": [
                    {"source": a, "target": b, "flow": units}
                    for (a, b), units in sorted(period.flows.items())
                ],
            }
            for period in lives.schedule
        ],
    }


def _show(lives: Lives, bound_s: float | None, shown: dict[str, str]) -> None:
    def row(title: str, life: Life) -> list[str]:
        seconds = "for ever" if life.seconds == math.inf else f"{life.seconds:,.6g} s"
        share = f"{life.seconds / bound_s:.1%}" if bound_s else ""
        return [
            title,
            seconds,
            share,
            f"{life.route_cost:,.6g}",
            shown.get(life.first_empty or "", ""),
        ]

    rows = [row(title, getattr(lives, key)) for key, title in ROUTINGS.items()]
    if bound_s:
        rows.append(["Any routing", f"{bound_s:,.6g} s", "100.0%", "", ""])
    head = ["", "life", "of the bound", "route cost", "first empty"]
    print(*aligned(head, rows, left=["first empty"]), sep="\n")
    print(
        f"\nRebalancing after {len(lives.schedule):,} readings took {lives.rebalancing_bytes:,} "
        f"control bytes; the cold start took {lives.start_bytes:,}."
    )


def _plot(file: Path, lives: Lives, bound_s: float | None) -> None:
    times = [0, *accumulate(period.seconds for period in lives.schedule)]
    ends = {title: getattr(lives, key).seconds for key, title in ROUTINGS.items()}
    del ends[ROUTINGS["battery_aware"]]
    with canvas(file, 8, 4.4) as figure:
        axes = figure.add_subplot()
        for name in lives.schedule[0].charges if lives.schedule else ():
            charges = [100, *(100 * period.charges[name] for period in lives.schedule)]
            axes.plot(times, charges, color="#2b6cb0", alpha=0.4, linewidth=1)
        for title, seconds in (ends | {"Any routing": bound_s or math.inf}).items():
            if seconds < math.inf:
                axes.axvline(seconds, color="#8a94a0", linestyle="--", linewidth=1)
                axes.text(
                    seconds, 2, f"{title} ends ", rotation=90, ha="right", va="bottom", size=8
                )
        axes.set(
            xlabel="Seconds", ylabel="Charge (%)", title="Each battery, with battery-aware routing"
        )
        axes.set(xlim=0, ylim=(0, 101))
