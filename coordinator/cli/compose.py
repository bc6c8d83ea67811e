"""`fairhop compose`."""

import argparse
import json
import stat
import sys
from ipaddress import IPv4Network
from pathlib import Path

from agent.common.errors import InputError
from coordinator.cli.options import add_topology_arguments, topology_from
from coordinator.deploy import compose, image, wiring
from coordinator.topology import load, to_native
from coordinator.topology.model import Topology

SUBNET = IPv4Network("10.213.0.0/20")  # outside the pools that Docker hands out by itself


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_arguments(parser)
    parser.add_argument("--swarm", action="store_true", help="write a stack for Docker Swarm")
    parser.add_argument(
        "--forwarding",
        choices=["kernel"],
        help="make the containers routers that hear only their neighbours",
    )
    parser.add_argument(
        "--subnet", type=IPv4Network, help=f"for those routers, if {SUBNET} is taken"
    )


def main(args: argparse.Namespace) -> int:
    if args.forwarding and args.swarm:
        raise InputError("--forwarding kernel needs fixed addresses, which Swarm does not give")
    if args.subnet and not args.forwarding:
        raise InputError("--subnet goes with --forwarding kernel")
    topology = topology_from(args)
    if args.forwarding:
        wiring.check_size(topology, "a mesh of containers")
    if any(link.emulate for link in topology.links):
        print("note: Compose ignores emulate; `run --testbed docker` honours it", file=sys.stderr)
    # Compose resolves paths from the folder of its file.
    output = Path("/dev/stdout").resolve()
    folder = output.parent if output.is_file() else Path.cwd()
    file = Path(args.file)
    if args.file == "-" or not _can_mount(file, topology):
        file = _save(topology, folder)
    path, checkout = _seen_from(folder, file), image.checkout()
    if args.swarm:
        text = compose.stack_file(topology, path)
    else:
        context = _seen_from(folder, checkout) if checkout else None
        text = compose.compose_file(
            topology, path, context, args.forwarding and (args.subnet or SUBNET)
        )
    sys.stdout.write(text)
    if ":" in str(folder) and not args.swarm:
        print(f"warning: Compose v2 cannot mount from {folder}: it has a colon", file=sys.stderr)
    if args.swarm or not checkout:
        print(f"note: build {image.IMAGE} first, with `fairhop image`", file=sys.stderr)
    return 0


def _can_mount(file: Path, topology: Topology) -> bool:
    """Would the coordinator, as another user and with no flags, read this topology from it?"""
    if not file.is_file() or not file.stat().st_mode & stat.S_IROTH:
        return False
    if ":" in str(file.resolve()):  # Compose v2 passes a mount on as `source:target:mode`
        return False
    try:
        return load(file).topology == topology
    except InputError:
        return False


def _save(topology: Topology, folder: Path) -> Path:
    text = json.dumps(to_native(topology), indent=1) + "\n"
    file = folder / f"topology-{compose.digest(text)}.json"
    try:
        if file.exists() and file.read_bytes() != text.encode():
            raise InputError(f"{file} is in the way: it has been edited, so move it first")
        file.write_text(text)
        file.chmod(0o644)
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    print(f"note: the coordinator will read the topology from {file}", file=sys.stderr)
    return file


def _seen_from(folder: Path, path: Path) -> str:
    path = path.resolve()
    if path == folder:
        return "."
    return f"./{path.relative_to(folder)}" if path.is_relative_to(folder) else str(path)
