"""fairhop generate: a seeded topology on standard output."""

import argparse
import json
import sys
from collections.abc import Callable
from inspect import signature
from pathlib import Path
from typing import Any

from agent.common.errors import InputError
from coordinator.topology import Topology, generate
from coordinator.topology.native import to_text
from coordinator.topology.waypoint import moving_field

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

    add = parser.add_argument_group("a moving field (random waypoint)").add_argument
    add("--scenario", type=Path, metavar="FILE", help="let the nodes move; write the steps here")
    add("--seconds", type=float, metavar="S", help="for how long they move (default: 60)")
    add("--speed", type=float, help="the highest, in field widths a second (default: 0.005)")


def main(args: argparse.Namespace) -> int:
    make = SHAPES[args.shape]
    names = [*_SIZES, *generate.ShapeOptions.__annotations__, "seed"]
    given = {name: value for name in names if (value := getattr(args, name)) is not None}
    sizes = [name for name in signature(make).parameters if name in _SIZES]
    for name in given:
        if name in _SIZES and name not in sizes:
            raise InputError(f"a {args.shape} takes --{', --'.join(sizes)}, not --{name}")
    motion = {
        name: value for name in ("seconds", "speed") if (value := vars(args)[name]) is not None
    }
    if motion and not args.scenario:
        raise InputError(f"--{min(motion)} needs --scenario FILE, where the moves are written")
    if args.scenario and args.shape != "field":
        raise InputError(f"only a field can move, not a {args.shape}")
    topology = _move(args.scenario, given | motion) if args.scenario else make(**given)
    sys.stdout.write(to_text(topology))
    return 0


def _move(path: Path, given: dict[str, Any]) -> Topology:
    from coordinator.testbed.scenario import MAX_STEPS

    topology, steps = moving_field(**given, max_steps=MAX_STEPS)
    rows = ",\n  ".join(map(json.dumps, steps))
    try:
        path.write_text(f'{{"version": 1, "steps": [\n  {rows}\n]}}\n')
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return topology
