"""The arguments of every command that takes a topology."""

import argparse
import sys
from functools import partial

from coordinator.topology import Loaded, Topology, load


def add_topology_arguments(parser: argparse.ArgumentParser, absent: str = "") -> None:
    """`absent` makes the file optional, and says what happens without it."""
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?" if absent else None,
        help="a topology in any known format, or - for stdin"
        + (absent and f" (default: {absent})"),
    )
    add = parser.add_argument_group("reading the topology").add_argument
    add("--sink", action="append", default=[], metavar="ID", help="make a node a sink; repeatable")
    add(
        "--w", type=float, help="0 minimises cost alone, 1 load alone (default: the file's, or 0.5)"
    )
    add("--alpha", type=float, help="the exponent of load (default: the file's, or 1.5)")
    add("--rate-from", metavar="KEY", help="the node attribute that holds rates, such as clients")
    add("--cost-from", metavar="KEY", help="the link attribute that holds costs, such as dist")
    add("--ignore", action="append", default=[], metavar="KEY", help="do not read this attribute")
    add(
        "--directed",
        action=argparse.BooleanOptionalAction,
        help="read every link as one-way, or as two-way, whatever the file says",
    )
    add(
        "--ratios",
        action=argparse.BooleanOptionalAction,
        help="read the links' values as delivery ratios, each costing 1/ratio, or as costs",
    )
    add("--nodes", dest="node_table", metavar="TABLE", help="node attributes: CSV, or a nodes.json")
    add("--encoding", metavar="NAME", help="for a file that is not Unicode, such as cp1252")
    add(
        "--loss-from-quality",
        action="store_true",
        help="in a testbed, let each link lose what the map or trace says it does",
    )


def loader(args: argparse.Namespace) -> "partial[Loaded]":
    """Each call reads the file anew."""
    return partial(
        load,
        args.file,
        sinks=args.sink,
        w=args.w,
        alpha=args.alpha,
        rate_from=args.rate_from,
        cost_from=args.cost_from,
        ignore=args.ignore,
        directed=args.directed,
        ratios=args.ratios,
        node_table=args.node_table,
        encoding=args.encoding,
        loss_from_quality=args.loss_from_quality,
    )


def topology_from(args: argparse.Namespace) -> Topology:
    """Read the topology, and tell the user what was assumed."""
    topology, notes = loader(args)()
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    return topology
