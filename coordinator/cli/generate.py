"""fairhop generate: a seeded topology on standard output."""

import argparse
import sys
from collections.abc import Callable
from inspect import signature

from agent.common.errors import InputError
from coordinator.topology import Topology, generate
from coordinator.topology.native import to_text

SHAPES: dict[str, Callable[..., Topology]] = {
    "field": generate.field,
    "grid": generate.grid,
    "line": generate.line,
    "tree": generate.tree,
}
_SIZES = {
    "nodes": "ordinary nodes (default: 50 in a field, 10 in a line, 30 in a tree)",
    "rows": "of a grid (default: 7)",
    "columns": "of a grid (default: 7)",
    "children": "of each node of a tree (default: 2)",
    "sinks": "in a field, grid or line (default: 1)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("shape", nargs="?", choices=SHAPES, default="field", help="default: the paper's field")
    for name, meaning in _SIZES.items():
        add(f"--{name}", type=int, metavar="N", help=meaning)
    add("--sources", type=int, metavar="N", help="nodes that have a rate (default: all)")
    add("--rate", type=int, metavar="N", help="units from each source (default: 1)")
    add(
        "--costs",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the range of link costs (default: 1 3 in a field, otherwise 1 1)",
    )
    add("--w", type=float, help="0 minimises cost alone, 1 load alone (default: 0.5)")
    add("--alpha", type=float, help="the exponent of load (default: 1.5)")
    add("--seed", type=int, metavar="N", help="default: 0")


def main(args: argparse.Namespace) -> int:
    make = SHAPES[args.shape]
    names = [*_SIZES, *generate.ShapeOptions.__annotations__, "seed"]
    given = {name: value for name in names if (value := getattr(args, name)) is not None}
    sizes = [name for name in signature(make).parameters if name in _SIZES]
    for name in given:
        if name in _SIZES and name not in sizes:
            raise InputError(f"a {args.shape} takes --{', --'.join(sizes)}, not --{name}")
    sys.stdout.write(to_text(make(**given)))
    return 0
