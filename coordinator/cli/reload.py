"""`fairhop reload`: add or remove nodes and links by editing the topology file."""

import argparse
import sys

from coordinator.cli import remote
from coordinator.topology import load, to_native


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?",
        help="a topology to send, or - for stdin (default: the coordinator reads its own again)",
    )
    parser.add_argument(
        "--discard", action="store_true", help="drop what `set` and `drain` have changed"
    )
    remote.add_api_arguments(parser)


def main(args: argparse.Namespace) -> int:
    request: dict[str, object] = {"discard": args.discard}
    if args.file:
        topology, notes = load(args.file)
        for note in notes:
            print(f"note: {note}", file=sys.stderr)
        request["topology"] = to_native(topology)
    return remote.change(args, "reload", request)
