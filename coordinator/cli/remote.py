"""What the commands that call a running coordinator share."""

import argparse
import asyncio
import json
import math
import os
from pathlib import Path
from typing import Any

from agent.common.address import HTTP_PORT
from agent.common.keys import Keyring
from coordinator.server.client import Client


def add_api_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--api",
        metavar="URL",
        default=os.environ.get("FAIRHOP_API") or f"http://127.0.0.1:{HTTP_PORT}",
        help="the coordinator's HTTP address, or FAIRHOP_API (default: %(default)s)",
    )
    add_key_argument(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def add_key_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--key-file",
        metavar="FILE",
        type=Path,
        default=os.environ.get("FAIRHOP_KEY_FILE") or None,
        help="the key from `fairhop keygen`, or FAIRHOP_KEY_FILE",
    )


def seconds(text: str) -> float:
    value = float(text)
    if not 0 <= value < math.inf:
        raise ValueError(text)
    return value


def reader(args: argparse.Namespace) -> Client:
    """Reading needs no key, so it works for a user who may not open the key file."""
    return Client(args.api, Keyring())


def change(args: argparse.Namespace, call: str, document: dict[str, Any]) -> int:
    """Make a signed call, and say what it changed."""

    async def post() -> dict[str, Any]:
        async with Client(args.api, Keyring(args.key_file)) as api:
            return await api.post(call, document)

    receipt = asyncio.run(post())
    if args.json:
        print(json.dumps(receipt))
        return 0
    effects = [
        f"{what} {_few(receipt[what])}" for what in ("added", "removed", "changed") if receipt[what]
    ]
    print(f"Revision {receipt['revision']}: {'; '.join(effects) or 'no table changed'}.")
    if call == "reload" and receipt["differs_from_file"]:
        print("Earlier live changes still hold; --discard drops them.")
    return 0


def _few(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 5 else f"{len(names)} nodes"
