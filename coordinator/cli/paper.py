"""`fairhop paper`: the published experiment, with its plots and their numbers."""

import argparse
import json
import os
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from rich.console import Console
from rich.progress import track

from agent.common.errors import FairhopError, InputError
from agent.common.validation import within
from coordinator.analysis.canvas import NEEDS_MATPLOTLIB, can_plot
from coordinator.cli.columns import aligned
from coordinator.experiments.paper.figures import plot_all
from coordinator.experiments.paper.summary import Summary, summarise
from coordinator.experiments.paper.trial import TIMED_SHARE, Trial, trial
from coordinator.experiments.parallel import running


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--trials", type=int, default=200, metavar="N", help="random networks (default: 200)")
    add("--seed", type=int, default=0, metavar="N", help="of the first network (default: 0)")
    add("--jobs", type=int, metavar="N", help="processes (default: one for each core)")
    add(
        "--output",
        type=Path,
        default=Path("paper-results"),
        metavar="DIR",
        help="where the plots and results.json go (default: paper-results)",
    )
    add("--json", action="store_true", help="show results.json instead of the tables")


def main(args: argparse.Namespace) -> int:
    within("--trials", args.trials, 1, 10_000)
    within("--seed", args.seed, 0, 2**63)
    within("--jobs", args.jobs, 1, 1_024)
    _prepare(args.output)
    if not can_plot():
        print(f"warning: only the numbers will be written; {NEEDS_MATPLOTLIB}", file=sys.stderr)
    with running(trial, range(args.seed, args.seed + args.trials), args.jobs) as trials:
        summary = summarise(list(_with_progress(trials, args.trials)))
    document = json.dumps({"version": 1, "seed": args.seed} | asdict(summary), indent=2)
    if args.json:
        print(document)
    else:
        _show(summary)
    try:
        (args.output / "results.json").write_text(document + "\n")
    except OSError as error:
        raise FairhopError(f"cannot write {error.filename!r}: {error.strerror}") from None
    if can_plot():
        plot_all(args.output, summary)
    print(f"saved in {args.output}", file=sys.stderr)
    return 0


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {str(folder)!r}: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write in {str(folder)!r}: name another folder with --output")


def _with_progress(trials: Iterator[Trial], total: int) -> Iterator[Trial]:
    """A bar on a terminal, and elsewhere a line for each tenth."""
    if sys.stderr.isatty():
        yield from track(trials, "Trials", total, console=Console(stderr=True), transient=True)
        return
    for done, outcomes in enumerate(trials, 1):
        if 10 * done // total > 10 * (done - 1) // total:
            print(f"{done} of {total} trials", file=sys.stderr, flush=True)
        yield outcomes


def _show(summary: Summary) -> None:
    head = ["sources", "alpha", "max load", "total cost", "Jain", "Jain at w 0", "trials"]
    loads = [
        [
            f"{row.share:.0%}",
            f"{row.alpha:g}",
            f"{0 - row.max_load_reduction:+.1%}",
            f"{row.cost_increase:+.1%}",
            f"{row.jain:.2f}",
            f"{row.jain_minimum_cost:.2f}",
            row.trials,
        ]
        for row in summary.rows
    ]
    print("Algorithm 1 at w 0.5, against minimum cost", *aligned(head, loads), "", sep="\n")
    head = [f"Rounds at {TIMED_SHARE:.0%} sources", "median", "95%", "worst", "unsettled"]
    rounds = [[x.title, f"{x.median:g}", x.p95, x.worst, x.unsettled] for x in summary.rounds]
    print(*aligned(head, rounds), "", sep="\n")
    for split in summary.node_splitting:
        print(
            f"At alpha {split.alpha:g}, node splitting needs more rounds in {split.more_rounds} "
            f"of the trials, as many in {split.same_rounds} and fewer in {split.fewer_rounds}; "
            f"the median ratio is {split.median_ratio:.2f}."
        )
