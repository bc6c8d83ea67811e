"""`fairhop set`: change a running network."""

import argparse

from agent.common.validation import validate
from coordinator.cli import remote
from coordinator.topology.change import Change

_VALUES = {
    "rate": "units that the node produces",
    "weight": "the weight of the node's penalty",
    "capacity": "the most that the node or link carries; none lifts the limit",
    "cost": "the link's cost for each unit",
    "alpha": "the exponent of load, for the node or the network",
    "w": "for the network: 0 minimises cost alone, 1 load alone",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    subject = parser.add_mutually_exclusive_group()
    subject.add_argument("--node", metavar="ID", help="the node to change")
    subject.add_argument(
        "--link", nargs=2, metavar=("FROM", "TO"), help="the link to change, in this direction"
    )
    for name, text in _VALUES.items():
        parser.add_argument(f"--{name}", metavar="N", help=text)
    remote.add_api_arguments(parser)


def main(args: argparse.Namespace) -> int:
    given = {name: text for name in _VALUES if (text := getattr(args, name)) is not None}
    optional = ("capacity", "weight", "alpha") if args.node else ("capacity",)
    values = {
        name: None if name in optional and text.lower() == "none" else text
        for name, text in given.items()
    }
    subject = {
        name: getattr(args, name) for name in ("node", "link") if getattr(args, name) is not None
    }
    change = validate(Change, subject | values, "the change")
    return remote.change(args, "set", change.model_dump(exclude_unset=True))
