"""The paper's three plots."""

from pathlib import Path

from coordinator.analysis.canvas import canvas
from coordinator.experiments.paper.summary import Summary
from coordinator.experiments.paper.trial import AGENTS, ALPHAS, NODE_SPLITTING, TIMED_SHARE

_SIZE = 6.4, 4.4
_SHARE = "Share of the nodes that are sources"
_COLOURS = {None: "#6b7480", 1.5: "#1f77b4", 2.0: "#d1495b"}


def plot_all(folder: Path, summary: Summary) -> None:
    _load_and_cost(folder / "load-and-cost.png", summary)
    _fairness(folder / "fairness.png", summary)
    _rounds(folder / "rounds.png", summary)


def _load_and_cost(file: Path, summary: Summary) -> None:
    with canvas(file, *_SIZE) as figure:
        axes = figure.add_subplot()
        for alpha in ALPHAS:
            rows = [row for row in summary.rows if row.alpha == alpha]
            for name, style, changes in (
                ("Total cost", "s--", [100 * row.cost_increase for row in rows]),
                ("Maximum load", "o-", [-100 * row.max_load_reduction for row in rows]),
            ):
                shares, label = [row.share for row in rows], f"{name}, alpha {alpha:g}"
                axes.plot(shares, changes, style, color=_COLOURS[alpha], label=label)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(xlabel=_SHARE, ylabel="Change from minimum cost (%)")
        figure.legend(loc="outside upper center", ncols=2)


def _fairness(file: Path, summary: Summary) -> None:
    with canvas(file, *_SIZE) as figure:
        axes = figure.add_subplot()
        for alpha in None, *ALPHAS:
            rows = [row for row in summary.rows if row.alpha == (alpha or ALPHAS[0])]
            axes.plot(
                [row.share for row in rows],
                [row.jain if alpha else row.jain_minimum_cost for row in rows],
                "o-",
                color=_COLOURS[alpha],
                label=f"alpha {alpha:g}" if alpha else "Minimum cost",
            )
        axes.set(xlabel=_SHARE, ylabel="Jain's index of the loads")
        figure.legend(loc="outside upper center", ncols=3)


def _rounds(file: Path, summary: Summary) -> None:
    with canvas(file, *_SIZE) as figure:
        axes = figure.add_subplot()
        for rounds in summary.rounds:
            axes.step(
                [rounds.values[0], *rounds.values],
                [done / summary.trials for done in range(len(rounds.values) + 1)],
                "--" if rounds.method == NODE_SPLITTING else "-",
                where="post",
                color="#0f766e" if rounds.method == AGENTS else _COLOURS[rounds.alpha],
                label=rounds.title + (", to the proof" if rounds.method == AGENTS else ""),
            )
        axes.set(
            xlabel=f"Rounds, with {TIMED_SHARE:.0%} of the nodes as sources",
            ylabel="Share of the trials at the optimum",
            xscale="log",
        )
        low, high = axes.get_xlim()
        ticks = [step * 10**power for power in range(4) for step in (1, 2, 5)]
        axes.set_xticks([tick for tick in ticks if low <= tick <= high])
        axes.xaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        figure.legend(loc="outside upper center", ncols=2)
