"""`fairhop wait`: exit 0 once the network has settled, or 1 if it does not in time."""

import argparse
import asyncio
import json
from typing import Any

from agent.common.errors import FairhopError
from coordinator.cli import remote, status
from coordinator.server.client import Client, Unreachable

POLL_GAP_S = 0.05
GAP_PER_NODE_S = 0.0005  # each answer costs the coordinator a look at every node
RETRY_S = 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--nodes",
        metavar="N",
        type=int,
        help="wait for exactly this many running nodes "
        "(default: all, except those that have joined and died)",
    )
    parser.add_argument(
        "--timeout",
        metavar="S",
        type=remote.seconds,
        default=60.0,
        help="give up after this long (default: %(default)g)",
    )
    remote.add_api_arguments(parser)


def main(args: argparse.Namespace) -> int:
    network = asyncio.run(_wait(args))
    print(json.dumps(network) if args.json else "\n".join(status.summary(network)))
    return 0


async def _wait(args: argparse.Namespace) -> dict[str, Any]:
    obstacle, version = "the coordinator has not answered", -1
    try:
        async with remote.reader(args) as api, asyncio.timeout(args.timeout):
            while True:
                try:
                    progress = await api.get("progress", after=version)
                    version, obstacle = progress["version"], _obstacle(progress, args.nodes)
                    if not obstacle and (network := await _confirmed(api, args.nodes)):
                        return network
                    await asyncio.sleep(POLL_GAP_S + GAP_PER_NODE_S * progress["nodes"])
                except Unreachable as error:  # it may be starting or restarting
                    obstacle, version = str(error), -1
                    await asyncio.sleep(RETRY_S)
    except TimeoutError:
        obstacle = obstacle or "the reports keep changing"
        raise FairhopError(f"not settled after {args.timeout:g} s: {obstacle}") from None


async def _confirmed(api: Client, nodes: int | None) -> dict[str, Any] | None:
    """The network, if it has also settled by reports made after this command began."""
    network = await api.get("network", fresh=1)
    return None if _obstacle(network["progress"], nodes) else network


def _obstacle(progress: dict[str, Any], nodes: int | None) -> str:
    if nodes is not None and progress["nodes"] != nodes:
        return f"{progress['nodes']} nodes are running, not {nodes}"
    settled = progress["settled" if nodes is None else "running_settled"]
    return "" if settled else str(progress["waiting_for"])
