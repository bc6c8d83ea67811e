"""`make demo` beside starting its processes idle, and what `fairhop --help` loads."""

import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from agent.common.errors import FairhopError
from benchmarks.harness.row import Row

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
DEMO = ["make", "demo", "--old-file=.venv/.installed", f"BIN={BIN}"]  # never installs
IDLE = [sys.executable, "-m", "benchmarks.harness.idle", "examples/paper.json"]
HELP = [sys.executable, str(BIN / "fairhop"), "--help"]
BARE = [sys.executable, "-c", ""]


def measure(args: Namespace) -> Iterator[Row]:
    demo, idle = _alternating(DEMO, IDLE, args.runs)
    yield Row(
        "make demo",
        median(demo),
        "s",
        median(idle),
        "its processes forked idle",
        max_ratio=3,
        details={"samples": demo, "peer_samples": idle},
    )
    helped, bare = _alternating(HELP, BARE, 5 * args.runs)
    yield Row("fairhop --help", 1000 * median(helped), "ms", 1000 * median(bare), "bare Python")
    libraries = _imported(HELP) - _imported(BARE) - {"agent", "coordinator"}
    yield Row("libraries it loads", len(libraries), max_value=0, details={"names": [*libraries]})


def _alternating(one: list[str], other: list[str], runs: int) -> tuple[list[float], list[float]]:
    """In turns, so that a slow spell of the machine falls on both."""
    ones, others = zip(*((_seconds(one), _seconds(other)) for _ in range(runs)), strict=True)
    return list(ones), list(others)


def _seconds(command: list[str]) -> float:
    began = time.perf_counter()
    _run(command)
    return time.perf_counter() - began


def _imported(command: list[str]) -> set[str]:
    """The packages outside the standard library that a Python command imports."""
    lines = _run([command[0], "-X", "importtime", *command[1:]]).splitlines()[1:]
    packages = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    return packages - sys.stdlib_module_names


def _run(command: list[str]) -> str:
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise FairhopError(f"`{' '.join(command)}` failed: {done.stderr.strip()[-200:]}")
    return done.stderr
