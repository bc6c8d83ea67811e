"""Measure fairhop beside its peers. Exit 0: every target met; 1: one missed or not measured."""

import argparse
import json
import os
import pkgutil
import platform
import sys
from collections.abc import Sequence
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from agent.common.errors import FairhopError
from agent.protocol import node
from benchmarks.harness.row import Row

FORMAT_VERSION = 1


def main(argv: Sequence[str] | None = None) -> int:
    benchmarks = _discover()
    parser = _parser(benchmarks)
    args = parser.parse_args(argv)
    if unknown := [name for name in args.names if name not in benchmarks]:
        parser.error(f"no benchmark {unknown[0]!r}: choose from {', '.join(benchmarks)}")
    if args.runs < 1:
        parser.error("--runs must be at least 1")

    saved: dict[str, Any] = {
        "version": FORMAT_VERSION,
        "machine": _machine(),
        "runs": args.runs,
        "quick": args.quick,
        "benchmarks": {},
    }
    try:
        _save(saved, args.json)  # find a bad path now, not after minutes of measuring
    except OSError as error:
        parser.error(f"cannot write {args.json}: {error.strerror}")
    print(saved["machine"])
    code = 0
    for name in args.names or benchmarks:
        print(f"measuring {name}", file=sys.stderr)
        rows: list[Row] = []
        try:
            rows.extend(benchmarks[name].measure(args))
        except FairhopError as error:
            print(f"{name}: not measured: {error}", file=sys.stderr)
            code = 1
        if rows:
            _show(name, rows)
        if any(row.met is False for row in rows):
            code = 1
        saved["benchmarks"][name] = [asdict(r) | {"ratio": r.ratio, "met": r.met} for r in rows]
        _save(saved, args.json)
    return code


def _discover() -> dict[str, ModuleType]:
    return {
        module.name: import_module(f"benchmarks.{module.name}")
        for module in pkgutil.iter_modules([str(Path(__file__).parent)])
        if not module.ispkg and module.name != "__main__"
    }


def _parser(benchmarks: dict[str, ModuleType]) -> argparse.ArgumentParser:
    summaries = (f"  {n:12}{str(m.__doc__).splitlines()[0]}" for n, m in benchmarks.items())
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(["benchmarks:", *summaries]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all")
    parser.add_argument("--runs", type=int, default=3, help="repeats behind a median (default 3)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it works")
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the rows and their samples")
    for name, module in benchmarks.items():
        if hasattr(module, "add_arguments"):
            module.add_arguments(parser.add_argument_group(name))
    return parser


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{os.cpu_count()} cores of {next(models, platform.machine())}, {memory_gib:.0f} GiB, "
        f"{platform.system()} {platform.release()}, Python {platform.python_version()}, "
        + ("plain" if str(node.__file__).endswith(".py") else "compiled with mypyc")
    )


def _save(saved: dict[str, Any], path: Path | None) -> None:
    if path:
        path.write_text(json.dumps(saved, indent=1) + "\n")


def _show(name: str, rows: list[Row]) -> None:
    table = Table(name, "measured", "peer", "ratio", "target", "", box=None, pad_edge=False)
    for row in rows:
        peer = "" if row.peer is None else f"{_number(row.peer)} {row.unit}".strip()
        table.add_row(
            Text(row.what),
            f"{_number(row.value)} {row.unit}",
            f"{peer} ({row.peer_name})" if peer and row.peer_name else peer,
            "" if row.ratio is None else f"{_number(row.ratio)}x",
            row.target,
            {True: "[green]met", False: "[red]MISSED", None: ""}[row.met],
        )
    Console(width=None if sys.stdout.isatty() else 200).print("", table)


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
