"""`fairhop keygen`: make a shared key, or take a key file through a rotation."""

import argparse
import sys
from pathlib import Path

from agent.common import files, keys
from agent.common.errors import InputError

_NEXT = {
    "add": "then run --rotate use",
    "use": "then run --rotate finish",
    "finish": "which ends the rotation",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", nargs="?", type=Path, help="the key file (default: standard output)"
    )
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--if-missing", action="store_true", help="leave an existing key as it is")
    how.add_argument(
        "--rotate",
        choices=_NEXT,
        help="in turn: add a new key, use it to sign, and finish by dropping the old one",
    )


def main(args: argparse.Namespace) -> int:
    path: Path | None = args.file
    if path is None:
        if args.rotate:
            raise InputError("--rotate needs the key file")
        print(keys.dump([keys.generate()]), end="")
    elif args.rotate:
        keys.write(path, _rotated(keys.read(path), args.rotate, path))
        print(
            f"Copy {path} to every host and send SIGHUP to every agent and the coordinator, "
            f"{_NEXT[args.rotate]}.",
            file=sys.stderr,
        )
    elif not files.exists(path):
        keys.create(path)
    elif args.if_missing:
        keys.read(path)
    else:
        raise InputError(f"{path} exists; use --rotate to change a network's key")
    return 0


def _rotated(old: tuple[bytes, ...], step: str, path: Path) -> list[bytes]:
    if (len(old) == 1) != (step == "add"):
        has = "one key; start with --rotate add" if len(old) == 1 else "two keys already"
        raise InputError(f"{path} holds {has}")
    if step == "add":
        return [old[0], keys.generate()]
    return [old[1], old[0]] if step == "use" else [old[0]]
