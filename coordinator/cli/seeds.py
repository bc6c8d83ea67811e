"""What `fairhop trials` and `fairhop chaos` share: run many seeds, name each that fails."""

import argparse
import sys
from collections.abc import Callable
from functools import partial

from agent.common.errors import FairhopError
from agent.common.validation import within
from coordinator.experiments.chaos import Log
from coordinator.experiments.instances import MIN_NODES
from coordinator.experiments.parallel import running

Check = Callable[[int, int, Log, int], None]


def add_seed_arguments(parser: argparse.ArgumentParser, *, count: int, max_nodes: int) -> None:
    def add(flag: str, default: int | None, text: str) -> None:
        parser.add_argument(flag, type=int, default=default, metavar="N", help=text)

    add("--count", count, "how many seeds; with 1, tell what happens (default: %(default)s)")
    add("--seed", 0, "the first seed (default: 0)")
    add("--max-nodes", max_nodes, "of a network, sinks aside (default: %(default)s)")
    add("--min-nodes", MIN_NODES, "the same (default: %(default)s)")
    add("--jobs", None, "processes (default: one for each core)")


def run_seeds(check: Check, args: argparse.Namespace) -> int:
    within("--count", args.count, 1, 10**6)
    within("--seed", args.seed, 0, 2**63)
    within("--max-nodes", args.max_nodes, MIN_NODES, 1_000)
    within("--min-nodes", args.min_nodes, MIN_NODES, args.max_nodes)
    within("--jobs", args.jobs, 1, 1_024)
    seeds = range(args.seed, args.seed + args.count)
    least = f"--min-nodes {args.min_nodes} " if args.min_nodes != MIN_NODES else ""
    replay = f"fairhop {args.command} --count 1 {least}--max-nodes {args.max_nodes} --seed"
    failed = 0
    with running(partial(_attempt, check, args), seeds, args.jobs) as all_:
        for done, (seed, failure) in enumerate(all_, 1):
            if failure:
                failed += 1
                print(f"FAIL {failure}\n     replay: {replay} {seed}", flush=True)
            if done % 100 == 0:
                print(f"{done} of {args.count}", file=sys.stderr, flush=True)
    print(f"{args.count - failed} passed, {failed} failed")
    return 1 if failed else 0


def _attempt(check: Check, args: argparse.Namespace, seed: int) -> tuple[int, str | None]:
    alone = args.count == 1
    log: Log = partial(print, flush=True) if alone else lambda _: None
    try:
        check(seed, args.max_nodes, log, args.min_nodes)
    except FairhopError as error:
        return seed, str(error)
    except Exception as error:
        if alone:  # a fault in fairhop itself: whoever replays it wants the traceback
            raise
        return seed, repr(error)
    return seed, None
