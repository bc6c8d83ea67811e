"""100, 1,000 and 10,000 simulated agents, up to the verified optimum.

The fields have constant density, a sink for every 50 nodes and the paper's 30% of sources. Each
network runs in a fresh process, and figures are totals over the networks of one size, a node.
"""

import os
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path
from statistics import mean

from benchmarks.harness.row import Row
from benchmarks.harness.simulated import settle, started
from benchmarks.harness.usage import memory_mib
from coordinator.analysis import central
from coordinator.analysis.canvas import canvas, plot_file
from coordinator.testbed.sim.simulation import BASE_DELAY_S
from coordinator.topology.generate import field, line

Figures = dict[str, float]

_A_NODE = {"datagrams": ("datagrams", ""), "cpu_ms": ("CPU", "ms"), "kib": ("memory", "KiB")}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--largest", type=int, default=10_000, help="nodes (default 10,000)")
    parser.add_argument("--growth-plot", type=Path, metavar="FILE", help="draw the figures")


def measure(args: Namespace) -> Iterator[Row]:
    plot = plot_file(args.growth_plot) if args.growth_plot else None
    sizes = [5, 10] if args.quick else [args.largest // 100, args.largest // 10, args.largest]
    # Small networks differ most from each other, and cost least.
    networks = dict(zip(reversed(sizes), (1, args.runs, args.runs**2), strict=False))
    figures = {size: _mean(size, networks[size]) for size in sizes}
    for size, of in figures.items():
        what = f"{size:,} agents to the verified optimum, CPU"
        yield Row(what, of["cpu_ms"] * size / 1000, "s", of["central_s"], "OR-Tools", details=of)
        yield Row("the same in link delays", of["delays"])
    for fewer, more in pairwise(sizes):
        for key, (name, unit) in _A_NODE.items():
            value, peer = figures[more][key], figures[fewer][key]
            most = 1.25 if key == "kib" else 2
            yield Row(f"{name} a node of {more:,}", value, unit, peer, f"of {fewer:,}", most)
    if plot:
        _plot(figures, plot)


def _mean(size: int, networks: int) -> Figures:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        runs = [fresh.submit(_run, size, seed).result() for seed in range(networks)]
    return {key: mean(run[key] for run in runs) for key in runs[0]}


def _run(size: int, seed: int) -> Figures:
    sinks = max(1, size // 50)
    topology = field(size - sinks, sinks, sources=size * 3 // 10, seed=seed)
    began, before_kib = time.process_time(), _peak_kib()
    simulation = started(topology, seed)
    settle(simulation)
    cpu_s, kib = time.process_time() - began, _peak_kib() - before_kib
    central.solve(line(2))  # loads the library, which is no part of its time
    began = time.process_time()
    central.solve(topology)
    central_s = time.process_time() - began
    central.verify(topology, simulation.flows())
    return {
        "datagrams": simulation.counters().datagrams / size,
        "cpu_ms": 1000 * cpu_s / size,
        "kib": kib / size,
        "delays": simulation.changed_at / BASE_DELAY_S,
        "central_s": central_s,
    }


def _peak_kib() -> float:
    return 1024 * memory_mib(os.getpid(), "VmHWM")  # getrusage would start at the parent's peak


def _plot(figures: dict[int, Figures], path: Path) -> None:
    sizes = list(figures)
    with canvas(path, 12, 3) as figure:
        *each, whole = figure.subplots(1, 4)
        for axes, (key, (name, unit)) in zip(each, _A_NODE.items(), strict=True):
            values = [of[key] for of in figures.values()]
            axes.plot(sizes, values, marker="o")
            axes.set(xscale="log", xlabel="nodes", ylabel=unit, ylim=(0, 1.2 * max(values)))
            axes.set_title(f"{name} a node")
        whole.plot(sizes, [figures[n]["cpu_ms"] * n / 1000 for n in sizes], "o-", label="agents")
        whole.plot(sizes, [figures[n]["central_s"] for n in sizes], "s-", label="OR-Tools")
        whole.set(xscale="log", yscale="log", xlabel="nodes", ylabel="s", title="CPU in all")
        whole.legend()
