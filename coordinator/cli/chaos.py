"""`fairhop chaos`: seeded fault schedules, checked for loops and for recovery."""

import argparse

from coordinator.cli.seeds import add_seed_arguments, run_seeds
from coordinator.experiments.chaos import chaos


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_seed_arguments(parser, count=2000, max_nodes=12)


def main(args: argparse.Namespace) -> int:
    return run_seeds(chaos, args)
