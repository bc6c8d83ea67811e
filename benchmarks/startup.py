"""How long an agent, `make demo` and `fairhop --help` take to start.

An agent's time runs from its command until its status file shows a route to a running sink. Its
peer only imports the libraries that the agent cannot do without, and builds one pydantic model.
Like the agent, it does so without the garbage collector, pydantic's plugins or package metadata.
"""

import compileall
import json
import socket
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from agent.common.errors import FairhopError
from benchmarks.harness.row import Row

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
DEMO = ["make", "demo", "--old-file=.venv/.installed", f"BIN={BIN}"]  # never installs
IDLE = [sys.executable, "-m", "benchmarks.harness.idle", "examples/paper.json"]
HELP = [sys.executable, str(BIN / "fairhop"), "--help"]
AGENT = [sys.executable, "-m", "agent"]
BARE = [sys.executable, "-c", ""]
LIBRARIES = """
import gc, os
gc.disable()
os.environ["PYDANTIC_DISABLE_PLUGINS"] = "__all__"
from agent.common import lazy
lazy.defer("importlib.metadata", "entry_points")
import asyncio, msgpack, pydantic, uvloop
pydantic.create_model("One", field=(int, pydantic.Field(ge=0)))
os._exit(0)
"""
PATIENCE_S = 30


def measure(args: Namespace) -> Iterator[Row]:
    yield _first_route(5 * args.runs)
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


def _first_route(runs: int) -> Row:
    compileall.compile_dir(ROOT / "agent", quiet=2)  # as installing it does
    ours, floor = [], []
    with TemporaryDirectory() as name:
        folder = Path(name)
        sink = {"id": "gw", "settings": {"sink": True}, "neighbours": [{"id": "a"}]}
        with socket.socket(type=socket.SOCK_DGRAM) as free:
            free.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{free.getsockname()[1]}"
        source = {"id": "a", "neighbours": [{"id": "gw", "address": address}]}
        with _agent(folder, sink, address) as status:
            _wait_for(status, "sink")
            for _ in range(runs):
                floor.append(_seconds([sys.executable, "-c", LIBRARIES]))
                began = time.perf_counter()
                with _agent(folder, source, "127.0.0.1:0") as status:
                    _wait_for(status, "routes")
                    ours.append(time.perf_counter() - began)
    samples = {"samples": ours, "peer_samples": floor}
    what = "an agent's first route"
    return Row(what, median(ours), "s", median(floor), "its libraries alone", details=samples)


@contextmanager
def _agent(folder: Path, table: Mapping[str, object], bind: str) -> Iterator[Path]:
    path, status = folder / f"{table['id']}.json", folder / f"{table['id']}.status"
    path.write_text(json.dumps(table))
    status.unlink(missing_ok=True)
    flags = f"--neighbours={path}", f"--bind={bind}", f"--status-file={status}"
    with subprocess.Popen([*AGENT, *flags], cwd=ROOT, stderr=subprocess.DEVNULL) as process:
        try:
            yield status
        finally:
            process.terminate()


def _wait_for(status: Path, key: str) -> None:
    give_up = time.monotonic() + PATIENCE_S
    while not (status.exists() and json.loads(status.read_text())["report"][key]):
        if time.monotonic() > give_up:
            raise FairhopError(f"an agent did not start in {PATIENCE_S} s")
        time.sleep(0.002)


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
