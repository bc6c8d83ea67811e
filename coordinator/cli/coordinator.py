"""`fairhop coordinator [FILE]`."""

import argparse
import asyncio
import hashlib
import os
from pathlib import Path
from typing import get_args

from agent.common import address, logs, loop
from agent.common.errors import FairhopError, InputError
from agent.common.keys import Keyring
from coordinator.cli.options import add_topology_arguments, loader, topology_from
from coordinator.cli.remote import add_key_argument, seconds
from coordinator.server.service import Coordinator
from coordinator.server.state import Store


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_arguments(parser, absent="learn the map from agents with --discover")
    parser.add_argument(
        "--listen",
        metavar="ADDRESS",
        help=f"where agents join: HOST[:{address.COORDINATOR_PORT}] "
        "(default: every address, or loopback without a key)",
    )
    parser.add_argument(
        "--http",
        metavar="ADDRESS",
        default=f"127.0.0.1:{address.HTTP_PORT}",
        help="where to serve the page, the API and the metrics (default: %(default)s)",
    )
    parser.add_argument(
        "--http-name",
        metavar="NAME",
        action="append",
        default=[],
        help="answer HTTP requests for this host name, and refuse other names; repeatable "
        "(default: none on loopback, and any elsewhere)",
    )
    add_key_argument(parser)
    parser.add_argument(
        "--insecure", action="store_true", help="listen beyond loopback without a key"
    )
    state = parser.add_mutually_exclusive_group()
    state.add_argument(
        "--state",
        metavar="FILE",
        type=Path,
        help="where to keep accepted changes (default: under ~/.local/state/fairhop)",
    )
    state.add_argument("--no-state", action="store_true", help="forget changes at exit")
    parser.add_argument(
        "--gather",
        metavar="S",
        type=seconds,
        default=2.0,
        help="at a cold start, hold the tables back until all nodes have joined, "
        "or none has for this long (default: %(default)s)",
    )
    parser.add_argument("--log-format", choices=get_args(logs.Format), default="text")
    parser.add_argument("--log-level", choices=get_args(logs.Level), default="info")


def main(args: argparse.Namespace) -> int:
    logs.setup(args.log_format, args.log_level)
    loop.run(_serve(args))
    return 0


async def _serve(args: argparse.Namespace) -> None:
    log, read = logs.get(), loader(args)
    given = [v for v in read.keywords.values() if v is not False and v not in (None, [])]
    if args.file is None and given:
        raise InputError("options for reading the topology need a FILE; or use `fairhop set`")
    keyring = Keyring(args.key_file)
    store = None if args.no_state else Store(args.state or _default_state(args.file))
    open_to_all = args.insecure or keyring.keys
    coordinator = Coordinator(
        None if args.file is None else topology_from(args),
        keyring,
        listen=args.listen or (address.EVERYWHERE if open_to_all else "127.0.0.1"),
        http=args.http,
        gather_s=args.gather,
        insecure=args.insecure,
        reread=None if args.file == "-" else lambda: read().topology,
        store=store,
        http_names=args.http_name,
    )
    signals: asyncio.Queue[str] = asyncio.Queue()
    loop.on_signals(
        stop=lambda: signals.put_nowait("stop"), reload=lambda: signals.put_nowait("reload")
    )
    try:
        await coordinator.open()
        nodes = "any" if args.file is None else len(coordinator.registry.tables)
        log.info("%s nodes may join at %s; see %s", nodes, coordinator.address, coordinator.url)
        if store and coordinator.editor.differs_from_file:
            log.info("live changes are in force, from %s", store.path)
        while await signals.get() == "reload":
            await _reload(coordinator)
    finally:
        await coordinator.close()


async def _reload(coordinator: Coordinator) -> None:
    try:
        coordinator.keyring.reload()
        logs.get().info("reloading; keys in force: %d", len(coordinator.keyring.keys))
    except InputError as error:
        logs.get().error("%s; keeping the present keys", error)
    try:
        await coordinator.editor.reload_if_edited()
    except FairhopError as error:
        logs.get().error("%s; keeping the present topology", error)


def _default_state(file: str | None) -> Path:
    """One state file for each topology file, away from it: its folder may be read-only."""
    if folder := os.environ.get("STATE_DIRECTORY"):  # systemd's
        home = Path(folder.partition(":")[0])
    elif folder := os.environ.get("XDG_STATE_HOME"):
        home = Path(folder, "fairhop")
    else:
        try:
            home = Path.home() / ".local/state/fairhop"
        except RuntimeError:
            raise InputError("this user has no home folder; give --state or --no-state") from None
    if file is None:
        return home / "discovered.json"
    path = Path(file).absolute()
    return home / f"{path.stem[:40]}-{hashlib.sha256(bytes(path)).hexdigest()[:12]}.json"
