"""fairhop convert: any known format in, the native one out."""

import argparse
import sys

from coordinator.cli.options import add_topology_arguments, topology_from
from coordinator.topology.loading import without_collection
from coordinator.topology.native import to_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_arguments(parser)


def main(args: argparse.Namespace) -> int:
    with without_collection():
        sys.stdout.write(to_text(topology_from(args)))
    return 0
