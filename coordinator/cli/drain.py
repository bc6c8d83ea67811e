"""`fairhop drain NODE`: the node goes on sending its own units, and takes nobody else's."""

import argparse

from coordinator.cli import remote


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("node", metavar="NODE")
    parser.add_argument("--undo", action="store_true", help="let the node take units again")
    remote.add_api_arguments(parser)


def main(args: argparse.Namespace) -> int:
    return remote.change(args, "set", {"node": args.node, "drained": not args.undo})
