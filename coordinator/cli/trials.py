"""`fairhop trials`: seeded random networks against the central solver."""

import argparse

from coordinator.cli.seeds import add_seed_arguments, run_seeds
from coordinator.experiments.chaos import trial


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_seed_arguments(parser, count=1000, max_nodes=30)


def main(args: argparse.Namespace) -> int:
    return run_seeds(trial, args)
