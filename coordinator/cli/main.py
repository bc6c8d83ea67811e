"""Picks the subcommand and imports only that, so `--help` loads no heavy library."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from agent.common import signals
from agent.common.errors import FairhopError

# Each is a module here with `add_arguments(parser)` and `main(args) -> int`.
COMMANDS = {
    "run": "start a network, wait for the optimum and report it",
    "decode": "explain the control datagrams in a packet capture",
    "generate": "write a random field, grid, line or tree",
    "convert": "write a topology in the native format",
    "sweep": "show what each w and alpha buys and costs",
    "compose": "write a Compose file or Swarm stack for a topology",
    "image": "build the container image, also without a registry",
    "keygen": "make a shared key",
    "coordinator": "hand out neighbour tables and watch the agents",
    "status": "show a running network or one node",
    "wait": "wait until a running network has settled",
    "set": "change a rate, weight, cost, capacity, w or alpha",
    "drain": "move other nodes' traffic off a node",
    "reload": "apply the edited topology file",
    "lifetime": "drain the batteries in the simulator, and compare routings",
    "paper": "repeat the published experiment",
    "trials": "check seeded random instances against a central solver",
    "chaos": "check seeded fault schedules for loops and recovery",
}


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a node's name may not fit the terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["coordinator"]:
        signals.hold()  # before the imports, so that an early SIGHUP waits for its handler
    parser = argparse.ArgumentParser(prog="fairhop", description="Routing that spreads load.")
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    try:
        for name, summary in COMMANDS.items():
            subparser = commands.add_parser(name, help=summary, description=summary)
            if words[:1] == [name]:
                module = import_module(f"coordinator.cli.{name}")
                module.add_arguments(subparser)
                subparser.set_defaults(main=module.main)
        args = parser.parse_args(words)
        if args.version:
            print("fairhop", import_module("importlib.metadata").version("fairhop"))
            return 0
        if args.command is None:
            parser.print_help(sys.stderr)
            return 2
        code: int = args.main(args)
        sys.stdout.flush()
        return code
    except FairhopError as error:
        print(f"fairhop: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python flushes again at exit, which would print a traceback after all.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        signals.release()
