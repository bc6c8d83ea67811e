"""Convergence as three curves over one clock, with the steps marked."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from coordinator.analysis.canvas import canvas, plot_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from coordinator.testbed.timeline.history import Played, Timeline

COLUMNS = 1_000  # moments drawn at most: each may need a run of the central solver
TRAFFIC_BARS = 200
NAMED_STEPS = 16  # more are only ticks


def draw(timeline: "Timeline", path: Path) -> None:
    from matplotlib.ticker import EngFormatter, PercentFormatter

    end = timeline.end or 1.0
    moments = list(timeline.sampled(end / COLUMNS))
    edges = [moment.t for moment in moments] + [end]
    rates = timeline.traffic(end / TRAFFIC_BARS)
    with canvas(plot_file(path), 11, 7.5) as figure:
        gap, routed, traffic = panels = figure.subplots(3, sharex=True, height_ratios=[3, 2, 2])
        gaps = [m.gap if m.gap < math.inf else math.nan for m in moments]
        top = max([0.05, *(value for value in gaps if not math.isnan(value))])
        gap.stairs(gaps, edges, baseline=None, color="#c2410c", linewidth=1.6, zorder=3)
        lost = [1.1 * top * math.isnan(value) for value in gaps]
        gap.stairs(lost, edges, fill=True, color="#fde3e3", label="some units have no route")
        gap.set(ylabel="Routes in use,\nabove the optimum", ylim=(-0.03 * top, 1.1 * top))
        gap.yaxis.set_major_formatter(PercentFormatter(1))
        figure.legend(loc="outside lower right", fontsize="small")

        shares = [moment.routed for moment in moments]
        routed.stairs(shares, edges, baseline=None, color="#0f766e", linewidth=1.6)
        routed.set(ylabel="Units with a route", ylim=(-0.04, 1.06))
        routed.yaxis.set_major_formatter(PercentFormatter(1))

        values = [rate.bytes_per_s for rate in rates]
        if any(values):
            traffic.stairs(values, [0, *(rate.t for rate in rates)], fill=True, color="#4a6785")
            traffic.set_yscale("log")
            traffic.set_ylim(min(filter(None, values)) / 4, max(values) * 3)
        traffic.set(ylabel="Control traffic,\nall nodes", xlim=(-end / 200, 1.01 * end))
        traffic.yaxis.set_major_formatter(EngFormatter("B/s"))
        traffic.tick_params(axis="y", which="minor", labelleft=False)
        traffic.set_xlabel(f"Seconds since the start ({timeline.lines[0].get('testbed')} testbed)")
        _mark(timeline.steps, list(panels), end)
        figure.align_ylabels()


def _mark(steps: list["Played"], panels: list["Axes"], end: float) -> None:
    top = panels[0]
    if len(steps) > NAMED_STEPS:
        times = [step.t for step in steps]
        top.vlines(times, 0.97, 1, transform=top.get_xaxis_transform(), color="#5f6b7a", lw=0.6)
        top.set_title(f"{len(steps):,} steps", loc="left", fontsize="small")
        return
    written_at = -math.inf
    for t, words in steps:
        for axes in panels:
            axes.axvline(t, color="#5f6b7a", linewidth=0.8, linestyle=":")
        written_at = max(t, written_at + end / 60)
        top.annotate(
            words if len(words) <= 40 else f"{words[:39]}…",
            (written_at, 0.98),
            (-2, 0),
            xycoords=top.get_xaxis_transform(),
            textcoords="offset points",
            rotation=90,
            ha="right",
            va="top",
            fontsize="small",
            parse_math=False,
            annotation_clip=False,
        )
